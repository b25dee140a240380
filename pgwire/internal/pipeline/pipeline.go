package pipeline

import (
	"errors"
	"slices"
	"sync"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
)

const (
	// MaxInFlight is the number of unanswered requests at which the sender must wait for replies.
	MaxInFlight = 1 << 14
	// idleCapacity is the largest queue that a session keeps allocated while it is idle.
	idleCapacity = 64
)

var errEnded = errors.New("the session takes no more requests")

// A Pipeline holds one session's requests in flight, and its state as of the last reply.
type Pipeline struct {
	// LoggedIn is closed by the first ReadyForQuery.
	LoggedIn chan struct{}
	// Room receives a value when the number of requests in flight falls to half of MaxInFlight.
	Room chan struct{}

	mu       sync.Mutex
	queue    []Request // queue[head:] are in flight
	head     int
	skipping bool           // Postgres has had an error, and ignores every request until the next Sync
	position ScriptPosition // of the requests that are pushed next
	state    State
	copy     copyState

	statements    map[string]*Statement // the claimed statements that are prepared in Postgres
	claimedBytes  int                   // their total weight
	pendingClaims int                   // Parse requests in flight for claimed statements
	deallocated   bool                  // DEALLOCATE has freed an unknown name, which PREPARE may reuse

	watch     *Watch        // the latest; all earlier ones have ended
	watchNext bool          // the watch waits for the request that runs its statement
	canceling chan struct{} // not nil while the watch's CancelRequest is under way
	closed    bool

	answering bool
	phase     Phase
}

// New returns the pipeline of a session whose startup packet has been sent.
func New() *Pipeline {
	return &Pipeline{
		LoggedIn: make(chan struct{}), Room: make(chan struct{}, 1), statements: map[string]*Statement{},
		queue: []Request{{Type: frame.Sync}}, // Like a Sync, the startup packet is answered by ReadyForQuery.
	}
}

// Push records requests that are about to be sent, and returns how many are in
// flight. It waits while a timeout's CancelRequest is under way.
func (p *Pipeline) Push(requests ...Request) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.canceling != nil {
		canceling := p.canceling
		p.mu.Unlock()
		<-canceling
		p.mu.Lock()
	}
	if p.phase >= Ended {
		return 0, errEnded
	}
	for _, r := range requests {
		if p.skipping && r.Type != frame.Sync {
			r.Skip()
			continue
		}
		p.skipping, r.ScriptPosition = false, p.position
		p.copy.sent(r.Type)
		if r.Statement != nil {
			p.pendingClaims++
		}
		if p.watchNext && r.Exchange == nil && r.Replace == nil && (r.Type == frame.Execute || r.endsWithReady()) {
			r.watch, p.watchNext = p.watch, false
		}
		p.queue = append(p.queue, r)
	}
	return len(p.queue) - p.head, nil
}

func (p *Pipeline) pop() Request {
	r := p.queue[p.head]
	p.queue[p.head] = Request{}
	p.head++
	if 2*p.head >= len(p.queue) {
		kept := copy(p.queue, p.queue[p.head:])
		clear(p.queue[kept:])
		if p.queue, p.head = p.queue[:kept], 0; kept == 0 && cap(p.queue) > idleCapacity {
			p.queue = nil
		}
	}
	if len(p.queue)-p.head == MaxInFlight/2 {
		select {
		case p.Room <- struct{}{}:
		default:
		}
	}
	if r.Statement != nil {
		p.pendingClaims--
	}
	if r.watch != nil {
		r.watch.end()
	}
	return r
}

// Match returns the request that a reply other than an error belongs to. If the
// reply is the request's last, the request leaves the queue. body is needed only
// for CommandComplete and ReadyForQuery.
func (p *Pipeline) Match(reply byte, body []byte) (r Request, final bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.observe(reply, body)
	for p.head < len(p.queue) {
		belongs, final := p.queue[p.head].expects(reply)
		switch {
		case belongs && final:
			if r = p.pop(); r.SetsName {
				p.setName(r.Name, r.Statement)
			}
			return r, true
		case belongs:
			if w := p.queue[p.head].watch; w != nil && reply == frame.DataRow {
				w.idle()
			}
			return p.queue[p.head], false
		}
		// Postgres has ignored this request, as it does a Sync during COPY. If it
		// was another kind of request, the prepared statements are no longer known.
		ignored := p.pop()
		ignored.Skip()
		if !ignored.endsWithReady() {
			p.forgetIf(func(string, *Statement) bool { return true })
		}
	}
	return Request{}, false
}

// Fail returns the request that an error belongs to, and the requests that leave
// the queue because of it. The caller must call Skip on each of those.
func (p *Pipeline) Fail() (failed Request, skipped []Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.copy.fail(); p.head == len(p.queue) {
		return Request{}, nil
	}
	if failed = p.queue[p.head]; failed.endsWithReady() {
		return failed, nil
	}
	for p.head < len(p.queue) && p.queue[p.head].Type != frame.Sync {
		skipped = append(skipped, p.pop())
	}
	p.skipping = p.head == len(p.queue)
	return failed, skipped
}

// SetScriptPosition sets the position of the requests that are pushed from now on.
func (p *Pipeline) SetScriptPosition(position ScriptPosition) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.position = position
}

// InScript reports whether the next reply belongs to a piece of a script.
func (p *Pipeline) InScript() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.head < len(p.queue) {
		return p.queue[p.head].InScript
	}
	return p.position.InScript
}

// Backlog returns how many requests are in flight. ignored reports that they are
// a COPY FROM STDIN and Syncs behind it, which Postgres does not answer.
func (p *Pipeline) Backlog() (n int, ignored bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	queue := p.queue[p.head:]
	return len(queue), p.copy.running == frame.CopyInResponse &&
		!slices.ContainsFunc(queue[min(1, len(queue)):], func(r Request) bool { return r.Type != frame.Sync })
}

// CopyOutcome reports whether every Execute has ended, and whether the last one was a COPY that failed while reading its data.
func (p *Pipeline) CopyOutcome() (ended, failed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return !slices.ContainsFunc(p.queue[p.head:], func(r Request) bool { return r.Type == frame.Execute }), p.copy.failed
}

// A copyState describes the last COPY that reads data from the client.
type copyState struct {
	running   byte // CopyInResponse or CopyBothResponse while the COPY runs, and otherwise 0
	failed    bool // it was the last statement to end, and it failed while reading its data
	onlySyncs bool // every request since it began has been a Sync
}

func (c *copyState) begin(reply byte)  { c.running, c.onlySyncs = reply, true }
func (c *copyState) sent(request byte) { c.onlySyncs = c.onlySyncs && request == frame.Sync }
func (c *copyState) complete()         { c.running, c.failed = 0, false }
func (c *copyState) fail()             { c.running, c.failed = 0, c.running == frame.CopyInResponse }
