package pgtest

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/pgsindi/pgsindi/internal/pgtest/conda"
)

// majors are the versions of Postgres for which conda-forge has a pgvector with sparsevec.
var majors = []string{"16", "17", "18"}

const (
	remedy       = "set PGSINDI_TEST_PG_BIN to the bin directory of a Postgres with pgvector"
	fetchTimeout = 20 * time.Minute
)

// BinDir returns the directory of the Postgres programs that tests use.
func BinDir() (string, error) {
	if dir := os.Getenv("PGSINDI_TEST_PG_BIN"); dir != "" {
		return dir, nil
	}
	return newestBinDir()
}

var newestBinDir = sync.OnceValues(func() (string, error) { return Fetch("") })

// Fetch returns the bin directory of conda-forge's Postgres with pgvector, which it installs on
// first use. The major version is 16, 17 or 18, or empty for the newest. The packages are those
// that the directory locks lists. On a platform that has no lock file, micromamba chooses them.
func Fetch(major string) (string, error) {
	major = cmp.Or(major, slices.Max(majors))
	if !slices.Contains(majors, major) {
		return "", fmt.Errorf("there is no build of Postgres %q: choose one of %s, or %s", major, strings.Join(majors, ", "), remedy)
	}
	checkout, err := findCheckout()
	if err != nil {
		return "", err
	}
	platform := runtime.GOOS + "-" + runtime.GOARCH
	lockFile := filepath.Join(checkout, "internal/pgtest/locks", "postgres-"+major+"-"+platform+".txt")
	lock, err := os.ReadFile(lockFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	// The name has the lock file's checksum, so that a change to that file takes effect.
	prefix := filepath.Join(cacheDir(checkout), fmt.Sprintf("postgres-%s-%.4x", major, sha256.Sum256(lock)))
	err = installOnce(prefix, func() error {
		fmt.Fprintf(os.Stderr, "Fetching Postgres %s with pgvector into %s\n", major, prefix)
		ctx, cancel := context.WithTimeout(context.Background(), fetchTimeout)
		defer cancel()
		if lock != nil {
			return conda.Install(ctx, lockFile, prefix)
		}
		if _, err := exec.LookPath("micromamba"); err != nil {
			return fmt.Errorf("on %s that needs micromamba, which is not on PATH", platform)
		}
		return conda.Micromamba(ctx, prefix, "postgresql="+major, "pgvector>=0.7")
	})
	if err != nil {
		return "", fmt.Errorf("cannot fetch Postgres %s: %w\nMend that, or %s", major, err, remedy)
	}
	return filepath.Join(prefix, "bin"), nil
}

// RemoveFetched removes all that Fetch has installed.
func RemoveFetched() error {
	checkout, err := findCheckout()
	if err != nil {
		return err
	}
	installed, err := fs.Glob(os.DirFS(cacheDir(checkout)), "postgres-*")
	for _, name := range installed {
		err = errors.Join(err, os.RemoveAll(filepath.Join(cacheDir(checkout), name)))
	}
	_ = os.Remove(cacheDir(checkout)) // only if it is empty
	return err
}

// installOnce calls install to create the directory prefix, unless an earlier call has finished that.
// Test packages run as parallel processes, so it holds a file lock meanwhile.
func installOnce(prefix string, install func() error) error {
	finished := filepath.Join(prefix, "finished")
	if err := os.MkdirAll(filepath.Dir(prefix), 0o755); err != nil {
		return err
	}
	mutex, err := os.Create(prefix + ".lock")
	if err != nil {
		return err
	}
	defer mutex.Close()
	if err := syscall.Flock(int(mutex.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	if _, err := os.Stat(finished); err == nil {
		return nil
	}
	if err := os.RemoveAll(prefix); err != nil {
		return err
	}
	if err := install(); err != nil {
		return err
	}
	// Under root, Postgres runs as another user, whom a strict umask would shut out.
	if output, err := exec.Command("chmod", "-R", "go+rX", prefix).CombinedOutput(); err != nil {
		return fmt.Errorf("chmod: %w\n%s", err, output)
	}
	return errors.Join(os.Chmod(filepath.Dir(prefix), 0o755), os.WriteFile(finished, nil, 0o644))
}

// cacheDir returns where Postgres is installed. That is inside the checkout, unless
// Postgres will run as another user (as it must under root) who cannot get there.
func cacheDir(checkout string) string {
	for dir := checkout; os.Geteuid() == 0 && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if info, err := os.Stat(dir); err != nil || info.Mode()&0o001 == 0 {
			return "/var/cache/pgsindi"
		}
	}
	return filepath.Join(checkout, ".cache")
}

// findCheckout looks upward from the working directory, which go test sets to that of the package.
func findCheckout() (string, error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", err
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "internal/pgtest/locks")); err == nil {
			return filepath.EvalSymlinks(dir)
		}
	}
	return "", errors.New("run the tests inside the checkout, or " + remedy)
}
