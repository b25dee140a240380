package pipeline

import (
	"slices"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
)

// A Phase says how far the shutdown of a session has come. It never goes back.
type Phase int

// The phases, in their order. From Ended on, Push refuses requests.
const (
	Serving    Phase = iota
	Stopping         // the session ends as soon as it is idle
	Ended            // it has ended while it was idle
	Terminated       // it has been ended in the middle of its work
)

// Advance moves the session to the given phase, if that is a later one, and on to
// Ended if it is shutting down and idle. It reports whether this call ended the session.
func (p *Pipeline) Advance(next Phase) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.phase >= Ended || max(p.phase, next) == Serving {
		return false
	}
	// A Sync that a COPY has ignored stays in the queue, and does not count.
	pending := slices.ContainsFunc(p.queue[p.head:], func(r Request) bool { return r.Type != frame.Sync || !p.copy.onlySyncs })
	idle := !pending && !p.skipping && !p.answering && p.state.Transaction == TxIdle
	// A login has no work to lose, and a replication stream would never be idle.
	if p.phase = max(p.phase, next); idle || !p.state.LoggedIn || p.copy.running == frame.CopyBothResponse {
		p.phase = Ended
	}
	return p.phase >= Ended
}

// Phase returns the session's phase.
func (p *Pipeline) Phase() Phase {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.phase
}

// SetAnswering records whether the relay is answering a claimed statement. That
// may take several transactions, and the session is not idle between them.
func (p *Pipeline) SetAnswering(answering bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.answering = answering
}
