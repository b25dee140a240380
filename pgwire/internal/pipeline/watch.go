package pipeline

import (
	"slices"
	"time"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
)

// stallInterval is how often OnIdle checks whether the session is waiting for its client.
const stallInterval = 100 * time.Millisecond

// A Watch follows one execution of a claimed statement until Postgres has run it,
// or the session has ended. Its callbacks run once each, with the pipeline locked.
// One that is added after the watch has ended runs at once.
type Watch struct {
	p               *Pipeline
	onIdle, onEnd   []func()
	timer           *time.Timer
	timedOut, ended bool
}

// NewWatch starts a watch. No statement may be in flight.
func (p *Pipeline) NewWatch() *Watch {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.watch = &Watch{p: p, ended: p.closed}
	return p.watch
}

// EndUnusedWatch ends the watch if it is still waiting for a request to run its statement.
func (p *Pipeline) EndUnusedWatch() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.watchNext {
		p.watch.end()
	}
}

// Close ends the watch and any later one. Call it when no more replies can arrive.
func (p *Pipeline) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed = true; p.watch != nil {
		p.watch.end()
	}
}

// TimedOut reports whether the running statement has been canceled by its timeout.
func (p *Pipeline) TimedOut() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.watch != nil && p.watch.timedOut && !p.watch.ended
}

// EndWithNext ends the watch when the next Execute, Query, FunctionCall or Sync
// whose replies go to the client has been answered or skipped.
func (w *Watch) EndWithNext() {
	w.p.mu.Lock()
	defer w.p.mu.Unlock()
	w.p.watchNext = !w.ended
}

// End ends the watch now.
func (w *Watch) End() {
	w.p.mu.Lock()
	defer w.p.mu.Unlock()
	w.end()
}

func (w *Watch) end() {
	if w.ended {
		return
	}
	w.ended, w.p.watchNext = true, false
	if w.timer != nil {
		w.timer.Stop()
	}
	w.idle()
	runAll(&w.onEnd)
}

func (w *Watch) idle() { runAll(&w.onIdle) }

func runAll(callbacks *[]func()) {
	pending := *callbacks
	*callbacks = nil
	for _, callback := range pending {
		callback()
	}
}

func (w *Watch) add(callbacks *[]func(), callback func()) {
	w.p.mu.Lock()
	defer w.p.mu.Unlock()
	if *callbacks = append(*callbacks, callback); w.ended {
		runAll(callbacks)
	}
}

// OnEnd calls done when the watch ends.
func (w *Watch) OnEnd(done func()) { w.add(&w.onEnd, done) }

// OnIdle calls done at the statement's first row, when the watch ends, or when the
// client has stalled, whichever is first. The client has stalled if two checks in a
// row find that it has not sent the statement's Execute, or that writeBlocked is true.
func (w *Watch) OnIdle(done func(), writeBlocked func() bool) {
	w.add(&w.onIdle, done)
	go func() {
		for waited, finished := false, false; !finished; {
			time.Sleep(stallInterval)
			w.p.mu.Lock()
			waiting := writeBlocked() || w.p.watchNext
			if waiting && waited {
				w.idle()
			}
			waited, finished = waiting, len(w.onIdle) == 0
			w.p.mu.Unlock()
		}
	}()
}

// SetTimeout calls expire after d, unless the watch has ended by then. If Postgres
// is working on the statement, it then calls cancel, which must send a CancelRequest.
// Only the first SetTimeout has an effect.
func (w *Watch) SetTimeout(d time.Duration, expire, cancel func()) {
	w.p.mu.Lock()
	defer w.p.mu.Unlock()
	if w.timer != nil || w.ended {
		return
	}
	w.timer = time.AfterFunc(d, func() {
		expire()
		if resume := w.blockRequests(); resume != nil {
			defer resume()
			cancel()
		}
	})
}

// blockRequests makes Push wait until resume is called, so that a CancelRequest
// cannot hit a later statement. It returns nil if there is nothing to cancel, or
// if a later statement has already been sent.
func (w *Watch) blockRequests() (resume func()) {
	p := w.p
	p.mu.Lock()
	defer p.mu.Unlock()
	inFlight := p.queue[p.head:]
	if w.ended || len(inFlight) == 0 || p.canceling != nil {
		return nil
	}
	at := slices.IndexFunc(inFlight, func(r Request) bool { return r.watch == w })
	if at >= 0 && slices.ContainsFunc(inFlight[at+1:], func(r Request) bool { return r.Type != frame.Sync && r.Type != frame.Close }) {
		return nil
	}
	p.canceling, w.timedOut = make(chan struct{}), true
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		close(p.canceling)
		p.canceling = nil
	}
}
