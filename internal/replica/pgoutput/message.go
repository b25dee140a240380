// Package pgoutput decodes the messages of Postgres's logical replication protocol, version 2, and
// spools those of transactions that are streamed while they are still in progress.
// It knows nothing of connections or indexes.
//
// No input makes it panic, which is why pglogrepl's decoder is not used: that checks no bounds.
package pgoutput

import (
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

// The kinds of message that matter to an index, under the names in Postgres's manual.
const (
	Begin    = 'B'
	Commit   = 'C'
	Relation = 'R'
	Insert   = 'I'
	Update   = 'U'
	Delete   = 'D'
	Truncate = 'T'

	// A transaction in progress arrives in blocks, each from a StreamStart to a StreamStop.
	StreamStart  = 'S'
	StreamStop   = 'E'
	StreamCommit = 'c'
	StreamAbort  = 'A'
)

// ChangesRows reports whether a kind of message changes the rows of a table.
func ChangesRows(kind byte) bool {
	return kind == Insert || kind == Update || kind == Delete || kind == Truncate
}

// A Message is a decoded message. Its Kind determines which of the other fields are set.
type Message struct {
	Kind              byte
	CommitLSN, EndLSN mvcc.LSN      // where the commit record starts and ends
	XID, SubXID       uint32        // SubXID is sent only for a transaction in progress
	Relations         []uint32      // OIDs; only Truncate has more than one
	Old, New          []tuple.Field // Old is empty for an update that does not change the key
	Layout            Layout        // set by Relation
}

// A Layout lists the columns of a relation, in the order in which its rows have them.
type Layout struct {
	Names    []string
	Types    []uint32
	Identity []bool // whether the column is part of the replica identity
}

// IsTopLevel reports whether the message may only occur outside of a Begin and its Commit.
func (m *Message) IsTopLevel() bool {
	return m.Kind == Begin || m.Kind == StreamStart || m.Kind == StreamCommit || m.Kind == StreamAbort
}

// Decode overwrites m, reusing its slices. The fields of Old and New point into data.
// inBlock says that the message came between a StreamStart and a StreamStop.
func (m *Message) Decode(data []byte, inBlock bool) error {
	d := tuple.Decoder{Rest: data}
	*m = Message{Kind: d.Byte(), Relations: m.Relations[:0], Old: m.Old[:0], New: m.New[:0]}
	if inBlock {
		m.SubXID = d.Uint32()
	}
	switch m.Kind {
	case Begin:
		m.CommitLSN, _, m.XID = mvcc.LSN(d.Uint64()), d.Uint64(), d.Uint32()
	case Commit:
		_, m.CommitLSN, m.EndLSN = d.Byte(), mvcc.LSN(d.Uint64()), mvcc.LSN(d.Uint64())
	case StreamStart:
		m.XID = d.Uint32()
	case StreamCommit:
		m.XID, _, m.CommitLSN, m.EndLSN = d.Uint32(), d.Byte(), mvcc.LSN(d.Uint64()), mvcc.LSN(d.Uint64())
	case StreamAbort:
		m.XID, m.SubXID = d.Uint32(), d.Uint32()
	case Relation:
		m.Relations = append(m.Relations, d.Uint32())
		_, _, _ = d.CString(), d.CString(), d.Byte() // the schema, the name and the kind of replica identity
		for n := d.Int16(); n > 0 && !d.Failed; n-- {
			m.Layout.Identity = append(m.Layout.Identity, d.Byte()&1 != 0)
			m.Layout.Names = append(m.Layout.Names, d.CString())
			m.Layout.Types = append(m.Layout.Types, d.Uint32())
			d.Bytes(4) // the type's modifier
		}
	case Insert, Update, Delete:
		m.Relations = append(m.Relations, d.Uint32())
		for len(d.Rest) > 0 {
			if d.Byte() == 'N' {
				m.New = appendTupleData(m.New[:0], &d)
			} else {
				m.Old = appendTupleData(m.Old[:0], &d)
			}
		}
	case Truncate:
		n, _ := d.Int32(), d.Byte()
		for ; n > 0 && !d.Failed; n-- {
			m.Relations = append(m.Relations, d.Uint32())
		}
	}
	if d.Failed {
		return tuple.ErrMalformed
	}
	return nil
}

func appendTupleData(fields []tuple.Field, d *tuple.Decoder) []tuple.Field {
	for n := d.Int16(); n > 0 && !d.Failed; n-- {
		f := tuple.Field{Kind: d.Byte()}
		switch f.Kind {
		case tuple.Text, tuple.Binary:
			f.Value = d.Bytes(d.Int32())
		case tuple.Null, tuple.Unchanged:
		default:
			d.Failed = true
		}
		fields = append(fields, f)
	}
	return fields
}
