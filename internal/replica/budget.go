package replica

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/dustin/go-humanize"
)

const (
	// weighEvery is after how many rows a column's memory is counted again.
	weighEvery = 256
	// A load leaves one part in reserveShare of the budget to the indexes that serve.
	reserveShare = 20
	// When memory is short, a column is compacted if one part in deletedShare of it is deleted rows.
	deletedShare = 8
)

var errTooLarge = errors.New("the index does not fit in memory")

// An outgrownError is errTooLarge for a column that did fit when it was loaded. The cause may be a peak that passes.
type outgrownError struct{ error }

func (e outgrownError) Unwrap() error { return e.error }

// A budget is the memory that the columns share. Only live rows can make a column fail,
// since the memory of deleted and replaced rows can be freed when it is needed.
type budget struct {
	limit   int64
	used    atomic.Int64 // by live rows
	deleted atomic.Int64
}

func (b *budget) room() int64 { return max(0, b.limit-b.used.Load()) }

// charge notes the memory that the column's live rows take. It fails if that has grown past the budget.
func (c *Column) charge(bytes int64) error {
	growth, limit, loading := bytes-c.charged, c.budget.limit, c.stream.Load() == nil
	c.charged = bytes
	if loading {
		limit -= limit / reserveShare
	}
	used := c.budget.used.Add(growth)
	if growth <= 0 || used <= limit {
		return nil
	}
	err := fmt.Errorf("%w: --max-memory is %s, of which other indexes take %s. Raise it, or drop an index",
		errTooLarge, humanize.IBytes(uint64(c.budget.limit)), humanize.IBytes(uint64(used-bytes)))
	if loading {
		return err
	}
	return outgrownError{err}
}

// chargeDeleted notes the memory that the column's deleted rows take.
func (c *Column) chargeDeleted(bytes int64) {
	c.budget.deleted.Add(bytes - c.deleted)
	c.deleted = bytes
}

// measure returns the memory that the column's live rows take, and that of its deleted rows.
func (c *Column) measure() (live, deleted int64) {
	for _, set := range c.sets {
		// A merge may end between the two calls. In this order, that makes the live rows seem smaller for a moment.
		waste := set.DeletedBytes()
		live, deleted = live+max(0, set.Bytes()-waste), deleted+waste
	}
	return live, deleted
}

// weigh charges what the column takes now. If memory is short, it first compacts the column, which holds up the
// stream and shows readers all changes so far. It calls show beforehand, which has to publish those.
func (c *Column) weigh(show func()) error {
	c.unweighed = 0
	live, deleted := c.measure()
	if c.stream.Load() != nil && c.needsCompacting(live, deleted) {
		show()
		for _, set := range c.sets {
			set.Compact()
		}
		live, deleted = c.measure()
	}
	c.chargeDeleted(deleted)
	err := c.charge(live)
	if err != nil {
		c.close(err) // at once, or the next column of the same transaction would find no room either
	}
	return err
}

// needsCompacting reports whether a column of this size would fail, or has many deleted rows while the budget is exceeded.
func (c *Column) needsCompacting(live, deleted int64) bool {
	b := c.budget
	allLive, allDeleted := b.used.Load()+live-c.charged, b.deleted.Load()+deleted-c.deleted
	return live > c.charged && allLive > b.limit || allLive+allDeleted > b.limit && deleted*deletedShare > live+deleted
}
