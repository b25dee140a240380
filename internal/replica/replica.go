// Package replica keeps an index in step with each column that sindi.indexes lists, and says which
// of them are ready. It knows nothing of clients or of their statements.
//
// One goroutine, the supervisor, polls the catalog and directs the packages below this one.
// Of these, each imports only the ones that are listed after it:
//
//	load          builds columns from their tables or from a checkpoint
//	checkpointer  writes checkpoints, and manages the data directory's slots
//	shards        lists the shards of a Citus node in sindi.indexes
//	stream        applies a slot's changes to columns, and lets readers wait for them
//	slot          creates replication slots and starts replication
//	column        holds one index, and gives readers views of it
//	catalog       reads the indexes' definitions and the server's state
//	pgoutput      decodes the messages of logical replication
//	tuple         decodes rows
//	upstream      configures sessions and classifies their errors
//	task          runs work in the background
//
// A column is loaded from the snapshot that a new slot exports, and then follows that slot's stream.
// Once the new stream has caught up, it takes over the older columns and the old slot is dropped, so
// one slot serves them all. With a data directory the slot is permanent, and whenever there is no
// stream, the columns are restored from the last checkpoint if that is possible.
//
// Invariants:
//
//   - At most one load runs at a time, and every column in use follows the supervisor's one stream.
//   - A session is given a column only if it sees the catalog version of the table that the column is valid for.
//   - A slot is confirmed only up to a position that was applied before a successful poll.
package replica

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/replica/shards"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

// Options configures a Replica. CheckpointInterval, MaxMemory and StreamTimeout are required.
type Options struct {
	// DataDir is where checkpoints are kept. Without it there are none, and slots are temporary.
	DataDir string
	// CheckpointInterval is how often the indexes that have changed are saved.
	CheckpointInterval time.Duration
	// MaxMemory bounds the memory of all indexes together. With a DataDir, the excess is read from its files.
	MaxMemory int64
	// StreamTimeout is for how long either side of a replication connection may be silent.
	StreamTimeout time.Duration
	// DistrustOwners refuses to load a table that only a SELECT can read, because a SELECT could run its owner's code.
	DistrustOwners bool
	// ShardLogin is the role that lists the shards of a Citus node.
	ShardLogin shards.Login
}

// A Replica holds the indexes of one database. Its methods are safe for concurrent use.
type Replica struct {
	// Dropped, if it is set before Start, is called for each index that has left the catalog.
	Dropped func(id int64)

	options  Options
	config   *pgx.ConnConfig
	log      *slog.Logger
	database atomic.Pointer[string] // nil until a poll has succeeded
	missing  atomic.Bool            // the last poll found no usable schema sindi
	wake     chan struct{}          // requests a poll

	// Only the supervisor writes the remaining fields. It holds mu to write them, and reads them without it.
	mu        sync.RWMutex
	entries   map[int64]*entry // by the index's ID
	directory directory
	lastPoll  pollResult
	// global is the status of every index that is not ready, while something keeps all of them
	// from being built, such as an outage or a wrong wal_level. Otherwise its State is empty.
	global            Status
	checkpointWarning string         // why no checkpoint can be written
	shardProblem      string         // why the node's new shards cannot be listed
	initial           map[int64]bool // the indexes found at start that are still in their first load; nil until they are known
	changed           chan struct{}  // closed and replaced when a load or a poll ends
	nextPoll          chan struct{}  // closed at the end of the next poll that begins
}

// New returns a replica of the database that config names. Nothing happens until Start.
func New(config *pgx.ConnConfig, options Options, log *slog.Logger) *Replica {
	return &Replica{
		options: options, config: upstream.Config(config), log: log,
		wake: make(chan struct{}, 1), entries: map[int64]*entry{}, changed: make(chan struct{}), nextPoll: make(chan struct{}),
	}
}

// Start reads the catalog once, and then follows it in the background until ctx ends. After that,
// wait returns when the last checkpoint has been written and the unused slots have been dropped.
// Start fails if the data directory cannot be opened, or if Postgres refuses the role or the
// database. If Postgres is only down, the replica keeps trying.
func (r *Replica) Start(ctx context.Context) (wait func(), err error) {
	s, err := newSupervisor(r)
	if err != nil {
		return nil, err
	}
	if err := s.poll(ctx); upstream.IsRefusal(err) {
		s.stop()
		return nil, fmt.Errorf("%w; check the user, password and database in --upstream", err)
	}
	var running sync.WaitGroup
	running.Go(func() { s.run(ctx) })
	return running.Wait, nil
}

// ShardProblem returns why sindi.indexes cannot follow the shards of this Citus node, with the remedy, or else "".
func (r *Replica) ShardProblem() string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.shardProblem
}

// Serves reports whether database is the one that the replica follows.
func (r *Replica) Serves(database string) bool {
	if name := r.database.Load(); name != nil {
		return *name == database
	}
	return database == r.config.Database || r.config.Database == "" && database == r.config.User
}

// Missing reports whether the last poll found no schema sindi, or one of another version.
func (r *Replica) Missing() bool { return r.missing.Load() }

// requestPoll asks the supervisor to read the catalog soon.
func (r *Replica) requestPoll() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// locked makes a change while it holds mu.
func (r *Replica) locked(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}
