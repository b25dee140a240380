package pgwire

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

// A Call is one execution of a claimed statement. Answer uses it to run queries in the
// client's session and transaction. Once a query has failed, all later ones fail too.
type Call struct {
	execution
	state    pipeline.State // before the call's first query
	repeated bool           // Answer is being called a second time, after ErrAgain

	parsePending bool               // the client's Parse is still in flight
	begun        bool               // the first Ask has been sent
	described    bool               // its replies have filled in params and the fields after it
	portalOpen   bool               // the call's portal exists in Postgres
	finished     bool               // Finish has ended the transaction
	delivered    bool               // Finish has sent the client its result or its error
	failed       *pipeline.Exchange // the exchange in which a query failed
	broken       error              // the failure of the connection
	work         func()             // from DuringNextQuery
	notices      []byte             // from Notify

	params         []Param
	formats        []int16 // the client's format for each column
	rawDescription []byte  // the body of the statement's RowDescription, if it has one
	description    pgproto3.RowDescription
}

// An execution is the part of a Call that is kept when Answer is called again.
type execution struct {
	session   *session
	statement *Statement
	simple    bool          // the client sent a Query message
	text      string        // the text of that Query
	bind      pgproto3.Bind // the client's Bind, if not simple
	began     time.Time
	cancel    context.CancelCauseFunc // ends the context of Answer
	watch     *pipeline.Watch
}

// A Row holds a value for each column, in text format unless the query says otherwise; nil is NULL.
type Row [][]byte

// Params returns the client's parameters, with the types that Postgres gave
// them. It is valid after the first Ask.
func (c *Call) Params() []Param { return slices.Clip(c.params) }

// Columns returns the number of the statement's columns. It is valid after the first Ask.
func (c *Call) Columns() int { return len(c.description.Fields) }

// InBlock reports whether the session is inside BEGIN.
func (c *Call) InBlock() bool { return c.state.Transaction == pipeline.TxBlock }

// Notify sends the client a notice, before the statement's rows or error.
func (c *Call) Notify(notice *Error) {
	c.notices = append(c.notices, (*frame.Error)(notice).Encode("NOTICE")...)
}

// Memo returns a variable in which Claim and Answer can keep state for the session.
func (c *Call) Memo() *any { return &c.session.memo }

// DuringNextQuery calls work after the next query has been sent, while Postgres runs it. work
// runs on the caller's goroutine, and receives the client's parameters without their types.
func (c *Call) DuringNextQuery(work func([]Param)) {
	if params, ok := c.untypedParams(); ok {
		c.work = func() { work(params) }
	}
}

func (c *Call) untypedParams() ([]Param, bool) {
	formats, ok := expandFormats(c.bind.ParameterFormatCodes, len(c.bind.Parameters))
	if !ok {
		return nil, false
	}
	params := make([]Param, len(formats))
	for i, value := range c.bind.Parameters {
		params[i] = Param{Binary: formats[i] == pgproto3.BinaryFormat, Value: value}
	}
	return params, true
}

// Undoable reports whether a query can fail without aborting the client's work.
// That is not so if earlier statements of a pipeline share its implicit transaction.
func (c *Call) Undoable() bool { return c.state.Transaction != pipeline.TxImplicit }

// begin adds to b what precedes the call's first query: a savepoint if one is
// needed, and a Describe of the client's statement.
func (c *Call) begin(b *pipeline.Batch) {
	c.begun = true
	if c.state.Transaction == pipeline.TxBlock {
		b.Command("SAVEPOINT " + pipeline.OwnName)
	}
	if c.simple {
		b.Add(&pgproto3.Parse{Query: cmp.Or(c.statement.StandIn, c.text)}, pipeline.Request{SetsName: true})
	}
	b.Silent(&pgproto3.Describe{ObjectType: 'S', Name: c.bind.PreparedStatement})
}

func (c *Call) closePortal(b *pipeline.Batch) {
	if c.portalOpen {
		b.Silent(&pgproto3.Close{ObjectType: 'P', Name: c.portal()})
	}
}

