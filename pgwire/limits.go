package pgwire

import (
	"errors"
	"slices"
	"time"
)

// What one session may make the relay hold.
const (
	// maxInFlight is the number of requests at which the client's next has to wait for replies.
	maxInFlight = 1 << 14
	// keptQueue is the room for requests that an idle session keeps.
	keptQueue = 64
	// maxClaimedBytes bounds the weight of the client's prepared statements that are claimed. Further ones are relayed.
	maxClaimedBytes = 64 << 20
	// Past maxPortals or maxPortalBytes no further result is held.
	maxPortals, maxPortalBytes = 256, 64 << 20
)

var errEndlessSyncs = errors.New("a COPY has too many Sync messages amid its data")

func (s *Statement) weight() int {
	const upkeep = 4 << 10
	return upkeep + s.size
}

func (p *pipeline) mayClaim() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.claimedBytes < maxClaimedBytes
}

// backlog returns how many requests are in flight, and whether they are Syncs that a COPY ignores.
func (p *pipeline) backlog() (n int, ignored bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	queue := p.queue[p.head:]
	return len(queue), p.copy.running == msgCopyIn && !slices.ContainsFunc(queue[min(1, len(queue)):], func(r request) bool { return r.kind != msgSync })
}

// awaitRoom waits until Postgres has answered half of the requests in flight. It holds back far fewer replies than that.
func (s *session) awaitRoom() error {
	if err := s.requests.flush(); err != nil {
		return err
	}
	for {
		switch n, ignored := s.pipeline.backlog(); {
		case n <= maxInFlight/2:
			return nil
		case ignored && !s.copy.ended:
			return errEndlessSyncs
		}
		select {
		case <-s.pipeline.room:
		case <-time.After(time.Second):
		case <-s.serverGone:
			return errServerGone
		}
	}
}

func (p *portals) full(state sessionState) bool {
	p.expire(state)
	size := 0
	for _, result := range p.held {
		size += len(result.unsent)
	}
	return len(p.held) >= maxPortals || size >= maxPortalBytes
}
