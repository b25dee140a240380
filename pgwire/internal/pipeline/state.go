package pipeline

import "github.com/pgsindi/pgsindi/pgwire/internal/frame"

// A Transaction is the status of a session's transaction. It decides how the
// relay can undo a statement of its own that fails.
type Transaction int

// The statuses of a transaction.
const (
	TxIdle     Transaction = iota // the client has no work to lose, so end the transaction
	TxBlock                       // inside BEGIN, so roll back to a savepoint
	TxImplicit                    // in the implicit transaction of a pipeline, where nothing can be undone
	TxFailed                      // already aborted
)

// State is what the replies so far say about the session.
type State struct {
	LoggedIn    bool
	Transaction Transaction
	// When TransactionsEnded grows, the session's portals are gone. When
	// Deallocations grows, some of its prepared statements may be.
	TransactionsEnded, Deallocations int
	// Errors counts the errors that the client has received.
	Errors int
	// OtherEncoding is set unless client_encoding is UTF8, and BackslashEscapes unless standard_conforming_strings is on.
	OtherEncoding, BackslashEscapes bool
}

// State returns the session's state. current reports that the next request will
// meet that state: no request is in flight, and Postgres is not skipping to a Sync.
func (p *Pipeline) State() (state State, current bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.state, p.head == len(p.queue) && !p.skipping
}

// CountError records that the client has received an error.
func (p *Pipeline) CountError() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.state.Errors++
}

// ObserveSetting records a ParameterStatus. If the setting affects how SQL text is
// read, the statements that depend on it stop being claimed: they may have been misread.
func (p *Pipeline) ObserveSetting(name, value string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch name {
	case "client_encoding":
		p.state.OtherEncoding = value != "UTF8"
	case "standard_conforming_strings":
		p.state.BackslashEscapes = value != "on"
	default:
		return
	}
	p.forgetIf(func(_ string, s *Statement) bool { return s.DependsOnSettings })
}

func (p *Pipeline) observe(reply byte, body []byte) {
	switch reply {
	case frame.CopyInResponse, frame.CopyBothResponse:
		p.copy.begin(reply)
	case frame.BindComplete:
		if p.state.Transaction == TxIdle {
			p.state.Transaction = TxImplicit
		}
	case frame.CommandComplete:
		tag, _ := frame.CutString(body)
		p.copy.complete()
		p.observeCommand(tag)
	case frame.ReadyForQuery:
		if !p.state.LoggedIn {
			p.state.LoggedIn = true
			close(p.LoggedIn)
		}
		switch string(body) {
		case "I":
			p.state.Transaction = TxIdle
			p.state.TransactionsEnded++
		case "T":
			p.state.Transaction = TxBlock
		default:
			p.state.Transaction = TxFailed
		}
	}
}

func (p *Pipeline) observeCommand(tag []byte) {
	switch string(tag) {
	case "BEGIN", "START TRANSACTION":
		p.state.Transaction = TxBlock
	case "COMMIT", "PREPARE TRANSACTION":
		p.state.TransactionsEnded++
		fallthrough
	case "ROLLBACK":
		// AND CHAIN and TO SAVEPOINT have the same tags but leave a block open.
		// Until ReadyForQuery tells, assume the status that allows the least.
		p.state.Transaction = TxImplicit
	case "DISCARD ALL", "DEALLOCATE ALL":
		p.forgetNamed()
		p.state.Deallocations++
	case "DEALLOCATE":
		p.deallocated = true
		p.state.Deallocations++
	case "PREPARE":
		if p.deallocated {
			p.forgetNamed()
		}
	}
}
