// Package load builds columns, from their tables or from a checkpoint, and starts the stream that keeps
// them current. It does not decide which indexes to load or when, and never touches a column in use.
//
// Invariants:
//
//   - The columns of one load have exactly the commits before the position at which its slot starts.
//   - A column is handed over only after its stream has caught up.
//   - One table's failure does not fail the other indexes of the load.
//   - A load gives up its lock on a table as soon as another session waits for it.
package load

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/checkpoint"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/checkpointer"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/slot"
	"github.com/pgsindi/pgsindi/internal/replica/stream"
	"github.com/pgsindi/pgsindi/internal/replica/task"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

// The steps of a load, in the words of SHOW sindi.status.
const (
	StepPending    = "about to load"
	stepSlot       = "making a replication slot, which waits for open or prepared transactions that have written"
	stepLock       = "waiting for a lock on the table"
	stepCopy       = "loading"
	stepOthers     = "waiting for the other indexes of its load"
	stepCheckpoint = "reading its checkpoint"
	stepCatchUp    = "catching up with the replication stream"
)

// Config is what all loads of a replica have in common.
type Config struct {
	Upstream *pgx.ConnConfig
	Budget   *column.Budget
	Flusher  *stream.Flusher
	Log      *slog.Logger
	// Folder is the data directory. If it is nil, slots are temporary.
	Folder *checkpoint.Folder
	// SlotWait is how long a checkpoint's slot may remain in use by an earlier walsender.
	SlotWait time.Duration
	// DistrustOwners refuses a table that only a SELECT can read.
	DistrustOwners bool
}

// A Load builds some indexes on one slot. Set the fields up to Checkpoint, and call Start.
type Load struct {
	Config
	Indexes []*Index
	Slot    string
	Options slot.Options
	// Checkpoint is the checkpoint to resume, whose slot is Slot. If it is nil, Slot is created and the tables are read.
	Checkpoint *checkpointer.Manifest

	// The task's error is one that has failed all the indexes.
	*task.Task
	// Stream is set when the task is done, unless no index got a column.
	Stream *stream.Stream
}

// An Index is one index of a load. When the load is done, it has either a Column or an Err.
type Index struct {
	catalog.Definition              // as it was when the load was planned
	Rows               atomic.Int64 // read so far
	Column             *column.Column
	Err                error

	step atomic.Value
}

// Step returns what the load is doing for the index. It may be called while the load runs.
func (x *Index) Step() string {
	step, _ := x.step.Load().(string)
	return cmp.Or(step, StepPending)
}

func (x *Index) fail(err error) {
	if x.Err = cmp.Or(x.Err, err); x.Column != nil {
		x.Column.Close(err)
		x.Column = nil
	}
}

// Interrupted reports whether an index failed to load because of an event, and not because of a fault that needs a remedy.
func Interrupted(err error) bool {
	return errors.Is(err, errTableChanged) || errors.Is(err, errLockConflict) || errors.Is(err, column.ErrStreamEnded) ||
		errors.Is(err, context.Canceled) || upstream.IsOutage(err)
}

// Start runs the load in the background.
func (l *Load) Start(ctx context.Context) {
	slices.SortFunc(l.Indexes, func(a, b *Index) int { return cmp.Compare(a.ID, b.ID) })
	run := l.fromTables
	if l.Checkpoint != nil {
		run = l.fromCheckpoint
	}
	l.Task = task.Start(ctx, func(ctx context.Context) error {
		err := task.CatchPanic(func() error { return run(ctx) })
		if err != nil {
			l.Discard(err)
		}
		return err
	})
}

// Discard stops the stream and frees the columns of a load that is done.
func (l *Load) Discard(why error) {
	if l.Stream != nil {
		l.Stream.Stop()
		l.Stream = nil
	}
	for _, x := range l.Indexes {
		x.fail(why)
	}
}

func (l *Load) setStep(step string) {
	for _, x := range l.Indexes {
		x.step.Store(step)
	}
}

// fromTables creates the slot, and reads the tables in the snapshot that the slot exports.
func (l *Load) fromTables(ctx context.Context) error {
	l.setStep(stepSlot)
	replication, err := slot.Dial(ctx, l.Upstream, l.Slot, l.Options)
	if err != nil {
		return slot.Explain(err, l.Upstream.User)
	}
	defer replication.Close()
	if err := replication.Create(ctx, l.Folder == nil); err != nil {
		return slot.Explain(err, l.Upstream.User)
	}
	l.setStep(stepOthers)
	l.buildEach(func(x *Index) error { return l.copyTable(ctx, x, replication.Snapshot) })
	// An idle proxy would otherwise keep the load's buffers for minutes.
	go debug.FreeOSMemory()
	if err := l.startStream(ctx, replication); err != nil || l.Stream == nil {
		return err
	}
	return l.catchUp(ctx)
}

// buildEach calls build for each index in turn. An error or a panic fails that index alone.
func (l *Load) buildEach(build func(*Index) error) {
	for _, x := range l.Indexes {
		if err := task.CatchPanic(func() error { return build(x) }); err != nil {
			x.fail(err)
		}
		x.step.Store(stepOthers)
	}
}

// startStream starts the stream, unless no index has a column.
func (l *Load) startStream(ctx context.Context, replication *slot.Conn) (err error) {
	var columns []*column.Column
	for _, x := range l.Indexes {
		if x.Column != nil {
			columns = append(columns, x.Column)
		}
	}
	if len(columns) == 0 {
		return nil
	}
	var spoolDir string
	if l.Folder != nil {
		spoolDir = l.Folder.Path()
	}
	l.setStep(stepCatchUp)
	if l.Stream, err = stream.Start(ctx, replication, columns, l.Flusher, spoolDir, l.Log); err != nil {
		return fmt.Errorf("cannot start replication: %w", err)
	}
	return nil
}

// catchUp waits for the stream, and fails the indexes whose columns have failed meanwhile.
func (l *Load) catchUp(ctx context.Context) error {
	if err := l.Stream.CatchUp(ctx); err != nil {
		return err
	}
	for _, x := range l.Indexes {
		if x.Column != nil && x.Column.Err() != nil {
			l.Stream.Remove(x.Column)
			x.fail(x.Column.Err())
		}
	}
	return nil
}
