package executor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/search"
)

// A columnIndex is the search.Index of one search. It reads a column of the replica.
type columnIndex struct {
	execution  *execution
	target     *target
	dimensions int // of the query vector

	view   *column.View
	opened bool // Open has returned a view before
}

func (c *columnIndex) release() {
	if c.view != nil {
		c.view.Release()
		c.view = nil
	}
}

// Open implements search.Index.
func (c *columnIndex) Open(ctx context.Context, at mvcc.Position) (_ *search.View, err error) {
	e, t := c.execution, c.target
	c.release()
	if err := c.await(ctx, at); err != nil {
		return nil, err
	}
	switch c.view, err = t.column.View(at.Snapshot); {
	case errors.Is(err, column.ErrOldSnapshot):
		return nil, nil
	case err != nil:
		// A rebuild may have put another column in this one's place.
		next := e.executor.config.Replica.Status(t.columnID(), t.table.Version).Column
		if next == nil || next == t.column || !slices.Equal(next.Filters, t.column.Filters) {
			return nil, fallback.Because(fallback.NotReady)
		}
		t.column = next
		return c.Open(ctx, at)
	}

	v := c.view
	switch {
	case v.Vectors.Len() == 0 || v.Dimensions == c.dimensions:
	case v.Outliers.Len() == 0:
		return nil, errAsSent // Postgres raises its own error.
	default:
		return nil, fallback.Because(fallback.Dimensions)
	}
	// Rewritten statements are prepared anew once the table's name refers to another table. They also
	// are whenever the table has grown fourfold, because a plan that was made for a small table scans it.
	if !c.opened {
		c.opened = true
		e.rewriter.variant += fmt.Sprint(t.indexID, bits.Len(uint(v.Vectors.Len()+v.Nulls.Len()))/2, " ")
	}
	return &search.View{Vectors: v.Vectors, Nulls: v.Nulls, Outliers: v.Outliers, Recent: v.Recent}, nil
}

// await waits until the column has every commit that a position sees.
func (c *columnIndex) await(ctx context.Context, position mvcc.Position) error {
	e, t := c.execution, c.target
	if e.settings.eventual {
		return nil
	}
	err := e.waiter.waitOrQueue(ctx, e.executor.config.WaitTimeout, &t.wait, func(ctx context.Context) error { return t.column.Await(ctx, position) })
	switch {
	case err == nil:
		return nil
	case errors.Is(err, errWaitedOut):
		return cmp.Or(context.Cause(ctx), fallback.Because(fallback.Lagging))
	}
	return &fallback.Error{Reason: fallback.WaitFailed, Detail: err.Error()}
}

// Search implements search.Index. It holds its slot only while it computes, so no search waits behind one that waits for a lock.
func (c *columnIndex) Search(ctx context.Context, q index.Query) (index.Result, error) {
	if speculation := c.execution.speculation; speculation.hasResultOf(c.target, q, c.view) {
		return speculation.preview.Result, nil
	}
	defer addTime(&c.target.index, time.Now())
	select {
	case c.execution.executor.searchSlots <- struct{}{}:
		defer func() { <-c.execution.executor.searchSlots }()
		result, err := c.view.Vectors.Search(q)
		if errors.Is(err, index.ErrDamaged) {
			c.target.column.Fail(err)
			err = fallback.Because(fallback.NotReady)
		}
		return result, err
	case <-ctx.Done():
		return index.Result{}, context.Cause(ctx)
	}
}

// Commits implements search.Index.
func (c *columnIndex) Commits(ctx context.Context, since mvcc.Snapshot, now mvcc.Position, candidates map[string]bool) (commits search.Commits, err error) {
	if err := c.await(ctx, now); err != nil {
		return commits, err
	}
	commits.Keys, commits.Known = c.target.column.Touched(since)
	commits.Split = c.view.Splits(now.Snapshot, candidates)
	return commits, nil
}
