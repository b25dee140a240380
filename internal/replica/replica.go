// Package replica keeps an index in step with each column that sindi.indexes
// lists. It knows nothing of clients or of their statements.
//
// A column is loaded from the snapshot that a new temporary slot exports, and
// then follows that slot's stream. Once the new stream has caught up, it takes
// over the older columns and the old slot goes, so one slot serves them all.
//
// Invariants:
//
//   - A column's views show whole transactions, in commit order.
//   - A stream's position advances only after every column has applied it or
//     has been marked broken.
//   - A transaction is in a column's recent log before any view shows it.
//   - A column has one writer: first the load, then whoever holds the lock of
//     the stream that it follows.
package replica

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
)

// A Replica holds the indexes of one database.
type Replica struct {
	config    *pgx.ConnConfig
	log       *slog.Logger
	database  atomic.Pointer[string]
	installed atomic.Bool
	wake      chan struct{}
	flusher   flusher

	mu      sync.RWMutex // the supervisor writes under it, and so reads without it
	entries map[int64]*entry
	trouble string // what keeps the catalog from being read
}

// An entry is a row of sindi.indexes, and how far its index has come.
type entry struct {
	definition
	column   *Column       // nil until loaded
	loaded   *atomic.Int64 // counts rows, while a load runs
	failure  string        // of the last load
	failures int
	retryAt  time.Time
}

// New returns a replica of the database that config names. Nothing happens until Start.
func New(config *pgx.ConnConfig, log *slog.Logger) *Replica {
	r := &Replica{config: sessionConfig(config), log: log, wake: make(chan struct{}, 1), entries: map[int64]*entry{}}
	r.flusher.config = r.config
	return r
}

// Start reads the catalog once, and then follows it until ctx ends; wait
// returns when the slots have been let go. Start fails if Postgres refuses the
// role or the database. If Postgres is merely down, it is tried again.
func (r *Replica) Start(ctx context.Context) (wait func(), err error) {
	s := &supervisor{Replica: r}
	if err := s.poll(ctx); isRefusal(err) {
		return nil, fmt.Errorf("%w; check the user, password and database in --upstream", err)
	}
	var running sync.WaitGroup
	running.Go(func() { s.run(ctx) })
	return running.Wait, nil
}

// Serves reports whether database is the one that is followed.
func (r *Replica) Serves(database string) bool {
	if name := r.database.Load(); name != nil {
		return *name == database
	}
	return database == r.config.Database || r.config.Database == "" && database == r.config.User
}

// Installed reports whether the sindi schema was there at the last look.
func (r *Replica) Installed() bool { return r.installed.Load() }

// requestPoll has the catalog read soon.
func (r *Replica) requestPoll() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// A State is an index's, as SHOW sindi.status words it.
type State string

// The states of an index.
const (
	Building State = "building"
	Ready    State = "ready"
	Failed   State = "failed"
)

// A Status says whether an index can answer.
type Status struct {
	State  State
	Detail string
	// Column is set if the state is Ready.
	Column *Column
	// Loaded counts the rows so far, if it is Building.
	Loaded int64
}

// Status returns the status of the index with the given id, for a session that
// sees the given fingerprint.
func (r *Replica) Status(id int64, fingerprint string) Status {
	r.mu.RLock()
	defer r.mu.RUnlock()
	e := r.entries[id]
	switch {
	case e != nil && e.column != nil && e.column.fingerprint == fingerprint && e.column.intact():
		return Status{State: Ready, Column: e.column}
	case r.trouble != "":
		return Status{State: Failed, Detail: r.trouble}
	case e == nil || e.fingerprint != fingerprint || e.column != nil:
		r.requestPoll()
		return Status{State: Building, Detail: "about to load"}
	case e.problem != "":
		return Status{State: Failed, Detail: e.problem}
	case e.loaded != nil && e.loaded.Load() > 0:
		return Status{State: Building, Detail: "loading", Loaded: e.loaded.Load()}
	case e.failure != "":
		return Status{State: Failed, Detail: e.failure}
	case e.loaded != nil:
		return Status{State: Building, Detail: "making a replication slot, which waits for open transactions that have written"}
	}
	return Status{State: Building, Detail: "about to load"}
}
