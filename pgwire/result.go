package pgwire

import (
	"encoding/binary"
	"iter"
	"strconv"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A Result holds the rows of a Try until the client fetches them.
type Result struct {
	// Rows is the number of rows.
	Rows int
	// Hidden is the last row's hidden column in binary format, or nil for NULL.
	Hidden []byte
	// Tag, if set, replaces the command tag "SELECT n".
	Tag string

	description []byte // a RowDescription message
	unsent      []byte // DataRow and NoticeResponse messages
	sent        int    // rows
	unrun       bool   // it stands for a portal that Postgres has yet to run
}

// messages iterates over a run of whole messages.
func messages(run []byte) iter.Seq2[byte, []byte] {
	return func(yield func(kind byte, body []byte) bool) {
		for len(run) > 0 {
			end := 1 + int(binary.BigEndian.Uint32(run[1:]))
			kind, body := run[0], run[headerSize:end]
			if run = run[end:]; !yield(kind, body) {
				return
			}
		}
	}
}

// newResult takes the hidden column off each row of output.
func newResult(output []byte) (*Result, error) {
	r := &Result{unsent: make([]byte, 0, len(output))}
	var row pgproto3.DataRow
	for kind, body := range messages(output) {
		if kind != msgDataRow {
			r.unsent = appendMessage(r.unsent, kind, body)
			continue
		}
		if err := row.Decode(body); err != nil || len(row.Values) == 0 {
			return nil, errUnsupported
		}
		r.Rows++
		r.Hidden = row.Values[len(row.Values)-1]
		r.unsent = encode(r.unsent, &pgproto3.DataRow{Values: row.Values[:len(row.Values)-1]})
	}
	return r, nil
}

// Edit replaces the rows by what edit makes of them. Notices go first.
func (r *Result) Edit(edit func([]Row) []Row) {
	rows := decodeRows(r.unsent)
	edited := withoutRows(r.unsent)
	rows = edit(rows)
	for _, row := range rows {
		edited = encode(edited, &pgproto3.DataRow{Values: row})
	}
	r.Rows, r.unsent = len(rows), edited
}

func withoutRows(output []byte) (notices []byte) {
	for kind, body := range messages(output) {
		if kind != msgDataRow {
			notices = appendMessage(notices, kind, body)
		}
	}
	return notices
}

func decodeRows(output []byte) (rows []Row) {
	for kind, body := range messages(output) {
		var row pgproto3.DataRow
		if kind == msgDataRow && row.Decode(body) == nil {
			rows = append(rows, row.Values)
		}
	}
	return rows
}

func (r *Result) describe() []byte { return r.description }

// execute returns the reply to an Execute with the given row limit.
func (r *Result) execute(limit int) []byte {
	rows, size := 0, 0
	for kind, body := range messages(r.unsent) {
		size += headerSize + len(body)
		if kind == msgDataRow {
			rows++
			r.sent++
		}
		// Postgres suspends a portal at its limit, even on the last row.
		if limit > 0 && rows == limit {
			reply := r.unsent[:size:size]
			r.unsent = r.unsent[size:]
			return appendMessage(reply, msgPortalSuspended, nil)
		}
	}
	tag := r.Tag
	if tag == "" {
		tag = "SELECT " + strconv.Itoa(rows)
	}
	reply := r.unsent
	r.unsent = nil
	return encode(reply, &pgproto3.CommandComplete{CommandTag: []byte(tag)})
}
