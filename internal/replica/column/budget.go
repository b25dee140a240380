package column

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/dustin/go-humanize"
)

const (
	// accountEvery is the number of changed rows after which a column's memory is measured again.
	accountEvery = 256
	// A load leaves 1/reserveShare of the budget free, so that the indexes in use can still grow.
	reserveShare = 20
	// When memory is short, a column is compacted if deleted rows take more than 1/deletedShare of it.
	deletedShare = 8
)

// ErrTooLarge says that a column's live rows exceed the budget.
var ErrTooLarge = errors.New("the index does not fit in memory")

// An OutgrownError wraps ErrTooLarge for a column that did fit when it was loaded. The cause may be a temporary peak.
type OutgrownError struct{ error }

func (e OutgrownError) Unwrap() error { return e.error }

// A Budget is the memory that columns share. Only live rows can make a column fail,
// because the memory of deleted and replaced rows is freed when it is needed, and so is that of stages.
type Budget struct {
	Limit         int64 // in bytes
	live, deleted atomic.Int64

	staged atomic.Int64
	stages sync.Map // has each *Stage that holds memory as a key
}

// Free returns the bytes that live rows do not take.
func (b *Budget) Free() int64 { return max(0, b.Limit-b.live.Load()) }

// exceeded reports whether the columns and the stages together take more than the limit.
func (b *Budget) exceeded() bool { return b.live.Load()+b.deleted.Load()+b.staged.Load() > b.Limit }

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

// chargeLive records the memory of the column's live rows. It fails if that has grown, and the budget is exceeded.
func (c *Column) chargeLive(bytes int64) error {
	growth, limit, loading := bytes-c.liveBytes, c.budget.Limit, c.stream.Load() == nil
	c.liveBytes = bytes
	if loading {
		limit -= limit / reserveShare
	}
	used := c.budget.live.Add(growth)
	c.budget.evictStages()
	if growth <= 0 || used <= limit {
		return nil
	}
	err := fmt.Errorf("%w: --max-memory is %s, of which other indexes take %s. Raise it, or drop an index",
		ErrTooLarge, humanize.IBytes(uint64(c.budget.Limit)), humanize.IBytes(uint64(used-bytes)))
	if loading {
		return err
	}
	return OutgrownError{err}
}

// chargeDeleted records the memory of the column's deleted rows.
func (c *Column) chargeDeleted(bytes int64) {
	c.budget.deleted.Add(bytes - c.deletedBytes)
	c.deletedBytes = bytes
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

// account charges the column's present size to the budget, and closes the column if it does not fit.
// If memory is short, it first compacts the column. That delays the stream, and exposes all changes
// so far to readers, so it calls makeVisible beforehand.
func (c *Column) account(makeVisible func()) error {
	c.unaccounted = 0
	live, deleted := c.measure()
	if c.stream.Load() != nil && c.needsCompacting(live, deleted) {
		makeVisible()
		for _, set := range c.sets {
			set.Compact()
		}
		live, deleted = c.measure()
	}
	c.chargeDeleted(deleted)
	err := c.chargeLive(live)
	if err != nil {
		// Free the memory at once, or the next column of the same transaction would not fit either.
		c.Close(err)
	}
	return err
}

// needsCompacting reports whether the column would fail at this size, or has many deleted rows while the budget is exceeded.
func (c *Column) needsCompacting(live, deleted int64) bool {
	b := c.budget
	allLive, allDeleted := b.live.Load()+live-c.liveBytes, b.deleted.Load()+deleted-c.deletedBytes
	return live > c.liveBytes && allLive > b.Limit || allLive+allDeleted > b.Limit && deleted*deletedShare > live+deleted
}
