package pipeline

import "github.com/pgsindi/pgsindi/pgwire/internal/frame"

// A Request is a message that was sent to Postgres and is not fully answered yet.
// If only its Type is set, its replies are relayed unchanged.
type Request struct {
	Type byte

	// SetsName says that once the request succeeds, the prepared statement Name is
	// Statement, or is not a claimed one if that is nil. It is set for Parse, for
	// Close of a statement, and for Query, which destroys the unnamed statement.
	SetsName  bool
	Name      string
	Statement *Statement

	// Exchange, if set, receives the replies in place of the client.
	Exchange *Exchange
	Last     bool // it is the last request of its Exchange
	// Replace, if set, returns what the client gets in place of the final reply, unless that is an error.
	Replace func() []byte
	// ReplaceError, if set, is what the client gets in place of an error.
	ReplaceError []byte
	// Suppress lists the types of reply that the client does not get.
	Suppress string
	ScriptPosition

	watch *Watch // set if the request runs the watched statement
}

// A ScriptPosition marks the requests for one piece of a Query message that is run piece by piece.
type ScriptPosition struct {
	InScript bool
	Offset   int // the number of characters before the piece
}

// endsWithReady reports whether the request's last reply is ReadyForQuery, even after an error.
func (r *Request) endsWithReady() bool {
	return r.Type == frame.Sync || r.Type == frame.Query || r.Type == frame.FunctionCall
}

// expects reports whether a reply can belong to the request, and whether it would be the last.
func (r *Request) expects(reply byte) (belongs, final bool) {
	switch reply {
	case frame.ParseComplete:
		return r.Type == frame.Parse, true
	case frame.BindComplete:
		return r.Type == frame.Bind, true
	case frame.CloseComplete:
		return r.Type == frame.Close, true
	case frame.ParameterDescription:
		return r.Type == frame.Describe, false
	case frame.RowDescription, frame.NoData:
		return r.Type == frame.Describe || r.Type == frame.Query, r.Type == frame.Describe
	case frame.CommandComplete, frame.EmptyQueryResponse, frame.PortalSuspended:
		return r.Type == frame.Execute || r.Type == frame.Query, r.Type == frame.Execute
	case frame.DataRow, frame.CopyInResponse, frame.CopyOutResponse, frame.CopyBothResponse, frame.CopyData, frame.CopyDone:
		return r.Type == frame.Execute || r.Type == frame.Query, false
	case frame.FunctionCallResponse:
		return r.Type == frame.FunctionCall, false
	case frame.ReadyForQuery:
		return r.endsWithReady(), true
	}
	return true, false
}

// Skip records that Postgres will not answer the request. If it is the last of an Exchange, that is done.
func (r *Request) Skip() {
	if r.Last {
		r.Exchange.Skipped = true
		close(r.Exchange.Done)
	}
}
