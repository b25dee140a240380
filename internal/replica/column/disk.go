package column

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica/task"
)

// This file decides how much of each column is in memory, if the budget has a store for the rest.
//
// Once the columns and the stages come within a reserve of the limit, parts of the columns go to disk
// until two reserves are free. The gap between the two marks keeps writes from moving a part each time.

const (
	// rebalanceInterval is how often the columns are measured although nothing may have written to them.
	rebalanceInterval = 250 * time.Millisecond
	// For settleTime after memory was short, no part comes back into it, unless a column has been loaded or closed.
	settleTime = 10 * time.Second
	// diskRetryPause is for how long no part is moved after the store has failed.
	diskRetryPause = time.Second
	// maxStep is the most bytes of a column that come back into memory at once. The column's writer has to wait meanwhile.
	maxStep = 128 << 20
)

// A placement is the state that a budget with a store needs.
type placement struct {
	// mu is held while parts are moved, and guards the other fields. A stage's lock comes before it.
	mu        sync.Mutex
	columns   []*Column
	settledAt time.Time // before which no part comes back into memory
	diskError error     // why the last move failed, or nil
	failedAt  time.Time
}

// A share describes the memory of one column.
type share struct {
	column           *Column
	least, now, most int64 // with all that can be on disk, as it is, and with nothing on disk
	allowed          int64
}

func (b *Budget) reserve() int64 { return b.Limit / reserveShare }

// isShort reports whether parts have to go to disk.
func (b *Budget) isShort() bool { return b.Store != nil && b.used() > b.Limit-b.reserve() }

// target returns the memory that the columns together take after parts have been moved.
func (b *Budget) target() int64 { return b.Limit - 2*b.reserve() - b.staged.Load() }

// change makes a change to the placement while it holds its lock. It does nothing if there is no store.
func (b *Budget) change(change func(p *placement)) {
	if b.Store != nil {
		b.placement.mu.Lock()
		defer b.placement.mu.Unlock()
		change(&b.placement)
	}
}

// join lets the budget move a column's parts, from any goroutine.
func (b *Budget) join(c *Column) {
	b.change(func(p *placement) { p.columns = append(p.columns, c) })
}

// leave undoes join, and returns once none of the column's parts is being moved.
func (b *Budget) leave(c *Column) {
	b.change(func(p *placement) {
		p.columns, p.settledAt = slices.DeleteFunc(p.columns, func(other *Column) bool { return other == c }), time.Time{}
		b.divide() // so that Free no longer counts the column
	})
}

// settle lets parts come back into memory without delay. A load calls it when it no longer needs its buffers.
func (b *Budget) settle() {
	b.change(func(p *placement) { p.settledAt = time.Time{} })
}

// Rebalance runs until ctx ends. It takes back the memory that merges have added, brings parts
// back into memory when there is room for them, and fails the columns whose files are damaged.
func (b *Budget) Rebalance(ctx context.Context) {
	for b.Store != nil && task.Sleep(ctx, rebalanceInterval) == nil {
		b.rebalance()
	}
}

func (b *Budget) rebalance() {
	b.change(func(p *placement) {
		shares := b.divide()
		worthGrowing := slices.ContainsFunc(shares, func(s share) bool {
			return s.allowed > s.now && (s.allowed == s.most || s.allowed-s.now > b.reserve())
		})
		switch {
		case p.diskError != nil && time.Since(p.failedAt) < settleTime:
		case b.isShort():
			b.shrink(shares)
		case worthGrowing && time.Now().After(p.settledAt):
			b.grow(shares)
		}
	})
}

// makeRoom moves parts of any columns to disk if memory is short.
func (b *Budget) makeRoom() {
	if !b.isShort() {
		return
	}
	b.change(func(p *placement) {
		if b.isShort() && (p.diskError == nil || time.Since(p.failedAt) > diskRetryPause) {
			b.shrink(b.divide())
		}
	})
}

// divide measures the columns, and divides the memory among those that have not failed.
func (b *Budget) divide() (shares []share) {
	memory, pinned := b.target(), int64(0)
	for _, c := range b.placement.columns {
		if c.checkFiles(); c.Err() != nil {
			memory -= c.liveBytes.Load() + c.deletedBytes.Load() // until it is closed
			continue
		}
		s := share{column: c, now: c.bytesOutsideVectors()}
		least, now, most := c.sets[setVectors].MemoryRange()
		s.least, s.now, s.most = s.now+least, s.now+now, s.now+most
		shares, pinned = append(shares, s), pinned+s.least
		c.charge(c.measure())
	}
	b.pinned.Store(pinned)
	allot(shares, memory)
	return shares
}

// allot gives each share the least that it needs, and equal parts of the remaining memory.
// What a small column cannot use goes to the larger ones.
func allot(shares []share, memory int64) {
	slices.SortFunc(shares, func(a, b share) int { return cmp.Compare(a.most-a.least, b.most-b.least) })
	for _, s := range shares {
		memory -= s.least
	}
	for i := range shares {
		s := &shares[i]
		extra := min(s.most-s.least, max(0, memory)/int64(len(shares)-i))
		s.allowed, memory = s.least+extra, memory-extra
	}
}

// shrink moves parts of the columns that exceed their shares to disk.
func (b *Budget) shrink(shares []share) {
	b.placement.diskError = nil
	for _, s := range shares {
		if s.now > s.allowed {
			b.fit(s.column, s.allowed)
			b.placement.settledAt = time.Now().Add(settleTime)
		}
	}
}

// grow brings the columns a step closer to their shares.
func (b *Budget) grow(shares []share) {
	settledAt := b.placement.settledAt
	b.shrink(shares)
	b.placement.settledAt = settledAt
	for _, s := range shares {
		if s.now < s.allowed && b.placement.diskError == nil {
			b.fit(s.column, min(s.allowed, s.now+maxStep))
		}
	}
}

// fit moves a column's parts so that it takes at most limit bytes of memory, if it can.
func (b *Budget) fit(c *Column, limit int64) {
	var storeError error
	err := task.CatchPanic(func() error {
		storeError = c.sets[setVectors].Fit(limit-c.bytesOutsideVectors(), b.Store)
		return nil
	})
	switch {
	case err != nil, errors.Is(storeError, index.ErrDamaged):
		c.Fail(cmp.Or(err, storeError))
	case storeError != nil:
		b.placement.diskError, b.placement.failedAt = storeError, time.Now()
	}
	c.charge(c.measure())
}

// bytesOutsideVectors returns the memory of the sets that have only keys and labels, which never go to disk.
func (c *Column) bytesOutsideVectors() int64 {
	return c.sets[setNulls].Bytes() + c.sets[setOutliers].Bytes()
}

// checkFiles fails the column if a file from which it reads has been damaged.
func (c *Column) checkFiles() {
	if err := c.sets[setVectors].Err(); err != nil {
		c.Fail(err)
	}
}

// DiskBytes returns how much of the column is read from files. Size does not include it.
func (c *Column) DiskBytes() int64 {
	view := c.sets[setVectors].View()
	defer view.Release()
	return view.DiskBytes()
}
