package pgwire

import (
	"context"
	"slices"
	"sync"
	"time"
)

// stallInterval is how often OnIdle looks at whether a session is waiting for its client.
const stallInterval = 100 * time.Millisecond

// errTimedOut has the words of Postgres's own error for statement_timeout.
var errTimedOut = &Error{Code: queryCanceled, Message: "canceling statement due to statement timeout"}

// A watch follows a claimed statement from the start of its Call until
// Postgres has run it. That is after Answer has returned, if the statement is
// relayed or substituted. The pipeline's mutex guards the fields.
type watch struct {
	cancel   context.CancelCauseFunc // ends the context of Answer
	deadline *time.Timer
	onIdle   []func() // called at the first row, or else at the end
	onEnd    []func()
	ended    bool
}

func (w *watch) idle() {
	if w == nil {
		return
	}
	for _, done := range w.onIdle {
		done()
	}
	w.onIdle = nil
}

func (w *watch) end() {
	if w == nil || w.ended {
		return
	}
	w.ended = true
	if w.deadline != nil {
		w.deadline.Stop()
	}
	w.idle()
	for _, done := range w.onEnd {
		done()
	}
}

// Afterwards has done called once, when Postgres has run the statement or will
// not run it any more. done must not block.
func (c *Call) Afterwards(done func()) { c.addHook(&c.watch.onEnd, done) }

// OnIdle has done called once, as soon as the statement no longer keeps
// Postgres busy with finding its rows: the first row has arrived, the statement
// has ended, or the client has stopped reading or sending. done must not block.
func (c *Call) OnIdle(done func()) {
	s, w := c.session, c.watch
	c.addHook(&w.onIdle, done)
	go func() {
		// A session counts as stalled if it is found waiting twice in a row.
		for waited := false; s.ctx.Err() == nil; {
			time.Sleep(stallInterval)
			s.pipeline.mu.Lock()
			waits := s.replies.writing.Load() || s.pipeline.watch == w
			if waits && waited {
				w.idle()
			}
			finished := len(w.onIdle) == 0
			s.pipeline.mu.Unlock()
			if waited = waits; finished {
				return
			}
		}
	}()
}

// addHook adds done to one of the watch's lists. The end of the session calls it too.
func (c *Call) addHook(hooks *[]func(), done func()) {
	done = sync.OnceFunc(done)
	unhook := context.AfterFunc(c.session.ctx, done)
	c.session.pipeline.mu.Lock()
	defer c.session.pipeline.mu.Unlock()
	*hooks = append(*hooks, func() {
		unhook()
		done()
	})
}

// SetTimeout fails the statement as statement_timeout does, unless it has ended
// when d has passed since the call began. Postgres's own timer is not enough,
// because it starts anew for each query of a call. Only the first SetTimeout counts.
func (c *Call) SetTimeout(d time.Duration) {
	s, w := c.session, c.watch
	s.pipeline.mu.Lock()
	defer s.pipeline.mu.Unlock()
	if w.deadline != nil {
		return
	}
	w.deadline = time.AfterFunc(d-time.Since(c.began), func() {
		w.cancel(errTimedOut)
		if release := s.pipeline.holdForCancel(w); release != nil {
			defer release()
			// If the request fails, Postgres's own timer still ends the query.
			_ = s.cancelUpstream(s.ctx)
		}
	})
}

// holdForCancel keeps further requests back until release is called, so that a
// cancel request can hit only the watched statement. It returns nil if there
// is nothing to cancel, or if Postgres has a later statement already.
func (p *pipeline) holdForCancel(w *watch) (release func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	inFlight := p.queue[p.head:]
	if w.ended || len(inFlight) == 0 || p.canceling != nil {
		return nil
	}
	at := slices.IndexFunc(inFlight, func(r request) bool { return r.watch == w })
	if at >= 0 && slices.ContainsFunc(inFlight[at+1:], func(r request) bool { return r.kind != msgSync && r.kind != msgClose }) {
		return nil
	}
	canceling := make(chan struct{})
	p.canceling, p.timedOut = canceling, w
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.canceling = nil
		close(canceling)
	}
}

// hasTimedOut reports whether the running statement was sent a cancel request by SetTimeout.
func (p *pipeline) hasTimedOut() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.timedOut != nil && !p.timedOut.ended
}

// watchNext attaches w to the next request that runs a statement for the
// client, or that ends its chance to run. It ends a watch that has had no such request.
func (p *pipeline) watchNext(w *watch) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.watch.end()
	p.watch = w
}

func (p *pipeline) endWatch(w *watch) {
	p.mu.Lock()
	defer p.mu.Unlock()
	w.end()
}
