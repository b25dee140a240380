package pgwire

import (
	"context"
	"errors"
	"slices"
	"time"
)

// partingTime is how long a last message may take.
const partingTime = time.Second

var (
	errShutdown = &Error{Code: "57P01", Message: "terminating connection because pgsindi is shutting down"}
	errEnded    = errors.New("the session takes no more requests")
)

// A phase is how near a session is to its end.
type phase int

const (
	serving   phase = iota
	finishing       // it ends when it is next idle
	ended           // it was idle
	cutOff          // it was not
)

// finish moves the session to a later phase, and reports whether that has ended it.
func (p *pipeline) finish(next phase) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.phase >= ended || max(p.phase, next) == serving {
		return false
	}
	// A Sync that a COPY has ignored stays in the queue.
	pending := slices.ContainsFunc(p.queue[p.head:], func(r request) bool { return r.kind != msgSync || !p.copy.onlySyncs })
	quiet := !pending && !p.skipping && !p.busy && p.state.transaction == txIdle
	if p.phase = max(p.phase, next); quiet || !p.state.loggedIn || p.copy.running == msgCopyBoth {
		p.phase = ended
	}
	return p.phase >= ended
}

func (p *pipeline) reached() phase {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.phase
}

// finish moves the session to a later phase. If that ends it, the reply pump is woken to tell the client.
func (s *session) finish(next phase) {
	if s.pipeline.finish(next) {
		_ = s.server.SetDeadline(time.Now())
	}
}

// cutOff ends the session, also if its client does not read.
func (s *session) cutOff() {
	s.finish(cutOff)
	_ = s.client.SetWriteDeadline(time.Now().Add(partingTime))
}

func (s *session) setBusy(busy bool) {
	s.pipeline.mu.Lock()
	defer s.pipeline.mu.Unlock()
	s.busy, s.pipeline.busy = busy, busy
}

// part tells the client of a shutdown, and stops a statement that would otherwise run on without it.
func (s *session) part(betweenMessages bool) {
	reached := s.pipeline.reached()
	if reached >= ended && betweenMessages && s.replies.write(errShutdown.encode("FATAL")) == nil {
		_ = s.replies.flush()
	}
	if reached == cutOff {
		ctx, cancel := context.WithTimeout(context.Background(), partingTime)
		defer cancel()
		_ = s.interrupt(ctx)
	}
}
