// Package task runs the replica's background work, so that it can be canceled, waited for and
// retried, and so that a panic ends one index or stream and not the proxy.
// It knows nothing of what the work is.
package task

import (
	"context"
	"fmt"
	"time"
)

// A Task is a function that runs in a goroutine of its own.
type Task struct {
	Started time.Time
	Cancel  context.CancelFunc
	Done    chan struct{} // closed when the function has returned
	Err     error         // the function's result; set before Done is closed
}

// Start calls run in the background. Its context ends with ctx, with Cancel, or when it returns.
func Start(ctx context.Context, run func(context.Context) error) *Task {
	t := &Task{Started: time.Now(), Done: make(chan struct{})}
	ctx, t.Cancel = context.WithCancel(ctx)
	go func() {
		defer close(t.Done)
		defer t.Cancel()
		t.Err = CatchPanic(func() error { return run(ctx) })
	}()
	return t
}

// Stop cancels the task and waits until it has returned.
func (t *Task) Stop() {
	t.Cancel()
	<-t.Done
}

// CatchPanic calls run, and turns a panic into an error.
func CatchPanic(run func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("internal error: %v", p)
		}
	}()
	return run()
}

// Sleep waits for d. If ctx ends first, it returns the context's error.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}

// Backoff returns the pause after a number of consecutive failures. The pause doubles with each failure, from first up to most.
func Backoff(failures int, first, most time.Duration) time.Duration {
	return min(first<<min(failures-1, 16), most)
}
