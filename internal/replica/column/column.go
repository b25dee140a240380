// Package column holds the index of one column, in memory or partly on disk. It applies rows to the index, and gives
// each reader a view that can be reconciled with the reader's snapshot.
// It opens no connection, and knows a replication stream only as the interface Stream.
//
// Invariants:
//
//   - A column has one writer at a time: first its Loader or Restore, and then whoever holds the
//     lock of the stream that it follows. Any number of readers may use it meanwhile.
//   - A transaction is in the log of recent commits before any view shows it.
//   - Views show whole transactions, in commit order. The exception is a huge transaction, or a
//     large one while memory is short. The log then refuses every reader that does not see it.
//   - The changes of a transaction in progress are only ever in a Stage, which no view or image shows.
//   - The Budget moves parts of a column between memory and disk, from any goroutine. That changes no row.
//   - An error or a panic while writing fails that column alone. A failed column gives no more views.
package column

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/task"
)

// A column consists of three indexes, called sets. Each row's key is in exactly one of them.
const (
	setVectors = iota // the rows that the index can score
	setNulls          // the rows whose vector is NULL
	// setOutliers has the rows that only Postgres can score: those that exceed the
	// index's limits, and those whose number of dimensions differs from the other rows'.
	setOutliers
	setCount
)

// A Stream is the replication stream that keeps a column current.
type Stream interface {
	// Applied returns the LSN before which every commit shows in the column's views.
	Applied() mvcc.LSN
	// AwaitVisible returns once every commit that the reader can see has been applied.
	// If the stream ends first, the error wraps ErrStreamEnded.
	AwaitVisible(ctx context.Context, reader mvcc.Position) error
}

// ErrStreamEnded says that a Stream applies no more commits.
var ErrStreamEnded = errors.New("the replication stream has ended")

// A Column is the index of one column.
type Column struct {
	catalog.Definition // as it was when the column was loaded

	sets       [setCount]*index.Index
	dimensions atomic.Int64 // of the rows in setVectors
	recent     recentLog
	generation atomic.Int64           // incremented after views have come to show new changes
	visible    atomic.Int64           // how many of the transactions ever logged in recent show in views
	stream     atomic.Pointer[Stream] // nil during the load
	failure    atomic.Pointer[error]
	budget     *Budget
	// The bytes of live rows and of deleted rows that have been charged to the budget.
	liveBytes, deletedBytes atomic.Int64

	// Only the writer uses the remaining fields.
	dirty       bool // there are changes that views do not show yet
	unaccounted int  // the rows changed since the memory was last charged to the budget
	joined      bool // the budget knows the column
}

// New returns an empty column, which is to be filled with the rows that the snapshot loaded sees.
func New(d catalog.Definition, loaded mvcc.Snapshot, budget *Budget) (*Column, error) {
	c := &Column{Definition: d, recent: newRecentLog(loaded), budget: budget}
	for i := range c.sets {
		var err error
		if c.sets[i], err = index.New(c.indexOptions()); err != nil {
			return nil, fmt.Errorf("%w. Drop the index, and create it with valid options", err)
		}
	}
	return c, nil
}

func (c *Column) indexOptions() index.Options {
	o := c.Options
	return index.Options{Alpha: o.Alpha, Beta: o.Beta, Gamma: o.Gamma, Window: o.Window, Labels: len(c.Filters)}
}

// Err returns why the column has failed, or nil if it still follows its table.
func (c *Column) Err() error {
	if why := c.failure.Load(); why != nil {
		return *why
	}
	return nil
}

// Fail stops the column from taking changes and giving views. The first reason is the one that is kept.
func (c *Column) Fail(why error) { c.failure.CompareAndSwap(nil, &why) }

// Close fails the column, and returns its memory to the budget. Only the column's writer may call it.
func (c *Column) Close(why error) {
	c.Fail(why)
	c.budget.leave(c)
	for _, set := range c.sets {
		// An index that has panicked may do so again. Its memory is then not freed.
		_ = task.CatchPanic(func() error {
			set.Close()
			return nil
		})
	}
	c.charge(0, 0)
}

// Lag returns how many bytes of WAL before flushed have not been applied.
func (c *Column) Lag(flushed mvcc.LSN) int64 {
	return max(int64(flushed-(*c.stream.Load()).Applied()), 0)
}

// Await returns once the column has every commit that the reader can see.
// If the column is moved to another stream meanwhile, the wait continues there.
func (c *Column) Await(ctx context.Context, reader mvcc.Position) error {
	for {
		s := c.stream.Load()
		if err := (*s).AwaitVisible(ctx, reader); !errors.Is(err, ErrStreamEnded) || c.stream.Load() == s {
			return err
		}
	}
}

// Size returns the number of rows that have a vector, and the bytes of memory that the column takes.
func (c *Column) Size() (rows, memory int64) {
	for i, set := range c.sets {
		view := set.View()
		if i != setNulls {
			rows += int64(view.Len())
		}
		memory += view.Bytes()
		view.Release()
	}
	return rows, memory
}

// Calibration returns how the column's searches reach their recall.
func (c *Column) Calibration() []index.Calibration {
	view := c.sets[setVectors].View()
	defer view.Release()
	return view.Calibration()
}
