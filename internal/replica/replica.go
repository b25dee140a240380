// Package replica keeps an index in step with each column that sindi.indexes
// lists. It knows nothing of clients or of their statements.
//
// A column is loaded from the snapshot that a new slot exports, and then follows
// that slot's stream. Once the new stream has caught up, it takes over the older
// columns and the old slot goes, so one slot serves them all. With a data
// directory the slot is permanent, and whenever there is no stream, the columns
// come from the last checkpoint if they can. On a node of Citus the columns are
// those of its shards, which the replica has listed there as they come and go.
//
// Invariants:
//
//   - A column's views show whole transactions, in commit order. The exception
//     is a huge one, or a large one while memory is short, for which the recent
//     log turns away all who do not see it.
//   - A stream's position advances only after every column has applied it or
//     has been marked broken.
//   - A transaction is in a column's recent log before any view shows it.
//   - A column has one writer: first the load, then whoever holds the lock of
//     the stream that it follows.
//   - A slot is never confirmed past the checkpoint that would resume from it.
package replica

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/checkpoint"
)

// Options configures a Replica. All but DataDir and ShardLogin are required.
type Options struct {
	// DataDir is where checkpoints are kept. Without it there are none, and slots are temporary.
	DataDir string
	// CheckpointInterval is how often the indexes that have changed are saved.
	CheckpointInterval time.Duration
	// MaxMemory bounds the bytes of all indexes together.
	MaxMemory int64
	// StreamTimeout is for how long Postgres may be silent, and we to it.
	StreamTimeout time.Duration
	// DistrustOwners refuses to load a table that only a SELECT can read, since its owner could slip code into that.
	DistrustOwners bool
	// ShardLogin is how the shards of a Citus node get listed.
	ShardLogin ShardLogin
}

// A Replica holds the indexes of one database.
type Replica struct {
	// Dropped, if set before Start, is told of each index that has left the catalog.
	Dropped func(id int64)

	options  Options
	config   *pgx.ConnConfig
	log      *slog.Logger
	database atomic.Pointer[string]
	missing  atomic.Bool // the sindi schema
	wake     chan struct{}
	flusher  flusher
	budget   budget

	mu      sync.RWMutex // the supervisor writes under it, and so reads without it
	entries map[int64]*entry
	trouble Status // of every index, if its State is set
	warning string // why there is no checkpoint
	// unlisted is why the node's new shards cannot be listed, with the remedy.
	unlisted  string
	reading   reading
	directory directory
	changed   chan struct{} // closed, and replaced, when a load or a poll ends
	nextPoll  chan struct{} // closed when the next poll to begin has ended

	unreachable bool           // the last poll could not connect, because of an outage
	initial     map[int64]bool // the indexes found at start that are still in their first load; nil until they are known
}

// New returns a replica of the database that config names. Nothing happens until Start.
func New(config *pgx.ConnConfig, options Options, log *slog.Logger) *Replica {
	r := &Replica{
		options: options, config: sessionConfig(config), log: log,
		wake: make(chan struct{}, 1), entries: map[int64]*entry{}, changed: make(chan struct{}), nextPoll: make(chan struct{}),
	}
	r.flusher.config, r.budget.limit = r.config, options.MaxMemory
	return r
}

// Start reads the catalog once, and then follows it until ctx ends; wait
// returns when the last checkpoint is written and the slots have been let go.
// Start fails if the data directory cannot be had, or if Postgres refuses the
// role or the database. If Postgres is merely down, it is tried again.
func (r *Replica) Start(ctx context.Context) (wait func(), err error) {
	s := &supervisor{Replica: r, manner: manner{timeout: r.options.StreamTimeout}, shards: shards{login: r.options.ShardLogin}}
	if r.options.DataDir != "" {
		folder, err := checkpoint.Open(r.options.DataDir)
		if err != nil {
			return nil, fmt.Errorf("--data-dir: %w", err)
		}
		s.keeper = newKeeper(r, folder)
	}
	if err := s.poll(ctx); isRefusal(err) {
		s.stop()
		return nil, fmt.Errorf("%w; check the user, password and database in --upstream", err)
	}
	var running sync.WaitGroup
	running.Go(func() { s.run(ctx) })
	return running.Wait, nil
}

// ShardProblem returns why shards of this Citus node wait to be listed or let go, with the remedy, or else "".
func (r *Replica) ShardProblem() string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.unlisted
}

// Serves reports whether database is the one that is followed.
func (r *Replica) Serves(database string) bool {
	if name := r.database.Load(); name != nil {
		return *name == database
	}
	return database == r.config.Database || r.config.Database == "" && database == r.config.User
}

// Missing reports whether the last look found no sindi schema to work with.
func (r *Replica) Missing() bool { return r.missing.Load() }

// requestPoll has the catalog read soon.
func (r *Replica) requestPoll() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

func (r *Replica) locked(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

// contain turns a panic into an error, so that it ends one index or stream and not the proxy.
func contain(run func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("internal error: %v", p)
		}
	}()
	return run()
}

// sleep returns early, with an error, if ctx ends.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}

// backoff returns the pause after so many failures in a row, which doubles from first to most.
func backoff(failures int, first, most time.Duration) time.Duration {
	return min(first<<min(failures-1, 16), most)
}
