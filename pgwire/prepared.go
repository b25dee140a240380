package pgwire

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"slices"
	"strconv"
	"weak"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

// maxPrepared is how many queries the relay keeps prepared in a session.
const maxPrepared = 256

// A Query is a statement that Answer runs in the client's session. Unless it is
// Unprepared, it stays prepared there. The client can then replace it with DEALLOCATE
// and PREPARE, and so read its parameters and forge its rows.
type Query struct {
	SQL string
	// Unprepared parses the text immediately before each use. The client cannot
	// replace it then, and Postgres plans it for the values of its parameters.
	Unprepared bool
	// Variant distinguishes queries that have the same text but must not share a plan.
	Variant string
	// Reparse parses the query again whenever the client has parsed its statement again.
	Reparse bool
	Params  []Param
	// Formats has the format codes of the result's columns, as in a Bind message. Only Ask and Each use it.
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

// A preparedCache lists the queries that the relay has prepared in a session, the most
// recently used first. A name is closed before each Parse, so emptying the cache is always safe.
type preparedCache struct {
	entries       []preparedEntry
	deallocations int
}

// A preparedEntry keeps neither the query's text nor the claimed statement alive, since both can be megabytes.
type preparedEntry struct {
	name      string
	digest    uint64 // of the text, the variant, the columns and the parameters' types
	parsedFor weak.Pointer[Statement]
}

var digestSeed = maphash.MakeSeed()

// expire empties the cache if the client has deallocated any statement.
func (c *preparedCache) expire(state pipeline.State) {
	if c.deallocations != state.Deallocations {
		c.entries, c.deallocations = nil, state.Deallocations
	}
}

// forgetIfNamed empties the cache if the name in a client's Parse or Close may be one of the relay's.
func (c *preparedCache) forgetIfNamed(name []byte) {
	if bytes.HasPrefix(name, []byte(pipeline.OwnName)) {
		c.entries = nil
	}
}

// bind adds to b the messages that bind q to a portal, on behalf of a claimed statement.
// If q has that statement's columns, columns is their description. It is part of the
// cache's key, because Postgres refuses to run a prepared statement whose columns have changed.
func (c *preparedCache) bind(b *pipeline.Batch, q Query, claimed *Statement, columns []byte, portal string, resultFormats []int16) {
	b.Secret = b.Secret || q.Secret
	types := make([]uint32, len(q.Params))
	bind := &pgproto3.Bind{
		DestinationPortal: portal, ResultFormatCodes: resultFormats,
		Parameters: make([][]byte, len(q.Params)), ParameterFormatCodes: make([]int16, len(q.Params)),
	}
	for i, param := range q.Params {
		types[i], bind.Parameters[i] = param.Type, param.Value
		if param.Binary {
			bind.ParameterFormatCodes[i] = pgproto3.BinaryFormat
		}
	}

	if q.Unprepared {
		bind.PreparedStatement = pipeline.OwnName
		b.Silent(&pgproto3.Close{ObjectType: 'S', Name: pipeline.OwnName}, &pgproto3.Parse{Name: pipeline.OwnName, Query: q.SQL, ParameterOIDs: types}, bind)
		return
	}

	signature := slices.Clone(columns)
	for _, oid := range types {
		signature = binary.BigEndian.AppendUint32(signature, oid)
	}
	digest := maphash.Comparable(digestSeed, [...]string{q.SQL, q.Variant, string(signature)})
	var parsedFor weak.Pointer[Statement]
	if q.Reparse {
		parsedFor = weak.Make(claimed)
	}
	at := slices.IndexFunc(c.entries, func(e preparedEntry) bool { return e.digest == digest })
	stale := at < 0 || q.Reparse && c.entries[at].parsedFor != parsedFor
	if at < 0 {
		if len(c.entries) < maxPrepared {
			c.entries = append(c.entries, preparedEntry{name: pipeline.OwnName + "_" + strconv.Itoa(len(c.entries))})
		}
		at = len(c.entries) - 1 // the new entry, or else the least recently used
	}
	if e := &c.entries[at]; stale {
		e.digest, e.parsedFor = digest, parsedFor
		b.Silent(&pgproto3.Close{ObjectType: 'S', Name: e.name}, &pgproto3.Parse{Name: e.name, Query: q.SQL, ParameterOIDs: types})
	}
	used := c.entries[at]
	copy(c.entries[1:], c.entries[:at])
	c.entries[0] = used

	bind.PreparedStatement = used.name
	b.Silent(bind)
}
