package pgwire

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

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

	begun      bool
	portalOpen bool
	failed     *exchange
	broken     error // the connection's failure
	meanwhile  func()
	// A Finish has ended the transaction; it has given the client its answer; it was turned down before.
	finished, delivered, repeated bool

	params      []Param
	formats     []int16 // of each column
	shape       []byte  // the body of the statement's RowDescription
	description pgproto3.RowDescription
}

// A Row holds a value for each column, in text format; nil is NULL.
type Row [][]byte

// Params returns the client's parameters, with the types that Postgres gave
// them. It is valid after the first Ask.
func (c *Call) Params() []Param { return slices.Clip(c.params) }

// Memo returns a place for what Answer wants to keep until the session's next call.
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

// Ask runs queries in one round trip, and returns the rows of each. The first
// Ask of a call has Postgres check the client's statement and lock its tables
// beforehand.
func (c *Call) Ask(queries ...Query) ([][]Row, error) {
	b := new(batch)
	first := !c.begun
	if first {
		c.begin(b)
	}
	for _, q := range queries {
		c.session.prepared.bind(b, q, c.statement, nil, ownName, nil)
		b.quiet(&pgproto3.Execute{Portal: ownName}, &pgproto3.Close{ObjectType: 'P', Name: ownName})
	}
	x, err := c.roundTrip(b)
	if err == nil && first {
		err = c.learnShape(x)
	}
	if err != nil {
		return nil, err
	}
	answers := make([][]Row, len(queries))
	for i, output := range x.outputs[len(x.outputs)-len(queries):] {
		for kind, body := range messages(output) {
			var row pgproto3.DataRow
			if kind == msgDataRow && row.Decode(body) == nil {
				answers[i] = append(answers[i], row.Values)
			}
		}
	}
	return answers, nil
}

// Try runs a query that has the columns of the client's statement and one more,
// which is hidden from the client. It must follow an Ask.
func (c *Call) Try(q Query) (*Result, error) {
	b, err := c.try(q)
	if err != nil {
		return nil, err
	}
	x, err := c.roundTrip(b)
	c.portalOpen = c.failed == nil
	if err != nil {
		return nil, err
	}
	return newResult(x.outputs[0])
}

func (c *Call) try(q Query) (*batch, error) {
	if c.shape == nil || len(q.Params) > math.MaxUint16 {
		return nil, errUnsupported
	}
	b := new(batch)
	c.closePortal(b)
	portal := c.portal()
	c.session.prepared.bind(b, q, c.statement, c.shape, portal, append(slices.Clip(c.formats), pgproto3.BinaryFormat))
	return b.quiet(&pgproto3.Execute{Portal: portal}), nil
}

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
	if c.broken != nil || c.failed != nil {
		c.session.prepared.entries = nil
		return nil, errSkipped
	}
	if c.finished {
		return nil, ErrAgain
	}
	b.meanwhile, c.meanwhile = c.meanwhile, nil
	x, err := c.session.roundTrip(b, c.Undoable())
	if err == nil && errors.Is(x.err, errSkipped) {
		// No error explains it, so the replies are out of step.
		err = x.err
	}
	if err != nil {
		c.broken = err
		return nil, err
	}
	if x.cause != nil {
		// Some Parse may have been skipped, or a statement of ours freed behind our back.
		c.failed, c.session.prepared.entries = x, nil
	}
	return x, x.err
}

// learnShape joins the client's Bind with Postgres's description of the statement.
func (c *Call) learnShape(x *exchange) error {
	var types pgproto3.ParameterDescription
	if types.Decode(x.types) != nil || c.description.Decode(x.description) != nil ||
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
	c.shape = x.description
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
	state, open, err := s.settle()
	// How a Query ends a pipeline that has had no Sync depends on what ran in it, so nothing of ours may.
	if err != nil || !open || c.simple && state.transaction == txExposed {
		return false, err
	}
	if !c.simple {
		if c.statement, _ = s.pipeline.lookup([]byte(c.bind.PreparedStatement)); c.statement == nil {
			return false, nil
		}
	}
	c.state = state
	s.prepared.expire(state)

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s.cancel.Store(&cancel)
	result, outcome := c.statement.Answer(ctx, c)
	if c.finished && !c.delivered && c.failed == nil && errors.Is(outcome, ErrAgain) {
		state, _ = s.pipeline.snapshot() // which counts the transaction as ended
		*c = Call{session: s, statement: c.statement, simple: c.simple, text: c.text, bind: c.bind, state: state, repeated: true}
		result, outcome = c.statement.Answer(ctx, c)
	}
	s.cancel.Store(nil)
	if c.broken != nil || c.delivered {
		return c.broken == nil, c.broken
	}
	if errors.Is(context.Cause(ctx), errCanceled) {
		outcome = errCanceled
	}
	b := new(batch)
	answered = c.conclude(b, result, outcome)
	if answered && c.simple {
		b.add(&pgproto3.Sync{}, request{})
	}
	return answered, s.send(b)
}

// conclude adds to b what ends the call, and reports whether the client has its answer.
func (c *Call) conclude(b *batch, result *Result, outcome error) bool {
	if c.failed != nil {
		if !c.failed.hidden {
			return true // with Postgres's error
		}
		b.quiet(&pgproto3.Sync{})
		if c.state.transaction == txBlock {
			b.command("ROLLBACK TO " + ownName)
		}
	}
	if c.begun && c.state.transaction == txBlock {
		b.command("RELEASE " + ownName)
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
	result.description = encode(nil, &c.description)
	if c.simple {
		c.closePortal(b)
		b.quiet(&pgproto3.Close{ObjectType: 'S'}).reply(result.describe()).reply(result.execute(0))
		return true
	}
	c.session.portals.hold(c.state, c.bind.DestinationPortal, result)
	if c.bind.DestinationPortal == "" {
		b.reply(appendMessage(nil, msgBindComplete, nil))
	} else {
		c.closePortal(b)
		b.add(&c.bind, request{})
	}
	return true
}
