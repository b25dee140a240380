package pgwire

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgproto3"
)

// maxPrepared is how many statements of ours a session keeps prepared.
const maxPrepared = 256

// A Query is a statement of the caller's. Unless it is Unprepared, it stays
// prepared in the session, where the client can replace it with DEALLOCATE and
// PREPARE. The client can then read its parameters and forge its rows.
type Query struct {
	SQL string
	// Unprepared has the text parsed right before each use, so that the client
	// cannot replace it, and so that Postgres plans it for its parameters' values.
	Unprepared bool
	// Variant tells apart queries of one text that must not share a plan.
	Variant string
	// Reparse has it parsed again whenever the client's statement has been.
	Reparse bool
	Params  []Param
	// Formats are those of an Ask's columns, as in a Bind message.
	Formats []int16
	// Secret keeps the parameters out of any error that the client gets.
	Secret bool
}

// A Param is the value of a parameter.
type Param struct {
	Type   uint32 // OID; 0 lets Postgres choose
	Binary bool
	Value  []byte // nil is NULL
}

// A preparedCache holds our prepared statements, the last used first. Names
// are reused, and closed before each Parse, so forgetting is always safe.
type preparedCache struct {
	entries       []preparedEntry
	deallocations int
}

type preparedEntry struct {
	name, sql, variant string
	parsedFor          *Statement
}

func (c *preparedCache) expire(state sessionState) {
	if c.deallocations != state.deallocations {
		c.entries, c.deallocations = nil, state.deallocations
	}
}

// forgetIfNamed empties the cache if a client's Parse or Close may be of one of our statements.
func (c *preparedCache) forgetIfNamed(name []byte) {
	if bytes.HasPrefix(name, []byte(ownName)) {
		c.entries = nil
	}
}

// bind adds to b what binds q to a portal, on behalf of a client's statement.
// shape is the result's, if it can change under q.
func (c *preparedCache) bind(b *batch, q Query, behalf *Statement, shape []byte, portal string, resultFormats []int16) {
	b.secret = b.secret || q.Secret
	types := make([]uint32, len(q.Params))
	bind := &pgproto3.Bind{
		DestinationPortal: portal, ResultFormatCodes: resultFormats,
		Parameters: make([][]byte, len(q.Params)), ParameterFormatCodes: make([]int16, len(q.Params)),
	}
	variant := append([]byte(q.Variant), shape...)
	for i, param := range q.Params {
		types[i], bind.Parameters[i] = param.Type, param.Value
		if param.Binary {
			bind.ParameterFormatCodes[i] = pgproto3.BinaryFormat
		}
		variant = binary.BigEndian.AppendUint32(variant, param.Type)
	}

	if q.Unprepared {
		bind.PreparedStatement = ownName
		b.quiet(&pgproto3.Close{ObjectType: 'S', Name: ownName}, &pgproto3.Parse{Name: ownName, Query: q.SQL, ParameterOIDs: types}, bind)
		return
	}
	at := slices.IndexFunc(c.entries, func(e preparedEntry) bool { return e.sql == q.SQL && e.variant == string(variant) })
	stale := at < 0 || q.Reparse && c.entries[at].parsedFor != behalf
	if at < 0 {
		if len(c.entries) < maxPrepared {
			c.entries = append(c.entries, preparedEntry{name: ownName + "_" + strconv.Itoa(len(c.entries))})
		}
		at = len(c.entries) - 1
	}
	if e := &c.entries[at]; stale {
		e.sql, e.variant, e.parsedFor = q.SQL, string(variant), behalf
		b.quiet(&pgproto3.Close{ObjectType: 'S', Name: e.name}, &pgproto3.Parse{Name: e.name, Query: q.SQL, ParameterOIDs: types})
	}
	used := c.entries[at]
	copy(c.entries[1:], c.entries[:at])
	c.entries[0] = used

	bind.PreparedStatement = used.name
	b.quiet(bind)
}
