package harness

import (
	"context"
	"flag"
	"fmt"
	"os"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

var (
	ctx = context.Background()
	// Binary is the path of the program under test.
	Binary string
	// Cluster is the server that the tests of a package share, each with a database of its own.
	Cluster *pgtest.Server
)

// Main builds pgsindi, starts the shared server, and runs the tests of a package. Call it from TestMain.
func Main(m *testing.M) {
	if err := runTests(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runTests(m *testing.M) error {
	flag.Parse()
	dir, err := os.MkdirTemp("", "pgsindi-test")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if Binary, err = buildBinary(dir); err != nil {
		return err
	}
	// A program that was built with the race detector would otherwise sleep for a second before it exits.
	if err := os.Setenv("GORACE", "atexit_sleep_ms=0 "+os.Getenv("GORACE")); err != nil {
		return err
	}
	if err := keepFilesInMemory(); err != nil {
		return err
	}

	Cluster, err = pgtest.Start(pgtest.Options{HBA: []string{
		"host all by_md5 127.0.0.1/32 md5", "host all by_scram 127.0.0.1/32 scram-sha-256",
	}})
	if err != nil {
		return err
	}
	defer Cluster.Stop()
	m.Run()
	return nil
}

// keepFilesInMemory points TMPDIR at /dev/shm if that has room, so that neither Postgres nor a
// checkpoint waits for a disk. It leaves TMPDIR alone if the user has set it, and in
// benchmarks, which are meant to measure a disk.
func keepFilesInMemory() error {
	const memory, needed = "/dev/shm", 4 << 30
	if os.Getenv("TMPDIR") != "" || flag.Lookup("test.bench").Value.String() != "" {
		return nil
	}
	var space syscall.Statfs_t
	if syscall.Statfs(memory, &space) != nil || space.Bavail*uint64(space.Bsize) < needed {
		return nil
	}
	return os.Setenv("TMPDIR", memory)
}
