package executor

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgsindi/pgsindi/internal/search/probe"
)

// The tests in this file run on the fake clock of synctest, so their times are exact.

func forever(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

// fullQueue returns a waiter whose statement would scan, while another holds the only slot.
func fullQueue(session probe.Table) waiter {
	x := New(Config{WaitTimeout: 5 * time.Second, MaxFallbacks: 1})
	x.scanSlots <- struct{}{}
	w := newWaiter(x, nil, &session)
	w.scans = true
	return w
}

func TestWaitsLeavePostgresItsTime(t *testing.T) {
	timeouts := func(statement, transaction time.Duration) (session probe.Table) {
		session.StatementTimeout, session.TransactionLeft = statement, transaction
		return session
	}
	for name, c := range map[string]struct {
		session probe.Table
		want    time.Duration
	}{
		"a short statement_timeout":      {timeouts(400*time.Millisecond, 0), 100 * time.Millisecond},
		"a long one also ends the queue": {timeouts(time.Minute, 0), 15 * time.Second},
		"the shorter of two timeouts":    {timeouts(time.Minute, 2*time.Second), 500 * time.Millisecond},
		"a transaction that has written": {probe.Table{Access: probe.Access{Wrote: true}}, 6 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			w, started := fullQueue(c.session), time.Now()
			var counted time.Duration
			// The statement does not queue a second time.
			err := w.waitOrQueue(t.Context(), time.Second, &counted, forever)
			w.queue(t.Context())
			if took := time.Since(started); !errors.Is(err, errWaitedOut) || took != c.want || counted != c.want || w.hasSlot {
				t.Errorf("%s: %v after %v, of which %v were counted; want %v", name, err, took, counted, c.want)
			}
		})
	}
}

func TestIndexThatCatchesUpEndsTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, caughtUp := fullQueue(probe.Table{}), time.After(time.Hour)
		var waited time.Duration
		err := w.waitOrQueue(t.Context(), time.Second, &waited, func(ctx context.Context) error {
			select {
			case <-caughtUp:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
		if err != nil || waited != time.Hour || !w.scans {
			t.Errorf("%v after %v; it would queue again: %v", err, waited, w.scans)
		}
	})
}
