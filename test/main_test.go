// Package test drives the pgsindi binary as its users do, beside a real
// Postgres that is also the oracle for every result.
package test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

var (
	ctx = context.Background()
	// binary is the program under test.
	binary string
	// cluster serves the tests that need no server of their own, each in its own database.
	cluster *pgtest.Server
)

func TestMain(m *testing.M) {
	if err := runTests(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runTests(m *testing.M) error {
	dir, err := os.MkdirTemp("", "pgsindi-test")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "pgsindi")
	build := []string{"build", "-o", binary}
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		build = append(build, "-race")
	}
	if output, err := exec.Command("go", append(build, "../cmd/pgsindi")...).CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
	}

	cluster, err = pgtest.Start(pgtest.Options{HBA: []string{
		"host all by_md5 127.0.0.1/32 md5", "host all by_scram 127.0.0.1/32 scram-sha-256",
	}})
	if err != nil {
		return err
	}
	defer cluster.Stop()
	m.Run()
	return nil
}

// pgsindi runs a command to its end.
func pgsindi(env []string, args ...string) (output string, err error) {
	cmd := exec.Command(binary, args...)
	cmd.Env = append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// A transcript collects the output of a running process.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (t *transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}