// portal returns the name of the portal in which Try and Run execute. If the client binds
// the unnamed portal, they use that. A named one is kept for the client's own statement.
func (c *Call) portal() string {
	if c.bind.DestinationPortal == "" {
		return ""
	}
	return pipeline.OwnName + "_try"
}

// roundTrip sends a batch, waits for its replies, and records a failure in the call.
func (c *Call) roundTrip(b *pipeline.Batch) (*pipeline.Exchange, error) {
	if c.broken != nil || c.failed != nil || c.finished {
		// The batch is not sent, but the cache has recorded its Parse messages as if it were.
		if c.session.prepared.entries = nil; c.broken == nil && c.failed == nil {
			return nil, ErrAgain
		}
		return nil, errSkipped
	}
	work, parsePending := c.work, c.parsePending
	c.work, c.parsePending = nil, false
	b.Undoable = b.Undoable && c.Undoable()
	// Hold the client's ParseComplete back if Finish may send the whole answer with it.
	b.DelayFlush = parsePending && c.Finishable()
	x, err := c.session.roundTrip(b, work)
	switch {
	case err != nil:
		c.broken = err
		return nil, err
	case x.Error != nil:
		err = &Failure{Code: x.Error.Code, Raised: !x.Suppressed}
	case x.Skipped && parsePending: // The client's Parse has failed.
		err = errSkipped
	case x.Skipped: // No error explains this, so the replies no longer match the requests.
		c.broken = errSkipped
		return nil, errSkipped
	case x.TooLarge:
		return x, ErrTooLarge
	default:
		return x, nil
	}
	// A Parse may have been skipped, or the client may have deallocated one of our statements.
	c.failed, c.session.prepared.entries = x, nil
	return x, err
}

// readDescription combines the client's Bind with Postgres's description of the statement.
func (c *Call) readDescription(x *pipeline.Exchange) error {
	var types pgproto3.ParameterDescription
	if types.Decode(x.ParameterTypes) != nil || x.RowDescription != nil && c.description.Decode(x.RowDescription) != nil ||
		len(types.ParameterOIDs) != len(c.bind.Parameters) {
		return errUnsupported
	}
	params, ok := c.untypedParams()
	if !ok {
		return errUnsupported
	}
	for i := range params {
		params[i].Type = types.ParameterOIDs[i]
	}
	c.params = params
	if c.formats, ok = expandFormats(c.bind.ResultFormatCodes, len(c.description.Fields)); !ok {
		return errUnsupported
	}
	for i, format := range c.formats {
		c.description.Fields[i].Format = format
	}
	c.rawDescription, c.described = x.RowDescription, true
	return nil
}

// expandFormats returns a format code for each of n values. As in a Bind message, codes may have none, one or n.
func expandFormats(codes []int16, n int) ([]int16, bool) {
	switch len(codes) {
	case 0:
		codes = make([]int16, n)
	case 1:
		codes = slices.Repeat(codes, n)
	}
	return codes, len(codes) == n && !slices.ContainsFunc(codes, func(code int16) bool { return code != 0 && code != 1 })
}

// run calls Answer and passes on its outcome. If answered is false, the session is as the
// client left it, and the caller must relay the client's message. An error ends the session.
func (c *Call) run(ctx context.Context) (answered bool, err error) {
	s := c.session
	s.setAnswering(true)
	s.pipeline.EndUnusedWatch()
	if ready, err := c.prepareToRun(); err != nil || !ready {
		return false, err
	}
	s.onlyRelayExecuted = !c.simple && !s.clientExecuted
	s.prepared.expire(c.state)

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s.cancel.Store(&cancel)
	c.began, c.cancel, c.watch = time.Now(), cancel, s.pipeline.NewWatch()
	result, outcome := c.statement.Answer(ctx, c)
	if c.finished && !c.delivered && c.failed == nil && errors.Is(outcome, ErrAgain) {
		state, _ := s.pipeline.State()
		*c = Call{execution: c.execution, state: state, repeated: true}
		result, outcome = c.statement.Answer(ctx, c)
	}
	s.cancel.Store(nil)
	if c.broken != nil || c.delivered {
		c.watch.End()
		return c.broken == nil, c.broken
	}
	if cause, ok := errors.AsType[*Error](context.Cause(ctx)); ok {
		outcome = cause
	}
	b := new(pipeline.Batch)
	answered = c.conclude(b, result, outcome)
	if !answered || outcome == nil && result != nil && result.substituted {
		// Postgres has yet to run the statement.
		c.watch.EndWithNext()
	} else {
		c.watch.End()
	}
	if answered && c.simple {
		b.Add(&pgproto3.Sync{}, pipeline.Request{})
	}
	return answered, s.send(b)
}

