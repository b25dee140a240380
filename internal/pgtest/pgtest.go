// Package pgtest gives tests a real Postgres with pgvector.
//
// The binaries are those in the directory that PGSINDI_TEST_PG_BIN names, or
// else those that Fetch installs on first use. If there are none,
// Start fails: a test never skips for want of a database.
package pgtest

import (
	"context"
	"fmt"
	"maps"
	"os"
	"testing"
	"time"

	"github.com/pgsindi/pgsindi/internal/localpg"
)

// Options configures a server. The zero value suits most tests.
type Options struct {
	// Settings are added to postgresql.conf.
	Settings map[string]string
	// HBA lines go first in pg_hba.conf. After them, loopback is trusted.
	HBA []string
	// Durable turns fsync on.
	Durable bool
}

// A Server is a running Postgres whose superuser is postgres. It ends with the
// test process at the latest.
type Server struct {
	*localpg.Server
}

// Start creates a server and returns once it accepts connections.
func Start(options Options) (*Server, error) {
	binDir, err := BinDir()
	if err != nil {
		return nil, err
	}
	settings := map[string]string{
		"max_connections":       "200",
		"max_replication_slots": "64",
		"max_wal_senders":       "64",
	}
	maps.Copy(settings, options.Settings)
	server, err := localpg.Start(context.Background(), localpg.Options{
		BinDir: binDir, Settings: settings, HBA: options.HBA, Durable: options.Durable,
	})
	if err != nil {
		return nil, err
	}
	return &Server{server}, nil
}

// Stop ends the server and removes its files. Later calls do nothing.
func (s *Server) Stop() {
	if err := s.Server.Stop(); err != nil {
		fmt.Fprintln(os.Stderr, "pgtest:", err)
	}
}

// Eventually polls cond until it holds, and fails the test if it still does not
// after a time long enough for a busy machine. The failure names what was awaited.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	const timeout = time.Minute
	deadline := time.Now().Add(timeout)
	for pause := time.Millisecond; !cond(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up after %v waiting for: %s", timeout, what)
		}
		time.Sleep(pause)
	}
}
