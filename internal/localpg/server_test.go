package localpg_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/localpg"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

const holdVariable = "LOCALPG_TEST_HOLD"

// TestMain lets the test binary double as a program that holds a server until
// its input ends.
func TestMain(m *testing.M) {
	if os.Getenv(holdVariable) == "" {
		os.Exit(m.Run())
	}
	server, err := pgtest.Start(pgtest.Options{})
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	fmt.Println(server.Addr())
	_, _ = io.Copy(io.Discard, os.Stdin)
}

// setUp returns the binaries' directory, and sets TMPDIR to an empty directory
// that the user nobody can reach. isEmpty tells whether it is empty again.
func setUp(t *testing.T) (binDir string, isEmpty func() bool) {
	t.Helper()
	binDir, err := pgtest.BinDir()
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	if err := errors.Join(os.Chmod(dir, 0o755), os.Chmod(filepath.Dir(dir), 0o755)); err != nil {
		t.Fatal(err)
	}
	t.Setenv("TMPDIR", dir)
	return binDir, func() bool {
		files, err := os.ReadDir(dir)
		return err == nil && len(files) == 0
	}
}

func TestPassword(t *testing.T) {
	binDir, isEmpty := setUp(t)
	server, err := localpg.Start(t.Context(), localpg.Options{BinDir: binDir, Password: "p@ss/word"})
	if err != nil {
		t.Fatal(err)
	}
	if conn, err := pgx.Connect(t.Context(), server.URL(localpg.Superuser, "postgres")); err != nil {
		t.Error(err)
	} else {
		defer conn.Close(t.Context())
	}
	if _, err := pgx.Connect(t.Context(), "postgres://postgres:wrong@"+server.Addr()); err == nil {
		t.Error("a wrong password was accepted")
	}
	if err := errors.Join(server.Stop(), server.Stop()); err != nil || !isEmpty() {
		t.Errorf("Stop = %v, with TMPDIR empty = %v", err, isEmpty())
	}
}

func TestPrivateTempDir(t *testing.T) {
	binDir, _ := setUp(t)
	if err := os.Chmod(os.TempDir(), 0o700); err != nil {
		t.Fatal(err)
	}
	server, err := localpg.Start(t.Context(), localpg.Options{BinDir: binDir})
	if err != nil {
		t.Fatal(err)
	}
	if err := server.Stop(); err != nil {
		t.Error(err)
	}
}

func TestFailedStartLeavesNothing(t *testing.T) {
	binDir, isEmpty := setUp(t)
	canceled, cancel := context.WithCancel(t.Context())
	cancel()
	for _, test := range []struct {
		ctx     context.Context
		options localpg.Options
		want    string
	}{
		{t.Context(), localpg.Options{BinDir: "/nonexistent"}, "/nonexistent/initdb"},
		{t.Context(), localpg.Options{BinDir: binDir, Settings: map[string]string{"work_mem": "lots"}}, "work_mem"},
		{canceled, localpg.Options{BinDir: binDir}, "canceled"},
	} {
		if _, err := localpg.Start(test.ctx, test.options); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("error = %v, want one with %q", err, test.want)
		}
		if !isEmpty() {
			t.Errorf("files are left after the error with %q", test.want)
		}
	}
}

func TestServerEndsWithKilledParent(t *testing.T) {
	_, isEmpty := setUp(t)
	parent := exec.Command(os.Args[0])
	parent.Env = append(os.Environ(), holdVariable+"=1")
	parent.Stderr = os.Stderr
	_, stdinErr := parent.StdinPipe()
	stdout, stdoutErr := parent.StdoutPipe()
	if err := errors.Join(stdinErr, stdoutErr, parent.Start()); err != nil {
		t.Fatal(err)
	}
	addr, err := bufio.NewReader(stdout).ReadString('\n')
	if err := errors.Join(err, parent.Process.Kill()); err != nil {
		t.Fatal(err)
	}
	_ = parent.Wait()

	pgtest.Eventually(t, "the server to end", func() bool {
		conn, err := net.Dial("tcp", strings.TrimSpace(addr))
		if err == nil {
			_ = conn.Close()
		}
		return err != nil
	})
	pgtest.Eventually(t, "the server's files to go", isEmpty)
}
