package pgwire

import (
	"bytes"

	"github.com/jackc/pgx/v5/pgproto3"
)

const (
	// maxHeld bounds the replies that are held for one exchange.
	maxHeld = 16 << 20
	// ownName names our portal, our savepoint, and the statement that we prepare for one use.
	ownName = "pgsindi"
)

// A batch is a run of our own messages.
type batch struct {
	bytes    []byte
	requests []request

	options
}

// options say how the replies to a batch are taken.
type options struct {
	undoable bool      // an error that concerns only our statement is kept from the client
	secret   bool      // any other is cut down to its code and its message
	standsIn bool      // it runs in place of the client's statement, so the client gets its notices along with its error
	corks    bool      // more replies are sure to come, and what the client is due can wait for them
	visit    func(Row) // if set, it gets each row, and none is held

	meanwhile func() // if set, it runs once the batch is sent
	// If set, the batch ends with a Sync. The reply pump calls it there, for what to send the client.
	atSync func(*exchange) []byte
}

func (b *batch) add(message pgproto3.FrontendMessage, r request) *batch {
	start := len(b.bytes)
	b.bytes = encode(b.bytes, message)
	r.kind = b.bytes[start]
	b.requests = append(b.requests, r)
	return b
}

// quiet adds requests whose success the client does not hear of.
func (b *batch) quiet(messages ...pgproto3.FrontendMessage) *batch {
	for _, message := range messages {
		b.add(message, request{instead: func() []byte { return nil }})
	}
	return b
}

// reply has the given messages sent to the client, in their turn.
func (b *batch) reply(messages []byte) *batch {
	return b.add(&pgproto3.Close{ObjectType: 'S', Name: ownName}, request{instead: func() []byte { return messages }})
}

// command adds a statement that takes no parameters and returns no rows.
func (b *batch) command(sql string) {
	b.quiet(
		&pgproto3.Close{ObjectType: 'S', Name: ownName},
		&pgproto3.Parse{Name: ownName, Query: sql},
		&pgproto3.Bind{DestinationPortal: ownName, PreparedStatement: ownName},
		&pgproto3.Execute{Portal: ownName},
		&pgproto3.Close{ObjectType: 'P', Name: ownName},
	)
}

// raise has Postgres abort the transaction, by way of a syntax error that the client receives as e.
func (b *batch) raise(e *Error) *batch {
	b.quiet(&pgproto3.Close{ObjectType: 'S', Name: ownName})
	return b.add(&pgproto3.Parse{Name: ownName, Query: "pgsindi raises SQLSTATE " + e.Code}, request{failure: e.encode("ERROR")})
}

// An exchange collects the replies to a batch. The reply pump owns it until done is closed.
type exchange struct {
	options
	done chan struct{}
	row  pgproto3.DataRow // for visit

	types       []byte   // the body of a ParameterDescription
	description []byte   // the body of a RowDescription
	outputs     [][]byte // of each Execute: its DataRow and NoticeResponse messages
	output      []byte   // of the current one
	held        int
	tooLarge    bool

	err    error
	cause  *pgproto3.ErrorResponse
	hidden bool
}

// take consumes the pump's current message.
func (x *exchange) take(p *pump) error {
	visited := p.kind == msgDataRow && x.visit != nil
	if !visited {
		x.held += p.size
	}
	if x.held > maxHeld {
		x.tooLarge, x.outputs, x.output = true, nil, nil
		return p.drop()
	}
	body, err := p.body()
	if err != nil {
		return err
	}
	if visited {
		if err := x.row.Decode(body); err != nil {
			return err
		}
		x.visit(x.row.Values)
		return p.drop()
	}
	switch p.kind {
	case msgParameterDescription:
		x.types = bytes.Clone(body)
	case msgRowDescription:
		x.description = bytes.Clone(body)
	case msgDataRow, msgNotice:
		x.output = appendMessage(x.output, p.kind, body)
	case msgBindComplete:
		x.output = nil
	case msgCommandComplete, msgEmptyQuery:
		x.outputs, x.output = append(x.outputs, x.output), nil
	}
	return p.drop()
}

// noticesBeforeError returns the notices that the client is to get ahead of the
// batch's error. The rows between them are left out, because nothing has checked them.
func (x *exchange) noticesBeforeError() []byte {
	if x == nil || !x.standsIn || x.hidden || x.secret {
		return nil
	}
	return withoutRows(x.output)
}

func (x *exchange) finish(err error) {
	switch {
	case x.cause != nil:
		x.err = &Failure{Code: x.cause.Code, Raised: !x.hidden}
	case err == nil && x.tooLarge:
		x.err = ErrTooLarge
	default:
		x.err = err
	}
	close(x.done)
}

// send queues a batch behind the messages relayed so far.
func (s *session) send(b *batch) error {
	return s.submit(func() error { return s.requests.write(b.bytes) }, b.requests...)
}

// submit notes requests, has them written, and waits if too many are in flight.
func (s *session) submit(write func() error, requests ...request) error {
	inFlight, err := s.pipeline.push(requests...)
	if err == nil {
		err = write()
	}
	if err == nil && inFlight >= maxInFlight {
		return s.awaitRoom()
	}
	return err
}

// roundTrip sends a batch and waits for its replies. It adds a Flush, since
// a Sync would commit the client's implicit transaction. The error is that of
// the connection; the statements' own is in the exchange.
func (s *session) roundTrip(b *batch) (*exchange, error) {
	x := &exchange{options: b.options, done: make(chan struct{})}
	for i := range b.requests {
		b.requests[i].exchange = x
	}
	b.requests[len(b.requests)-1].last = true
	if b.atSync == nil {
		b.bytes = encode(b.bytes, &pgproto3.Flush{})
	}
	if err := s.send(b); err != nil {
		return nil, err
	}
	if err := s.requests.flush(); err != nil {
		return nil, err
	}
	if b.meanwhile != nil {
		go func() {}() // which has another thread watch the network while this one works
		b.meanwhile()
	}
	select {
	case <-x.done:
		return x, nil
	case <-s.serverGone:
		return nil, errServerGone
	}
}

// settle waits for every request in flight, and reports whether Postgres would run another.
func (s *session) settle() (state sessionState, open bool, err error) {
	if state, open = s.pipeline.snapshot(); open {
		return state, state.transaction != txFailed, nil
	}
	return s.drain()
}

// drain is settle by way of a round trip, after which the reply pump has also finished with the last reply.
func (s *session) drain() (state sessionState, open bool, err error) {
	if _, err := s.roundTrip(new(batch).reply(nil)); err != nil {
		return state, false, err
	}
	state, open = s.pipeline.snapshot()
	return state, open && state.transaction != txFailed, nil
}
