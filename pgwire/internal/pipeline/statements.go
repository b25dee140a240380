package pipeline

import "github.com/pgsindi/pgsindi/pgwire/internal/frame"

// maxClaimedBytes bounds the total weight of a session's claimed prepared statements.
const maxClaimedBytes = 64 << 20

// A Statement is a prepared statement of the client's that has been claimed.
// Forgetting one is safe: its executions are then relayed like any other's.
type Statement struct {
	Claim any // what Relay.Claim returned for it
	Size  int // of its text
	// DependsOnSettings says that its text means something else under another client_encoding or standard_conforming_strings.
	DependsOnSettings bool
}

// weight estimates the memory that the statement takes.
func (s *Statement) weight() int {
	const overhead = 4 << 10
	return overhead + s.Size
}

// MayClaim reports whether the session has room for another claimed prepared statement.
func (p *Pipeline) MayClaim() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.claimedBytes < maxClaimedBytes
}

// Lookup returns the claimed statement with the given name, or nil. uncertain
// reports that a Parse in flight may still give the name to a claimed statement.
func (p *Pipeline) Lookup(name []byte) (statement *Statement, uncertain bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.statements[string(frame.TruncateName(name))], p.pendingClaims > 0
}

// PendingParse returns the claimed statement with the given name if its Parse is
// the only request in flight, and otherwise nil. It also returns the session's state.
func (p *Pipeline) PendingParse(name []byte) (*Statement, State) {
	p.mu.Lock()
	defer p.mu.Unlock()
	inFlight := p.queue[p.head:]
	if len(inFlight) == 1 && inFlight[0].Name == string(frame.TruncateName(name)) && p.state.Transaction != TxFailed {
		return inFlight[0].Statement, p.state
	}
	return nil, p.state
}

// setName records the statement that a name now stands for. nil means none, or one that is not claimed.
func (p *Pipeline) setName(name string, statement *Statement) {
	if old := p.statements[name]; old != nil {
		p.claimedBytes -= old.weight()
		delete(p.statements, name)
	}
	if statement != nil {
		p.claimedBytes += statement.weight()
		p.statements[name] = statement
	}
}

func (p *Pipeline) forgetIf(gone func(name string, s *Statement) bool) {
	for name, s := range p.statements {
		if gone(name, s) {
			p.setName(name, nil)
		}
	}
}

func (p *Pipeline) forgetNamed() {
	p.forgetIf(func(name string, _ *Statement) bool { return name != "" })
	p.deallocated = false
}
