package column

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/dustin/go-humanize"

	"github.com/pgsindi/pgsindi/index"
)

const (
	// accountEvery is the number of changed rows after which a column's memory is measured again.
	accountEvery = 256
	// A load leaves 1/reserveShare of the budget free, so that the indexes in use can still grow.
	reserveShare = 20
	// When memory is short, a column is compacted if deleted rows take more than 1/deletedShare of it.
	deletedShare = 8
)

// ErrTooLarge says that a column's live rows exceed the budget, even with as much of them on disk as can be.
var ErrTooLarge = errors.New("the index does not fit in memory")

// An OutgrownError wraps ErrTooLarge for a column that did fit when it was loaded. The cause may be a temporary peak.
type OutgrownError struct{ error }

func (e OutgrownError) Unwrap() error { return e.error }

// A Budget is the memory that columns share. Only live rows can make a column fail,
// because the memory of deleted and replaced rows is freed when it is needed, and so is that of stages.
type Budget struct {
	Limit int64 // in bytes
	// Store, unless it is nil, takes the parts of the columns that exceed the limit. Rebalance should then be running.
	Store index.Store

	live, deleted atomic.Int64
	pinned        atomic.Int64 // how much of the columns' memory could not go to disk, when that was last measured
	placement     placement

	staged atomic.Int64
	stages sync.Map // has each *Stage that holds memory as a key
}

// Free returns the bytes that another column could get: those that live rows do not take, or can give up.
func (b *Budget) Free() int64 {
	if b.Store != nil {
		return max(0, b.Limit-b.pinned.Load())
	}
	return max(0, b.Limit-b.live.Load())
}

// used returns the memory of the columns and the stages together.
func (b *Budget) used() int64 { return b.live.Load() + b.deleted.Load() + b.staged.Load() }

func (b *Budget) exceeded() bool { return b.used() > b.Limit }

// evictStages gives up stages for as long as the budget is exceeded.
func (b *Budget) evictStages() {
	if b.staged.Load() == 0 {
		return
	}
	for stage := range b.stages.Range {
		if !b.exceeded() {
			return
		}
		stage.(*Stage).Discard(errNoRoomToStage)
	}
}

// charge records the memory of the column's live rows and of its deleted rows.
func (c *Column) charge(live, deleted int64) {
	c.budget.live.Add(live - c.liveBytes.Swap(live))
	c.budget.deleted.Add(deleted - c.deletedBytes.Swap(deleted))
}

// measure returns the memory of the column's live rows and of its deleted rows.
func (c *Column) measure() (live, deleted int64) {
	for _, set := range c.sets {
		// A merge may end between the two calls. In this order, that underestimates the live rows, which fails no column.
		waste := set.DeletedBytes()
		live, deleted = live+max(0, set.Bytes()-waste), deleted+waste
	}
	return live, deleted
}

// account charges the column's present size to the budget, and closes the column if it has grown and does not fit.
// If memory is short, it first moves parts of any columns to disk, and then compacts this one. Compacting delays
// the stream, and exposes all changes so far to readers, so it calls makeVisible beforehand.
func (c *Column) account(makeVisible func()) error {
	b, before := c.budget, c.liveBytes.Load()
	if c.unaccounted = 0; !c.joined {
		c.joined = true
		b.join(c)
	}
	c.charge(c.measure())
	b.makeRoom()
	if c.needsCompacting(before) {
		makeVisible()
		c.compact()
		c.charge(c.measure())
		b.makeRoom()
	}
	b.evictStages()
	err := c.Err()
	if err == nil && c.outgrows(before) {
		err = c.explainTooLarge()
	}
	if err != nil {
		// Free the memory at once, or the next column of the same transaction would not fit either.
		c.Close(err)
	}
	return err
}

func (c *Column) isLoading() bool { return c.stream.Load() == nil }

// outgrows reports whether the column's live rows take more than they did before, while those of all columns exceed the budget.
func (c *Column) outgrows(before int64) bool {
	limit := c.budget.Limit
	if c.isLoading() {
		limit -= c.budget.reserve()
	}
	return c.liveBytes.Load() > before && c.budget.live.Load() > limit
}

// needsCompacting reports whether the column would fail at this size, or has many deleted rows while the budget is exceeded.
// A load deletes no rows, and it has small segments to merge only if it had to move them to disk early.
func (c *Column) needsCompacting(before int64) bool {
	b, live, deleted := c.budget, c.liveBytes.Load(), c.deletedBytes.Load()
	if c.Err() != nil || c.isLoading() && b.Store == nil {
		return false
	}
	return c.outgrows(before) || b.live.Load()+b.deleted.Load() > b.Limit && deleted*deletedShare > live+deleted
}

func (c *Column) compact() {
	// No part of an index may be moved while it is compacted.
	c.budget.placement.mu.Lock()
	defer c.budget.placement.mu.Unlock()
	for _, set := range c.sets {
		set.Compact()
	}
}

// explainTooLarge returns the error of a column that does not fit.
func (c *Column) explainTooLarge() error {
	b := c.budget
	cause, remedy := "", "Raise it, set --data-dir to keep the excess on disk, or drop an index"
	b.change(func(p *placement) {
		cause, remedy = ", although only its keys and directories have to stay there", "Raise it, or drop an index"
		if p.diskError != nil {
			cause, remedy = fmt.Sprintf(", and the excess cannot be written to --data-dir (%v)", p.diskError), "Make room on that disk or repair it, or raise --max-memory"
		}
	})
	err := fmt.Errorf("%w%s: --max-memory is %s, of which other indexes take %s. %s", ErrTooLarge, cause,
		humanize.IBytes(uint64(b.Limit)), humanize.IBytes(uint64(max(0, b.live.Load()-c.liveBytes.Load()))), remedy)
	if c.isLoading() {
		return err
	}
	return OutgrownError{err}
}
