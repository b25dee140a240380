package pgwire

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A Call is one execution of a claimed statement. Through it, Answer runs
// queries in the client's session and transaction. Once a query has failed,
// all further ones do.
type Call struct {
	session   *session
	statement *Statement
	simple    bool          // it came as a Query message
	text      string        // if simple
	bind      pgproto3.Bind // if not
	state     sessionState  // before any query of ours
	began     time.Time
	watch     *watch

	behindParse bool // the client's Parse is still in flight
	begun       bool
	described   bool
	portalOpen  bool
	failed      *exchange
	broken      error // the connection's failure
	meanwhile   func()
	notices     []byte
	// A Finish has ended the transaction; it has given the client its answer; it was turned down before.
	finished, delivered, repeated bool

	params      []Param
	formats     []int16 // of each column
	shape       []byte  // the body of the statement's RowDescription, if it has one
	description pgproto3.RowDescription
}

// A Row holds a value for each column, in text format unless the query says otherwise; nil is NULL.
type Row [][]byte

// Params returns the client's parameters, with the types that Postgres gave
// them. It is valid after the first Ask.
func (c *Call) Params() []Param { return slices.Clip(c.params) }

// Columns returns the number of the statement's columns. It is valid after the first Ask.
func (c *Call) Columns() int { return len(c.description.Fields) }

// InBlock reports whether the session is inside BEGIN.
func (c *Call) InBlock() bool { return c.state.transaction == txBlock }

// Notify sends the client a notice, ahead of the statement's outcome.
func (c *Call) Notify(notice *Error) { c.notices = append(c.notices, notice.encode("NOTICE")...) }

// Memo returns a place for what Claim and Answer want to keep in a session.
func (c *Call) Memo() *any { return &c.session.memo }

// Meanwhile has work done while Postgres runs the next query. It is given the
// client's parameters, without their types.
func (c *Call) Meanwhile(work func([]Param)) {
	if params, ok := c.bound(); ok {
		c.meanwhile = func() { work(params) }
	}
}

func (c *Call) bound() ([]Param, bool) {
	formats, ok := spread(c.bind.ParameterFormatCodes, len(c.bind.Parameters))
	if !ok {
		return nil, false
	}
	params := make([]Param, len(formats))
	for i, value := range c.bind.Parameters {
		params[i] = Param{Binary: formats[i] == pgproto3.BinaryFormat, Value: value}
	}
	return params, true
}

// Undoable reports whether a query can fail without aborting the client's
// work. Amid a pipeline's implicit transaction it cannot.
func (c *Call) Undoable() bool { return c.state.transaction != txExposed }

func (c *Call) begin(b *batch) {
	c.begun = true
	if c.state.transaction == txBlock {
		b.command("SAVEPOINT " + ownName)
	}
	if c.simple {
		b.add(&pgproto3.Parse{Query: cmp.Or(c.statement.StandIn, c.text)}, request{names: true})
	}
	b.quiet(&pgproto3.Describe{ObjectType: 'S', Name: c.bind.PreparedStatement})
}

func (c *Call) closePortal(b *batch) {
	if c.portalOpen {
		b.quiet(&pgproto3.Close{ObjectType: 'P', Name: c.portal()})
	}
}

// portal is where a Try runs. It stands in for the client's unnamed portal, but not for one that SQL can name.
func (c *Call) portal() string {
	if c.bind.DestinationPortal == "" {
		return ""
	}
	return ownName + "_try"
}

func (c *Call) roundTrip(b *batch) (*exchange, error) {
	if c.broken != nil || c.failed != nil || c.finished {
		// The batch may hold a Parse, which the cache takes for sent.
		if c.session.prepared.entries = nil; c.broken == nil && c.failed == nil {
			return nil, ErrAgain
		}
		return nil, errSkipped
	}
	b.meanwhile, c.meanwhile = c.meanwhile, nil
	b.undoable = b.undoable && c.Undoable()
	behindParse := c.behindParse
	c.behindParse, b.corks = false, behindParse && c.Finishable()
	x, err := c.session.roundTrip(b)
	skipped := err == nil && errors.Is(x.err, errSkipped)
	if skipped && !behindParse {
		// No error explains it, so the replies are out of step.
		err = x.err
	}
	if err != nil {
		c.broken = err
		return nil, err
	}
	if x.cause != nil || skipped {
		// Some Parse may have been skipped, or a statement of ours freed behind our back.
		c.failed, c.session.prepared.entries = x, nil
	}
	return x, x.err
}

// learnShape joins the client's Bind with Postgres's description of the statement.
func (c *Call) learnShape(x *exchange) error {
	var types pgproto3.ParameterDescription
	if types.Decode(x.types) != nil || x.description != nil && c.description.Decode(x.description) != nil ||
		len(types.ParameterOIDs) != len(c.bind.Parameters) {
		return errUnsupported
	}
	params, ok := c.bound()
	if !ok {
		return errUnsupported
	}
	for i := range params {
		params[i].Type = types.ParameterOIDs[i]
	}
	c.params = params
	if c.formats, ok = spread(c.bind.ResultFormatCodes, len(c.description.Fields)); !ok {
		return errUnsupported
	}
	for i, format := range c.formats {
		c.description.Fields[i].Format = format
	}
	c.shape, c.described = x.description, true
	return nil
}

