package pgwire

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

// Ask runs queries in one round trip, and returns the rows of each. A call must start
// with an Ask, which first has Postgres check the client's statement and lock its tables.
func (c *Call) Ask(queries ...Query) ([][]Row, error) {
	x, err := c.ask(nil, queries...)
	if err != nil {
		return nil, err
	}
	answers := make([][]Row, len(queries))
	for i, output := range x.Outputs[len(x.Outputs)-len(queries):] {
		answers[i] = decodeRows(output)
	}
	return answers, nil
}

// Each runs a query and passes each row to visit, without holding the rows. visit
// runs on another goroutine, and a row is valid only until it returns.
func (c *Call) Each(q Query, visit func(Row)) error {
	_, err := c.ask(func(values [][]byte) { visit(values) }, q)
	return err
}

func (c *Call) ask(visit func([][]byte), queries ...Query) (*pipeline.Exchange, error) {
	if slices.ContainsFunc(queries, func(q Query) bool { return len(q.Params) > math.MaxUint16 }) {
		return nil, errUnsupported
	}
	b := &pipeline.Batch{Options: pipeline.Options{Undoable: true, Visit: visit}}
	first := !c.begun
	if first {
		c.begin(b)
	}
	for _, q := range queries {
		c.session.prepared.bind(b, q, c.statement, nil, pipeline.OwnName, q.Formats)
		b.Silent(&pgproto3.Execute{Portal: pipeline.OwnName}, &pgproto3.Close{ObjectType: 'P', Name: pipeline.OwnName})
	}
	x, err := c.roundTrip(b)
	if first && x != nil && x.ParameterTypes != nil {
		err = cmp.Or(err, c.readDescription(x))
	}
	return x, err
}

// Try runs a query that has the columns of the client's statement, followed by one that is
// hidden from the client. Answer may return the result, or discard it and run another query.
func (c *Call) Try(q Query) (*Result, error) {
	b, err := c.try(q)
	if err != nil {
		return nil, err
	}
	output, err := c.fetch(b)
	if err != nil {
		return nil, err
	}
	return newResult(output)
}

func (c *Call) try(q Query) (*pipeline.Batch, error) {
	if c.session.portals.full(c.state) {
		return nil, ErrTooLarge
	}
	b, err := c.bindAs(q, c.portal(), append(slices.Clip(c.formats), pgproto3.BinaryFormat))
	b.ForClient = true
	return b.Silent(&pgproto3.Execute{Portal: c.portal()}), err
}

// Run runs a query that has the columns of the client's statement, and that must not run
// twice. If it fails while it executes, the client gets the error and its statement is not relayed.
func (c *Call) Run(q Query) (*Result, error) {
	b, err := c.bindAs(q, c.portal(), c.formats)
	if err != nil {
		return nil, err
	}
	if _, err := c.roundTrip(b); err != nil {
		return nil, err
	}
	output, err := c.fetch((&pipeline.Batch{Options: pipeline.Options{ForClient: true}}).Silent(&pgproto3.Execute{Portal: c.portal()}))
	if errors.Is(err, ErrTooLarge) {
		const programLimitExceeded = "54000"
		err = &Error{Code: programLimitExceeded, Message: "the result is too large for pgsindi to hold", Hint: "Send the statement straight to Postgres."}
	}
	return &Result{unsent: output}, err
}

// Substitute binds a query in place of the client's statement, whose columns it must have.
// Postgres runs it when the client asks for rows, and they are relayed without being held.
func (c *Call) Substitute(q Query) (*Result, error) {
	b, err := c.bindAs(q, c.bind.DestinationPortal, c.bind.ResultFormatCodes)
	if err == nil {
		_, err = c.roundTrip(b)
		c.portalOpen = false
	}
	return &Result{substituted: true}, err
}

// bindAs starts a batch that binds q, which has the columns of the client's statement, to a portal.
func (c *Call) bindAs(q Query, portal string, formats []int16) (*pipeline.Batch, error) {
	b := &pipeline.Batch{Options: pipeline.Options{Undoable: true}}
	if !c.described || len(q.Params) > math.MaxUint16 {
		return b, errUnsupported
	}
	c.closePortal(b)
	c.session.prepared.bind(b, q, c.statement, c.rawDescription, portal, formats)
	return b, nil
}

// fetch sends a batch that ends with an Execute of the call's portal.
func (c *Call) fetch(b *pipeline.Batch) (output []byte, err error) {
	x, err := c.roundTrip(b)
	if c.portalOpen = c.failed == nil; err != nil {
		return nil, err
	}
	return x.Outputs[0], nil
}
