package pgtest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
)

// BinDir returns the directory of the Postgres programs that tests use.
func BinDir() (string, error) {
	if dir := os.Getenv("PGSINDI_TEST_PG_BIN"); dir != "" {
		return dir, nil
	}
	return fetchedBinDir()
}

// tlsBinDir returns the programs for tests of TLS, if fetch-postgres had to add a second build for those.
func tlsBinDir(binDir string) (string, bool) {
	dir := filepath.Join(binDir, "with-tls")
	_, err := os.Stat(dir)
	return dir, err == nil
}

var fetchedBinDir = sync.OnceValues(func() (string, error) {
	script, err := findScript()
	if err != nil {
		return "", err
	}
	var stderr bytes.Buffer
	cmd := exec.Command("bash", script)
	cmd.Stderr = &stderr
	dir, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", script, err, stderr.Bytes())
	}
	return string(bytes.TrimSpace(dir)), nil
})

// findScript looks upward from the working directory, where go test starts.
func findScript() (string, error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", err
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		script := filepath.Join(dir, "internal", "pgtest", "fetch-postgres")
		if _, err := os.Stat(script); err == nil {
			return script, nil
		}
	}
	return "", errors.New("internal/pgtest/fetch-postgres not found: run the tests inside the checkout, or set PGSINDI_TEST_PG_BIN")
}
