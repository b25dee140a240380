package pgwire

import (
	"bytes"
	"sync"
)

// A request is a message sent upstream whose reply is still due.
type request struct {
	kind byte

	// For Parse, and for Close of a statement: what the name stands for once the request succeeds.
	names     bool
	name      string
	statement *Statement

	// If set, the replies go to it and not to the client.
	exchange *exchange
	last     bool // of its exchange
	// If set, what it returns is sent in place of a successful reply.
	instead func() []byte
	// If set, it is sent in place of an error.
	failure []byte
	// If set, the request runs the watched statement.
	watch *watch
	// The kinds of reply that the client does not get.
	mutes string
	scriptPlace
}

// endsWithReady reports whether the request is answered up to a ReadyForQuery, also after an error.
func (r *request) endsWithReady() bool {
	return r.kind == msgSync || r.kind == msgQuery || r.kind == msgFunctionCall
}

// expects reports whether a reply can belong to the request, and if it is the last one.
func (r *request) expects(reply byte) (belongs, final bool) {
	switch reply {
	case msgParseComplete:
		return r.kind == msgParse, true
	case msgBindComplete:
		return r.kind == msgBind, true
	case msgCloseComplete:
		return r.kind == msgClose, true
	case msgParameterDescription:
		return r.kind == msgDescribe, false
	case msgRowDescription, msgNoData:
		return r.kind == msgDescribe || r.kind == msgQuery, r.kind == msgDescribe
	case msgCommandComplete, msgEmptyQuery, msgPortalSuspended:
		return r.kind == msgExecute || r.kind == msgQuery, r.kind == msgExecute
	case msgDataRow, msgCopyIn, msgCopyOut, msgCopyBoth, msgCopyData, msgCopyDone:
		return r.kind == msgExecute || r.kind == msgQuery, false
	case msgFunctionResult:
		return r.kind == msgFunctionCall, false
	case msgReady:
		return r.endsWithReady(), true
	}
	return true, false
}

// A transaction state says how a failed statement of ours can be undone.
type transaction int

const (
	txIdle    transaction = iota // nothing of the client's to lose: end the transaction
	txBlock                      // inside BEGIN: roll back to a savepoint
	txExposed                    // amid a pipeline's implicit transaction: it cannot be undone
	txFailed                     // aborted already
)

// A pipeline is what the two pumps share: the requests in flight, and the
// state of the session as of the last reply.
type pipeline struct {
	mu       sync.Mutex
	queue    []request
	head     int
	skipping bool        // Postgres ignores every request until the next Sync
	place    scriptPlace // of the requests to come
	watch    *watch      // for the next of them that runs a statement for the client, or ends its chance

	canceling chan struct{} // not nil while a cancel request for a timeout is under way
	timedOut  *watch        // the statement that the last such request was for

	statements    map[string]*Statement // the claimed ones that Postgres holds
	pendingClaims int                   // claimed Parse requests in the queue
	deallocated   bool                  // SQL has freed some name, which PREPARE may take

	claimedBytes int // by the weights of those statements

	copy     copyState
	busy     bool // as the session is
	phase    phase
	room     chan struct{} // has an element if a long queue has become shorter
	state    sessionState
	loggedIn chan struct{} // closed by the first ReadyForQuery
}

type sessionState struct {
	loggedIn    bool
	transaction transaction
	// Counters that tell the request pump when its portals and its prepared statements are gone.
	transactionsEnded, deallocations int
	// errors counts those that the client has had.
	errors int
	// The client's text is not UTF-8; its strings take backslash escapes.
	otherEncoding, otherStrings bool
}

func newPipeline() *pipeline {
	return &pipeline{statements: map[string]*Statement{}, loggedIn: make(chan struct{}), room: make(chan struct{}, 1)}
}

// push notes requests that are about to be sent, and returns how many are in flight.
func (p *pipeline) push(requests ...request) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if canceling := p.canceling; canceling != nil {
		p.mu.Unlock()
		<-canceling
		p.mu.Lock()
	}
	if p.phase >= ended {
		return 0, errEnded
	}
	for _, r := range requests {
		if p.skipping && r.kind != msgSync {
			r.abandon()
			continue
		}
		p.skipping, r.scriptPlace = false, p.place
		p.copy.sent(r.kind)
		if r.statement != nil {
			p.pendingClaims++
		}
		if r.exchange == nil && r.instead == nil && (r.kind == msgExecute || r.endsWithReady()) {
			r.watch, p.watch = p.watch, nil
		}
		p.queue = append(p.queue, r)
	}
	return len(p.queue) - p.head, nil
}

func (p *pipeline) enter(place scriptPlace) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.place = place
}

func (p *pipeline) countError() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.state.errors++
}

func (r *request) abandon() {
	if r.last {
		r.exchange.finish(errSkipped)
	}
}

func (p *pipeline) pop() request {
	r := p.queue[p.head]
	p.queue[p.head] = request{}
	p.head++
	if 2*p.head >= len(p.queue) {
		kept := copy(p.queue, p.queue[p.head:])
		clear(p.queue[kept:])
		if p.queue, p.head = p.queue[:kept], 0; kept == 0 && cap(p.queue) > keptQueue {
			p.queue = nil
		}
	}
	if len(p.queue)-p.head == maxInFlight/2 {
		select {
		case p.room <- struct{}{}:
		default:
		}
	}
	if r.statement != nil {
		p.pendingClaims--
	}
	r.watch.end()
	return r
}

