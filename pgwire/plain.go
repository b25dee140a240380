package pgwire

import (
	"runtime"
	"slices"
	"sync/atomic"
)

const (
	// lendAfter is the number of reads after which a pump is lent to a loop. It spreads the cost of a loan that ends at once.
	lendAfter = 128
	// maxPlainText is the size of the largest Query or Parse that a loop has Claim look at, while its other pumps wait.
	maxPlainText = 1 << 10
)

// A lending decides when a session's pumps run in a loop: while it only relays
// plain messages, which are small, whole, and can be passed without a wait.
type lending struct {
	loop         *loop // nil if there is none
	requestsLent atomic.Bool

	replyReads   int    // owned by the reply pump
	requestReads int    // owned by the request pump, as is the next
	calls        uint64 // the relay's, when requestReads was 0
}

// nextLoop deals out the loops in turn. There is one for every two processors, since each keeps one while it has work.
func (r *Relay) nextLoop() *loop {
	r.makeLoops.Do(func() { r.loops = make([]loop, runtime.GOMAXPROCS(0)/2) })
	if len(r.loops) == 0 {
		return nil
	}
	return &r.loops[r.loopsDealt.Add(1)%uint64(len(r.loops))]
}

// lendRequests comes before each request. It returns when there is one that the goroutine has to pass.
func (s *session) lendRequests() error {
	l := &s.lending
	if l.loop == nil || !s.requests.drained() {
		return nil
	}
	if calls := s.relay.calls.Load(); calls != l.calls {
		l.calls, l.requestReads = calls, 0
	}
	if l.requestReads++; l.requestReads < lendAfter {
		return nil
	}
	// No plain request changes any of this.
	if l.requestReads = 0; s.database == "" || s.ranAhead || s.copy.ended || len(s.portals.held) > 0 || !s.pipeline.onlyRelays() {
		return nil
	}
	if err := s.requests.flush(); err != nil {
		return err
	}
	l.requestsLent.Store(true)
	defer l.requestsLent.Store(false)
	return l.loop.run(s.requests, func() (bool, error) {
		// A search in any session wants the loop's processor.
		if s.relay.calls.Load() != l.calls || !s.isPlainRequest() {
			return false, nil
		}
		return true, s.takeRequest(s.ctx)
	})
}

func (s *session) isPlainRequest() bool {
	p := s.requests
	body, err := p.body()
	if err != nil || s.inFlight+1 >= maxInFlight {
		return false
	}
	first, rest := cutString(body)
	second, _ := cutString(rest)
	switch p.kind {
	case msgQuery:
		return p.size <= maxPlainText && s.relay.Claim(s.database, &s.memo, first) == nil
	case msgParse:
		return p.size <= maxPlainText && s.relay.Claim(s.database, &s.memo, second) == nil
	case msgBind:
		statement, uncertain := s.pipeline.lookup(second)
		return statement == nil && !uncertain
	case msgDescribe, msgExecute, msgClose, msgSync, msgFlush:
		return true
	}
	return false
}

// lendReplies comes before each reply. While the request pump is lent, no request of ours is in flight, so replies are only relayed.
func (s *session) lendReplies() error {
	l := &s.lending
	if !s.replies.drained() || s.replies.corked {
		return nil
	}
	if l.replyReads++; l.replyReads < lendAfter || !l.requestsLent.Load() || s.asides.waiting() {
		return nil
	}
	l.replyReads = 0
	if err := s.replies.flush(); err != nil {
		return err
	}
	return l.loop.run(s.replies, func() (bool, error) {
		if !l.requestsLent.Load() || s.replies.kind == msgCopyData {
			return false, nil
		}
		return true, s.takeReply()
	})
}

// onlyRelays reports whether the client is logged in, and every request in flight is its own.
func (p *pipeline) onlyRelays() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.state.loggedIn && !slices.ContainsFunc(p.queue[p.head:], func(r request) bool {
		return r.exchange != nil || r.instead != nil || r.failure != nil || r.inScript
	})
}
