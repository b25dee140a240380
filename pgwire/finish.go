package pgwire

import (
	"bytes"
	"errors"

	"github.com/jackc/pgx/v5/pgproto3"
)

// ErrAgain is how Answer turns down the result of a Finish. It is then called
// once more, in a new transaction, with a Call that is not Finishable.
var ErrAgain = errors.New("the statement's transaction has ended")

// What drivers send after the Bind of a statement that is a transaction by itself.
var (
	plainEnding     = encode(encode(nil, &pgproto3.Execute{}), &pgproto3.Sync{})
	describedEnding = append(encode(nil, &pgproto3.Describe{ObjectType: 'P'}), plainEnding...)
)

// Finishable reports whether the statement is all of its transaction, and the
// client has already asked for all its rows and for the commit.
func (c *Call) Finishable() bool {
	return !c.repeated && c.state.transaction == txIdle && (c.simple || c.ending() != nil)
}

// ending returns the client's messages up to its Sync, if they have come and are the usual ones.
func (c *Call) ending() []byte {
	for _, ending := range [][]byte{plainEnding, describedEnding} {
		if c.bind.DestinationPortal == "" && bytes.HasPrefix(c.session.requests.following(), ending) {
			return ending
		}
	}
	return nil
}

// Finish is a Try that also ends the transaction, which saves the client a round
// trip. The call must be Finishable, and no query can follow.
func (c *Call) Finish(q Query) (*Result, error) {
	if !c.Finishable() || c.verdict != nil || c.failed != nil {
		return nil, errUnsupported
	}
	b, err := c.try(q)
	if err != nil {
		return nil, err
	}
	if c.simple {
		b.quiet(&pgproto3.Close{ObjectType: 'S'})
	}
	b.verdict = make(chan []byte, 1)
	x, err := c.roundTrip(b.quiet(&pgproto3.Sync{}))
	c.verdict, c.portalOpen = b.verdict, false
	if err != nil {
		return nil, err
	}
	return newResult(x.outputs[0])
}

// settleFinish gives the client the outcome of a Finish, and reports whether
// that is its whole answer. Otherwise it has heard nothing.
func (c *Call) settleFinish(result *Result, outcome error) (answered bool) {
	var replies, ending []byte
	if !c.simple {
		ending = c.ending()
	}
	switch {
	case c.failed != nil && !c.failed.hidden: // it has had Postgres's error
	case c.failed != nil || outcome != nil || result == nil:
		c.release(nil)
		return false
	default:
		if !c.simple {
			replies = appendMessage(replies, msgBindComplete, nil)
		}
		if c.simple || len(ending) == len(describedEnding) {
			replies = encode(replies, &c.description)
		}
		replies = append(replies, result.execute(0)...)
	}
	c.release(appendMessage(replies, msgReady, []byte{'I'}))
	c.session.requests.absorb(len(ending))
	return true
}

// release lets the reply pump go on after a Finish, with these messages for the client.
func (c *Call) release(replies []byte) {
	select {
	case c.verdict <- replies:
	default: // there was no Finish, or the pump has had its word
	}
}