// match returns the request that a reply other than an error belongs to, and
// ticks it off if the reply is its last. body is needed only of
// CommandComplete and ReadyForQuery.
func (p *pipeline) match(reply byte, body []byte) (r request, final bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.observe(reply, body)
	for p.head < len(p.queue) {
		belongs, final := p.queue[p.head].expects(reply)
		switch {
		case belongs && final:
			r = p.pop()
			p.rename(r)
			return r, true
		case belongs:
			if reply == msgDataRow {
				p.queue[p.head].watch.idle()
			}
			return p.queue[p.head], false
		}
		// Postgres ignores a Sync during COPY. If it has passed over
		// anything else, we no longer know what the names stand for.
		passed := p.pop()
		passed.abandon()
		if !passed.endsWithReady() {
			p.forgetIf(func(string, *Statement) bool { return true })
		}
	}
	return request{}, false
}

// fail returns the request that an error belongs to, and those that Postgres now skips.
func (p *pipeline) fail() (failed request, skipped []request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.copy.fail(); p.head == len(p.queue) {
		return request{}, nil
	}
	if p.queue[p.head].endsWithReady() {
		return p.queue[p.head], nil
	}
	failed = p.queue[p.head]
	for p.head < len(p.queue) && p.queue[p.head].kind != msgSync {
		skipped = append(skipped, p.pop())
	}
	p.skipping = p.head == len(p.queue)
	return failed, skipped
}

func (p *pipeline) rename(r request) {
	if !r.names {
		return
	}
	if old := p.statements[r.name]; old != nil {
		p.claimedBytes -= old.weight()
		delete(p.statements, r.name)
	}
	if r.statement != nil {
		p.claimedBytes += r.statement.weight()
		p.statements[r.name] = r.statement
	}
}

func (p *pipeline) forgetIf(gone func(name string, s *Statement) bool) {
	for name, s := range p.statements {
		if gone(name, s) {
			p.rename(request{names: true, name: name})
		}
	}
}

func (p *pipeline) observe(reply byte, body []byte) {
	switch reply {
	case msgCopyIn, msgCopyBoth:
		p.copy.begin(reply)
	case msgBindComplete:
		if p.state.transaction == txIdle {
			p.state.transaction = txExposed
		}
	case msgCommandComplete:
		tag, _ := cutString(body)
		p.copy.complete()
		p.observeCommand(tag)
	case msgReady:
		if !p.state.loggedIn {
			p.state.loggedIn = true
			close(p.loggedIn)
		}
		switch {
		case bytes.Equal(body, []byte{'I'}):
			p.state.transaction = txIdle
			p.state.transactionsEnded++
		case bytes.Equal(body, []byte{'T'}):
			p.state.transaction = txBlock
		default:
			p.state.transaction = txFailed
		}
	}
}

func (p *pipeline) observeCommand(tag []byte) {
	switch string(tag) {
	case "BEGIN", "START TRANSACTION":
		p.state.transaction = txBlock
	case "COMMIT", "PREPARE TRANSACTION":
		p.state.transactionsEnded++
		fallthrough
	case "ROLLBACK":
		// AND CHAIN and TO SAVEPOINT have the same tags, and leave a block open.
		p.state.transaction = txExposed
	case "DISCARD ALL", "DEALLOCATE ALL":
		p.forgetNamed()
		p.state.deallocations++
	case "DEALLOCATE":
		p.deallocated = true
		p.state.deallocations++
	case "PREPARE":
		if p.deallocated {
			p.forgetNamed()
		}
	}
}

func (p *pipeline) forgetNamed() {
	p.forgetIf(func(name string, _ *Statement) bool { return name != "" })
	p.deallocated = false
}

// snapshot returns the session's state, and whether no request is in flight.
// Only then is the state the one that the next request will meet.
func (p *pipeline) snapshot() (state sessionState, settled bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.state, p.head == len(p.queue) && !p.skipping
}

// lookup returns the claimed statement of a name. If uncertain, a request in
// flight may yet give the name one.
func (p *pipeline) lookup(name []byte) (statement *Statement, uncertain bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.statements[string(significant(name))], p.pendingClaims > 0
}

// parsing returns the claimed statement of a name if its Parse is the only request in flight, and the state that it meets.
func (p *pipeline) parsing(name []byte) (*Statement, sessionState) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if flying := p.queue[p.head:]; len(flying) == 1 && flying[0].name == string(significant(name)) && p.state.transaction != txFailed {
		return flying[0].statement, p.state
	}
	return nil, p.state
}

// report takes a ParameterStatus. Two settings decide how a statement's text
// reads, so a claim made before one changed may have misread it.
func (p *pipeline) report(setting, value string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch setting {
	case "client_encoding":
		p.state.otherEncoding = value != "UTF8"
	case "standard_conforming_strings":
		p.state.otherStrings = value != "on"
	default:
		return
	}
	p.forgetIf(func(_ string, s *Statement) bool { return s.fragile })
}
