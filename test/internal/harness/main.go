package harness

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

var (
	ctx = context.Background()
	// Binary is the program under test.
	Binary string
	// Cluster serves the tests that need no server of their own, each in its own database.
	Cluster *pgtest.Server
)

// Main runs the tests of a package. Call it from TestMain.
func Main(m *testing.M) {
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
	Binary = filepath.Join(dir, "pgsindi")
	build := []string{"build", "-o", Binary}
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		build = append(build, "-race")
	}
	if output, err := exec.Command("go", append(build, "github.com/pgsindi/pgsindi/cmd/pgsindi")...).CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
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
