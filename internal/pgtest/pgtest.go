// Package pgtest gives tests a real Postgres with pgvector.
//
// The binaries are those in the directory that PGSINDI_TEST_PG_BIN names, or
// else those that internal/pgtest/fetch-postgres fetches on first use. If there are none,
// Start fails: a test never skips for want of a database.
package pgtest

import (
	"context"
	"fmt"
	"maps"
	"os"
	"sync"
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
	// OwnIdentifier gives the server a system identifier of its own, by running initdb for it.
	// Other servers are copies of one data directory, and share their identifier.
	OwnIdentifier bool
	// TLS asks for a server that supports TLS. That server may lack pgvector.
	TLS bool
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
	if !options.Durable {
		settings["wal_init_zero"] = "off" // so that a new WAL segment does not cost 16 MB of writes
	}
	maps.Copy(settings, options.Settings)
	var template *localpg.Template
	if dir, found := tlsBinDir(binDir); found && options.TLS {
		binDir = dir
	} else if !options.OwnIdentifier {
		if template, err = sharedTemplate(); err != nil {
			return nil, err
		}
	}
	server, err := localpg.Start(context.Background(), localpg.Options{
		BinDir: binDir, Settings: settings, HBA: options.HBA, Durable: options.Durable, Template: template,
	})
	if err != nil {
		return nil, err
	}
	return &Server{server}, nil
}

// sharedTemplate runs initdb once for all the servers of a test process.
var sharedTemplate = sync.OnceValues(func() (*localpg.Template, error) {
	binDir, err := BinDir()
	if err != nil {
		return nil, err
	}
	return localpg.NewTemplate(context.Background(), binDir)
})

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
