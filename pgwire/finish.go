package pgwire

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

// ErrAgain is returned by Finish if its result was not accepted. If Answer returns
// it, Answer is called once more, in a new transaction, with a Call that is not Finishable.
var ErrAgain = errors.New("the statement's transaction has ended")

// These are the messages that drivers send after a Bind, for a statement that is a transaction by itself.
var (
	plainEnding     = frame.Encode(frame.Encode(nil, &pgproto3.Execute{}), &pgproto3.Sync{})
	describedEnding = append(frame.Encode(nil, &pgproto3.Describe{ObjectType: 'P'}), plainEnding...)
)

// Finishable reports whether the statement is the whole of its transaction, and the
// client has already asked for all its rows and for the commit.
func (c *Call) Finishable() bool {
	return !c.repeated && c.state.Transaction == pipeline.TxIdle && (c.simple || c.ending() != nil)
}

// ending returns the client's messages from after its Bind through its Sync. It
// returns nil if they have not arrived, or are not one of the usual sequences.
func (c *Call) ending() []byte {
	for _, ending := range [][]byte{plainEnding, describedEnding} {
		if c.bind.DestinationPortal == "" && bytes.HasPrefix(c.session.requests.Following(), ending) {
			return ending
		}
	}
	return nil
}

// Finish is a Try that also ends the transaction, which saves a round trip. The call must
// be Finishable, and no query can follow. accept runs on another goroutine. If it returns
// true, the result is sent to the client at once. Otherwise Finish returns ErrAgain.
func (c *Call) Finish(q Query, accept func(*Result) bool) (result *Result, err error) {
	if !c.Finishable() {
		return nil, errUnsupported
	}
	b, err := c.try(q)
	if err != nil {
		return nil, err
	}
	var ending, replies []byte
	if c.simple {
		b.Silent(&pgproto3.Close{ObjectType: 'S'})
	} else {
		ending, replies = c.ending(), frame.Append(nil, frame.BindComplete, nil)
	}
	if len(ending) != len(plainEnding) {
		replies = frame.Encode(replies, &c.description)
	}
	b.AtSync = func(x *pipeline.Exchange) []byte {
		if x.Error != nil || x.TooLarge {
			// If the client has received the error, only the ReadyForQuery is still due.
			c.delivered, replies = x.Error != nil && !x.Suppressed, nil
		} else if result, err = newResult(x.Outputs[0]); err == nil && accept(result) {
			c.delivered, replies = true, append(replies, result.execute(0)...)
		}
		if !c.delivered {
			return nil
		}
		return frame.Append(replies, frame.ReadyForQuery, []byte{'I'})
	}
	_, failure := c.roundTrip(b.Silent(&pgproto3.Sync{}))
	if c.broken != nil {
		return nil, c.broken
	}
	if c.finished, c.portalOpen = true, false; c.delivered {
		// The client's messages up to its Sync have been answered, and are dropped with its Bind.
		c.session.requests.Extend(len(ending))
		c.session.onlyRelayExecuted = false
		return result, failure
	}
	return nil, cmp.Or(failure, err, ErrAgain)
}
