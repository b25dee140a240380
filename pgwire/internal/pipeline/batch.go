package pipeline

import (
	"bytes"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
)

const (
	// OwnName is the name of the relay's portal, of its savepoint, and of a statement that it prepares for one use.
	OwnName = "pgsindi"
	// maxHeld bounds the bytes that one Exchange holds.
	maxHeld = 16 << 20
)

// A Batch is a series of the relay's own requests, which are sent together.
type Batch struct {
	Bytes    []byte
	Requests []Request
	Options
}

// Options say how an Exchange treats the replies to a Batch.
type Options struct {
	// Undoable keeps an error from the client, unless it concerns the whole session.
	Undoable bool
	// Secret reduces an error that the client does get to its code and message.
	Secret bool
	// ForClient says that the batch runs in place of the client's statement. If
	// the client gets its error, it also gets the notices that came before.
	ForClient bool
	// DelayFlush leaves the client's pending replies unflushed at the end of the batch, because more are sure to follow.
	DelayFlush bool
	// Visit, if set, receives each row, and no row is held.
	Visit func(values [][]byte)
	// AtSync must be set if the batch ends with a Sync. The reply pump calls it
	// at the ReadyForQuery, and sends the client what it returns.
	AtSync func(*Exchange) []byte
}

// Add adds a message, whose replies are treated as r says.
func (b *Batch) Add(message pgproto3.FrontendMessage, r Request) *Batch {
	start := len(b.Bytes)
	b.Bytes = frame.Encode(b.Bytes, message)
	r.Type = b.Bytes[start]
	b.Requests = append(b.Requests, r)
	return b
}

// Silent adds messages whose success is not reported to the client.
func (b *Batch) Silent(messages ...pgproto3.FrontendMessage) *Batch {
	for _, message := range messages {
		b.Add(message, Request{Replace: func() []byte { return nil }})
	}
	return b
}

// Reply sends the client the given messages, in place of the reply to a harmless
// request. So they arrive in order, and not at all if Postgres is skipping after an error.
func (b *Batch) Reply(messages []byte) *Batch {
	return b.Add(&pgproto3.Close{ObjectType: 'S', Name: OwnName}, Request{Replace: func() []byte { return messages }})
}

// Command adds a statement that takes no parameters and returns no rows.
func (b *Batch) Command(sql string) {
	b.Silent(
		&pgproto3.Close{ObjectType: 'S', Name: OwnName},
		&pgproto3.Parse{Name: OwnName, Query: sql},
		&pgproto3.Bind{DestinationPortal: OwnName, PreparedStatement: OwnName},
		&pgproto3.Execute{Portal: OwnName},
		&pgproto3.Close{ObjectType: 'P', Name: OwnName},
	)
}

// Raise adds a syntax error, so that Postgres aborts the transaction. The client receives e in its place.
func (b *Batch) Raise(e *frame.Error) {
	b.Silent(&pgproto3.Close{ObjectType: 'S', Name: OwnName})
	b.Add(&pgproto3.Parse{Name: OwnName, Query: "pgsindi raises SQLSTATE " + e.Code}, Request{ReplaceError: e.Encode("ERROR")})
}

// Collect directs the batch's replies to a new Exchange. Unless the batch ends with
// a Sync, it adds a Flush, which does not commit the client's implicit transaction.
func (b *Batch) Collect() *Exchange {
	x := &Exchange{Options: b.Options, Done: make(chan struct{})}
	for i := range b.Requests {
		b.Requests[i].Exchange = x
	}
	b.Requests[len(b.Requests)-1].Last = true
	if b.AtSync == nil {
		b.Bytes = frame.Encode(b.Bytes, &pgproto3.Flush{})
	}
	return x
}

// An Exchange collects the replies to a Batch. It belongs to the reply pump until Done is closed.
type Exchange struct {
	Options
	Done chan struct{}

	ParameterTypes []byte   // the body of the last ParameterDescription
	RowDescription []byte   // the body of the last RowDescription
	Outputs        [][]byte // the DataRow and NoticeResponse messages of each Execute that has completed
	Partial        []byte   // the same of the Execute that has not

	Error      *pgproto3.ErrorResponse // Postgres's error, if a request failed
	Suppressed bool                    // the client did not get Error
	Skipped    bool                    // Postgres did not answer the last request
	TooLarge   bool                    // the replies were too large to hold, and have been dropped

	held int
	row  pgproto3.DataRow // reused for Visit
}

// maxVisited is the size from which a row counts against maxHeld although it is only visited.
const maxVisited = 64 << 10

// Consume takes the pump's current message.
func (x *Exchange) Consume(p *frame.Pump) error {
	visited := p.Type == frame.DataRow && x.Visit != nil
	// A visited row is not kept, but a large one still has to be read into memory.
	if !visited || p.Size > maxVisited {
		x.held += p.Size
	}
	if x.held > maxHeld {
		x.TooLarge, x.Outputs, x.Partial = true, nil, nil
		return p.Drop()
	}
	body, err := p.Body()
	if err != nil {
		return err
	}
	if visited {
		if err := x.row.Decode(body); err != nil {
			return err
		}
		x.Visit(x.row.Values)
		return p.Drop()
	}
	switch p.Type {
	case frame.ParameterDescription:
		x.ParameterTypes = bytes.Clone(body)
	case frame.RowDescription:
		x.RowDescription = bytes.Clone(body)
	case frame.DataRow, frame.NoticeResponse:
		x.Partial = frame.Append(x.Partial, p.Type, body)
	case frame.BindComplete:
		x.Partial = nil
	case frame.CommandComplete, frame.EmptyQueryResponse:
		x.Outputs, x.Partial = append(x.Outputs, x.Partial), nil
	}
	return p.Drop()
}