// spread returns a format code for each of n values, given none, one or n.
func spread(codes []int16, n int) ([]int16, bool) {
	switch len(codes) {
	case 0:
		codes = make([]int16, n)
	case 1:
		codes = slices.Repeat(codes, n)
	}
	return codes, len(codes) == n && !slices.ContainsFunc(codes, func(code int16) bool { return code != 0 && code != 1 })
}

// run has the call answered. If it was not, the session is as the client left
// it, and the client's message is to be relayed. An error ends the session.
func (c *Call) run(ctx context.Context) (answered bool, err error) {
	s := c.session
	s.setBusy(true)
	s.pipeline.watchNext(nil)
	if ready, err := c.locate(); err != nil || !ready {
		return false, err
	}
	s.ranAhead = !c.simple && !s.executed
	s.prepared.expire(c.state)

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s.cancel.Store(&cancel)
	c.began, c.watch = time.Now(), &watch{cancel: cancel}
	result, outcome := c.statement.Answer(ctx, c)
	if c.finished && !c.delivered && c.failed == nil && errors.Is(outcome, ErrAgain) {
		state, _ := s.pipeline.snapshot() // which counts the transaction as ended
		*c = Call{
			session: s, statement: c.statement, simple: c.simple, text: c.text, bind: c.bind, state: state,
			began: c.began, watch: c.watch, repeated: true,
		}
		result, outcome = c.statement.Answer(ctx, c)
	}
	s.cancel.Store(nil)
	if c.broken != nil || c.delivered {
		s.pipeline.endWatch(c.watch)
		return c.broken == nil, c.broken
	}
	if cause, ok := errors.AsType[*Error](context.Cause(ctx)); ok {
		outcome = cause
	}
	b := new(batch)
	answered = c.conclude(b, result, outcome)
	if !answered || outcome == nil && result != nil && result.unrun {
		s.pipeline.watchNext(c.watch)
	} else {
		s.pipeline.endWatch(c.watch)
	}
	if answered && c.simple {
		b.add(&pgproto3.Sync{}, request{})
	}
	return answered, s.send(b)
}

// locate finds the state that the call meets and a Bind's statement, and reports whether it can be answered there.
func (c *Call) locate() (ready bool, err error) {
	s, name := c.session, []byte(c.bind.PreparedStatement)
	if !c.simple {
		// A Parse changes no state, so the first query need not wait for it.
		if c.statement, c.state = s.pipeline.parsing(name); c.statement != nil {
			c.behindParse = true
			return true, nil
		}
	}
	if c.state, ready, err = s.settle(); err != nil || !ready {
		return false, err
	}
	if c.simple {
		// How a Query ends a pipeline that has had no Sync depends on what ran in it, so nothing of ours may.
		return c.state.transaction != txExposed, nil
	}
	c.statement, _ = s.pipeline.lookup(name)
	return c.statement != nil, nil
}

// conclude adds to b what ends the call, and reports whether the client has its answer.
func (c *Call) conclude(b *batch, result *Result, outcome error) bool {
	if c.failed != nil {
		if !c.failed.hidden {
			return true // with Postgres's error
		}
		b.quiet(&pgproto3.Sync{})
		if c.state.transaction == txBlock {
			b.quiet(&pgproto3.Close{ObjectType: 'P', Name: ownName}).command("ROLLBACK TO " + ownName)
		}
	}
	if c.begun && c.state.transaction == txBlock {
		b.command("RELEASE " + ownName)
	}

	if c.notices != nil {
		b.reply(c.notices)
	}

	var raised *Error
	switch {
	case errors.As(outcome, &raised):
		b.raise(raised)
		return true
	case outcome != nil || result == nil || c.failed != nil:
		c.closePortal(b)
		if c.simple && c.begun && c.failed == nil && c.state.transaction == txIdle {
			// From Postgres 18 on, a Query would join our implicit transaction and leave it open.
			b.quiet(&pgproto3.Sync{})
		}
		return false
	}
	c.deliver(b, result)
	return true
}

// deliver adds to b what answers the client's Query or Bind.
func (c *Call) deliver(b *batch, result *Result) {
	result.description = encode(nil, &c.description)
	if c.simple {
		c.closePortal(b)
		b.quiet(&pgproto3.Close{ObjectType: 'S'})
	} else if !result.unrun {
		c.session.portals.hold(c.state, c.bind.DestinationPortal, result)
	}
	switch {
	case c.simple && result.unrun:
		b.add(&pgproto3.Describe{ObjectType: 'P'}, request{mutes: string(msgNoData)})
		b.add(&pgproto3.Execute{}, request{}).quiet(&pgproto3.Close{ObjectType: 'P'})
	case c.simple:
		b.reply(result.describe()).reply(result.execute(0))
	case result.unrun || c.bind.DestinationPortal == "":
		b.reply(appendMessage(nil, msgBindComplete, nil))
	default:
		c.closePortal(b)
		b.add(&c.bind, request{})
	}
}
