package replica

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

var errMalformed = errors.New("malformed message from Postgres")

// A decoder reads pgoutput messages and binary COPY rows. Past the end it sets
// failed and returns zeros. What it returns aliases its input.
type decoder struct {
	rest   []byte
	failed bool
}

// A field is a column's value in a row.
type field struct {
	kind  byte
	value []byte
}

const (
	fieldNull      = 'n'
	fieldUnchanged = 'u' // a TOASTed value that an update left as it was
	fieldText      = 't'
	fieldBinary    = 'b'
)

func (f field) hasValue() bool { return f.kind == fieldText || f.kind == fieldBinary }

func (d *decoder) bytes(n int) []byte {
	if n < 0 || n > len(d.rest) {
		d.rest, d.failed = nil, true
		return nil
	}
	taken := d.rest[:n:n]
	d.rest = d.rest[n:]
	return taken
}

func (d *decoder) fixed(n int) []byte {
	if taken := d.bytes(n); taken != nil {
		return taken
	}
	return make([]byte, n)
}

func (d *decoder) byte() byte     { return d.fixed(1)[0] }
func (d *decoder) int16() int     { return int(int16(binary.BigEndian.Uint16(d.fixed(2)))) }
func (d *decoder) uint32() uint32 { return binary.BigEndian.Uint32(d.fixed(4)) }
func (d *decoder) int32() int     { return int(int32(d.uint32())) }
func (d *decoder) lsn() mvcc.LSN  { return mvcc.LSN(binary.BigEndian.Uint64(d.fixed(8))) }

func (d *decoder) string() string {
	text := d.bytes(bytes.IndexByte(d.rest, 0))
	d.byte()
	return string(text)
}

// copyRow appends the fields of a COPY row; the trailer has none.
func (d *decoder) copyRow(fields []field) []field {
	for n := d.int16(); n > 0 && !d.failed; n-- {
		if size := d.int32(); size == -1 {
			fields = append(fields, field{kind: fieldNull})
		} else {
			fields = append(fields, field{fieldBinary, d.bytes(size)})
		}
	}
	return fields
}

// tuple appends the fields of pgoutput's TupleData.
func (d *decoder) tuple(fields []field) []field {
	for n := d.int16(); n > 0 && !d.failed; n-- {
		f := field{kind: d.byte()}
		switch f.kind {
		case fieldText, fieldBinary:
			f.value = d.bytes(d.int32())
		case fieldNull, fieldUnchanged:
		default:
			d.failed = true
		}
		fields = append(fields, f)
	}
	return fields
}

// The kinds of pgoutput message that matter to an index.
const (
	changeBegin    = 'B'
	changeCommit   = 'C'
	changeRelation = 'R'
	changeInsert   = 'I'
	changeUpdate   = 'U'
	changeDelete   = 'D'
	changeTruncate = 'T'

	// A transaction in progress comes in blocks, each from a start to a stop.
	changeStreamStart  = 'S'
	changeStreamStop   = 'E'
	changeStreamCommit = 'c'
	changeStreamAbort  = 'A'
)

// changesRows reports whether a kind of message changes the rows of a table.
func changesRows(kind byte) bool {
	return kind == changeInsert || kind == changeUpdate || kind == changeDelete || kind == changeTruncate
}

// A change is a pgoutput message of protocol version 2. It is reused for the next.
type change struct {
	kind        byte
	commit, end mvcc.LSN // where the commit record starts, and ends
	xid         uint32   // of the transaction
	subxid      uint32   // of the subtransaction, in one that is in progress
	relations   []uint32 // several only for Truncate
	old, new    []field  // old is empty for an update that keeps the key
	layout      layout   // of Relation
}

// A layout lists the columns of a relation as the stream sends them.
type layout struct {
	names    []string
	types    []uint32
	identity []bool // whether each is part of the replica identity
}

// standsAlone reports whether the message belongs outside of Begin and Commit.
func (c *change) standsAlone() bool {
	return c.kind == changeBegin || c.kind == changeStreamStart || c.kind == changeStreamCommit || c.kind == changeStreamAbort
}

// decode reads a message, which may be from a block of a transaction in progress.
func (c *change) decode(message []byte, inBlock bool) error {
	d := decoder{rest: message}
	*c = change{kind: d.byte(), relations: c.relations[:0], old: c.old[:0], new: c.new[:0]}
	if inBlock {
		c.subxid = d.uint32()
	}
	switch c.kind {
	case changeBegin:
		c.commit, _, c.xid = d.lsn(), d.bytes(8), d.uint32()
	case changeCommit:
		_, c.commit, c.end = d.byte(), d.lsn(), d.lsn()
	case changeStreamStart:
		c.xid = d.uint32()
	case changeStreamCommit:
		c.xid, _, c.commit, c.end = d.uint32(), d.byte(), d.lsn(), d.lsn()
	case changeStreamAbort:
		c.xid, c.subxid = d.uint32(), d.uint32()
	case changeRelation:
		c.relations = append(c.relations, d.uint32())
		_, _, _ = d.string(), d.string(), d.byte() // schema, name, kind of identity
		for n := d.int16(); n > 0 && !d.failed; n-- {
			c.layout.identity = append(c.layout.identity, d.byte()&1 != 0)
			c.layout.names = append(c.layout.names, d.string())
			c.layout.types = append(c.layout.types, d.uint32())
			d.bytes(4) // the type's modifier
		}
	case changeInsert, changeUpdate, changeDelete:
		c.relations = append(c.relations, d.uint32())
		for len(d.rest) > 0 {
			if d.byte() == 'N' {
				c.new = d.tuple(c.new[:0])
			} else {
				c.old = d.tuple(c.old[:0])
			}
		}
	case changeTruncate:
		n, _ := d.int32(), d.byte()
		for ; n > 0 && !d.failed; n-- {
			c.relations = append(c.relations, d.uint32())
		}
	}
	if d.failed {
		return errMalformed
	}
	return nil
}
