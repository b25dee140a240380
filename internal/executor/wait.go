package executor

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/pgsindi/pgsindi/internal/search/probe"
	"github.com/pgsindi/pgsindi/pgwire"
)

const (
	// All waits of a statement together may take the session's timeout divided by timeoutShare.
	// The rest is for Postgres, which has to answer if the waits fail.
	timeoutShare = 4
	// A scan that has run for longestScan no longer counts against the limit on
	// fallbacks, because it may be waiting for a lock that a session in the queue holds.
	longestScan = time.Minute
)

// errWaitedOut is returned by a wait that has run out of time, or whose search has been given a slot for its scan.
var errWaitedOut = errors.New("the wait is over")

// A waiter bounds the waits of one statement, and queues it for a slot if Postgres has to scan.
type waiter struct {
	executor *Executor
	call     *pgwire.Call
	left     time.Duration // the time that remains for all further waits
	wrote    bool          // the transaction has written, so it may hold locks that the running scans wait for
	// scans is set if a fallback would make Postgres scan, and the statement has not queued for a slot yet.
	scans   bool
	hasSlot bool
}

func newWaiter(x *Executor, call *pgwire.Call, session *probe.Table) waiter {
	w := waiter{executor: x, call: call, left: math.MaxInt64, wrote: session.Wrote}
	for _, timeout := range []time.Duration{session.StatementTimeout, session.TransactionLeft} {
		if timeout > 0 {
			w.left = min(w.left, timeout/timeoutShare)
		}
	}
	return w
}

// wait runs a wait for at most limit, and adds the time that it took to total.
func (w *waiter) wait(ctx context.Context, limit time.Duration, total *time.Duration, wait func(context.Context) error) error {
	started := time.Now()
	ctx, cancel := context.WithTimeout(ctx, min(limit, w.left))
	defer cancel()
	err := wait(ctx)
	took := time.Since(started)
	if w.left, *total = w.left-took, *total+took; err != nil && ctx.Err() != nil {
		return errWaitedOut
	}
	return err
}

// waitOrQueue is like wait. But if the time runs out, the statement queues for a slot, and
// goes on waiting while it is in the queue: the index may become able to answer first.
func (w *waiter) waitOrQueue(ctx context.Context, limit time.Duration, total *time.Duration, wait func(context.Context) error) error {
	err := w.wait(ctx, limit, total, wait)
	if !errors.Is(err, errWaitedOut) || !w.scans {
		return err
	}
	queued, leaveQueue := context.WithCancel(ctx)
	defer leaveQueue()
	limit = w.queueLimit()
	var gotSlot bool
	var queueing sync.WaitGroup
	queueing.Go(func() {
		gotSlot = w.takeSlot(queued, limit)
		leaveQueue()
	})
	if err = w.wait(queued, limit, total, wait); err == nil {
		leaveQueue()
	}
	switch queueing.Wait(); {
	case err != nil:
		w.endQueue(gotSlot)
	case gotSlot:
		<-w.executor.scanSlots
	}
	return err
}

// queue waits until fewer fallbacks are scanning than are allowed. If the session's timeouts leave no time for that, the scan runs without a slot.
func (w *waiter) queue(ctx context.Context) {
	if w.scans {
		w.endQueue(w.takeSlot(ctx, w.queueLimit()))
	}
}

func (w *waiter) queueLimit() time.Duration {
	if w.wrote {
		return min(w.left, w.executor.config.WaitTimeout)
	}
	return w.left
}

func (w *waiter) takeSlot(ctx context.Context, limit time.Duration) bool {
	slots := w.executor.scanSlots
	select {
	case slots <- struct{}{}:
		return true
	default:
	}
	select {
	case slots <- struct{}{}:
		return true
	case <-time.After(limit):
	case <-ctx.Done():
	}
	return false
}

// endQueue lets the statement scan. Its slot is free again as soon as Postgres has found the rows, or the client has stalled.
func (w *waiter) endQueue(gotSlot bool) {
	if w.scans, w.hasSlot = false, gotSlot; !gotSlot {
		return
	}
	slots := w.executor.scanSlots
	free := sync.OnceFunc(func() { <-slots })
	expiry := time.AfterFunc(longestScan, free)
	w.call.OnIdle(func() {
		expiry.Stop()
		free()
	})
}
