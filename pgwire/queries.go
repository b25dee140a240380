package pgwire

import (
	"errors"
	"math"
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"
)

// Ask runs queries in one round trip, and returns the rows of each. The first
// Ask of a call has Postgres check the client's statement and lock its tables
// beforehand. It must come before any other query.
func (c *Call) Ask(queries ...Query) ([][]Row, error) {
	x, err := c.ask(nil, queries...)
	if err != nil {
		return nil, err
	}
	answers := make([][]Row, len(queries))
	for i, output := range x.outputs[len(x.outputs)-len(queries):] {
		answers[i] = decodeRows(output)
	}
	return answers, nil
}

// Each runs a query whose rows are not held. They are valid only during visit,
// which runs on another goroutine.
func (c *Call) Each(q Query, visit func(Row)) error {
	_, err := c.ask(visit, q)
	return err
}

func (c *Call) ask(visit func(Row), queries ...Query) (*exchange, error) {
	if slices.ContainsFunc(queries, func(q Query) bool { return len(q.Params) > math.MaxUint16 }) {
		return nil, errUnsupported
	}
	b := &batch{options: options{undoable: true, visit: visit}}
	first := !c.begun
	if first {
		c.begin(b)
	}
	for _, q := range queries {
		c.session.prepared.bind(b, q, c.statement, nil, ownName, q.Formats)
		b.quiet(&pgproto3.Execute{Portal: ownName}, &pgproto3.Close{ObjectType: 'P', Name: ownName})
	}
	x, err := c.roundTrip(b)
	if err == nil && first {
		err = c.learnShape(x)
	}
	return x, err
}

// Try runs a query that has the columns of the client's statement and one more,
// which is hidden from the client.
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

func (c *Call) try(q Query) (*batch, error) {
	if c.session.portals.full(c.state) {
		return nil, ErrTooLarge
	}
	b, err := c.bindAs(q, c.portal(), append(slices.Clip(c.formats), pgproto3.BinaryFormat))
	b.standsIn = true
	return b.quiet(&pgproto3.Execute{Portal: c.portal()}), err
}

// Run runs a query that has the columns of the client's statement, and that may
// not be repeated. So if it fails, the error is the client's.
func (c *Call) Run(q Query) (*Result, error) {
	b, err := c.bindAs(q, c.portal(), c.formats)
	if err != nil {
		return nil, err
	}
	if _, err := c.roundTrip(b); err != nil {
		return nil, err
	}
	output, err := c.fetch((&batch{options: options{standsIn: true}}).quiet(&pgproto3.Execute{Portal: c.portal()}))
	if errors.Is(err, ErrTooLarge) {
		const programLimitExceeded = "54000"
		err = &Error{Code: programLimitExceeded, Message: "the result is too large for pgsindi to hold", Hint: "Send the statement straight to Postgres."}
	}
	return &Result{unsent: output}, err
}

// Substitute binds a query in place of the client's statement, whose columns it
// has. Postgres runs it when the client asks, and its replies are relayed.
func (c *Call) Substitute(q Query) (*Result, error) {
	b, err := c.bindAs(q, c.bind.DestinationPortal, c.bind.ResultFormatCodes)
	if err == nil {
		_, err = c.roundTrip(b)
		c.portalOpen = false
	}
	return &Result{unrun: true}, err
}

func (c *Call) bindAs(q Query, portal string, formats []int16) (*batch, error) {
	b := &batch{options: options{undoable: true}}
	if !c.described || len(q.Params) > math.MaxUint16 {
		return b, errUnsupported
	}
	c.closePortal(b)
	c.session.prepared.bind(b, q, c.statement, c.shape, portal, formats)
	return b, nil
}

// fetch sends a batch that ends with an Execute of the call's portal.
func (c *Call) fetch(b *batch) (output []byte, err error) {
	x, err := c.roundTrip(b)
	if c.portalOpen = c.failed == nil; err != nil {
		return nil, err
	}
	return x.outputs[0], nil
}