// prepareToRun finds the session's state and, for a Bind, the claimed statement.
// It reports whether the statement can be answered in that state.
func (c *Call) prepareToRun() (ready bool, err error) {
	s, name := c.session, []byte(c.bind.PreparedStatement)
	var prepared *pipeline.Statement
	if !c.simple {
		// A Parse does not change the state, so the first query need not wait for it.
		if prepared, c.state = s.pipeline.PendingParse(name); prepared != nil {
			c.statement, c.parsePending = prepared.Claim.(*Statement), true
			return true, nil
		}
	}
	if c.state, ready, err = s.currentState(); err != nil || !ready {
		return false, err
	}
	if c.simple {
		// A Query may follow a pipeline that has had no Sync. How it ends that
		// pipeline depends on what has run in it, so the relay must not add anything.
		return c.state.Transaction != pipeline.TxImplicit, nil
	}
	if prepared, _ = s.pipeline.Lookup(name); prepared == nil {
		return false, nil
	}
	c.statement = prepared.Claim.(*Statement)
	return true, nil
}

// conclude adds to b the requests that undo a failed query, release the savepoint and
// answer the client. It returns false if the statement must be relayed instead.
func (c *Call) conclude(b *pipeline.Batch, result *Result, outcome error) bool {
	if c.failed != nil {
		if !c.failed.Suppressed {
			return true // The client has received Postgres's error.
		}
		b.Silent(&pgproto3.Sync{})
		if c.state.Transaction == pipeline.TxBlock {
			b.Silent(&pgproto3.Close{ObjectType: 'P', Name: pipeline.OwnName}).Command("ROLLBACK TO " + pipeline.OwnName)
		}
	}
	if c.begun && c.state.Transaction == pipeline.TxBlock {
		b.Command("RELEASE " + pipeline.OwnName)
	}

	if c.notices != nil {
		b.Reply(c.notices)
	}

	var raised *Error
	switch {
	case errors.As(outcome, &raised):
		b.Raise((*frame.Error)(raised))
		return true
	case outcome != nil || result == nil || c.failed != nil:
		c.closePortal(b)
		if c.simple && c.begun && (c.failed == nil || c.InBlock()) {
			// Outside BEGIN this ends our implicit transaction. From Postgres 18 on, the client's
			// Query would join that and leave it open. Inside BEGIN a cancel request may hit the
			// RELEASE, and without a Sync Postgres would then skip the Query and never answer it.
			b.Silent(&pgproto3.Sync{})
		}
		return false
	}
	c.deliver(b, result)
	return true
}

// deliver adds to b the requests that answer the client's Query or Bind with a result.
func (c *Call) deliver(b *pipeline.Batch, result *Result) {
	result.description = frame.Encode(nil, &c.description)
	if c.simple {
		c.closePortal(b)
		b.Silent(&pgproto3.Close{ObjectType: 'S'})
	} else if !result.substituted {
		c.session.portals.hold(c.state, c.bind.DestinationPortal, result)
	}
	switch {
	case c.simple && result.substituted:
		b.Add(&pgproto3.Describe{ObjectType: 'P'}, pipeline.Request{Suppress: string(frame.NoData)})
		b.Add(&pgproto3.Execute{}, pipeline.Request{}).Silent(&pgproto3.Close{ObjectType: 'P'})
	case c.simple:
		b.Reply(result.describe()).Reply(result.execute(0))
	case result.substituted || c.bind.DestinationPortal == "":
		b.Reply(frame.Append(nil, frame.BindComplete, nil))
	default:
		// SQL can FETCH from a named portal, so Postgres needs a real one: see portals.
		c.closePortal(b)
		b.Add(&c.bind, pipeline.Request{})
	}
}
