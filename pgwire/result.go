package pgwire

import (
	"strconv"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
)

// A Result holds the rows for a client's statement until the client fetches them.
type Result struct {
	// Rows is the number of rows.
	Rows int
	// Hidden is the last row's hidden column in binary format, or nil for NULL.
	Hidden []byte
	// Tag, if set, replaces the command tag "SELECT n".
	Tag string

	description []byte // a RowDescription message
	unsent      []byte // DataRow and NoticeResponse messages
	sent        int    // the number of rows that the client has fetched
	substituted bool   // it is from Substitute, and has no rows: Postgres has yet to run the portal
}

// newResult makes a Result of the output of a Try, and removes the hidden column from each row.
func newResult(output []byte) (*Result, error) {
	r := &Result{unsent: make([]byte, 0, len(output))}
	var row pgproto3.DataRow
	for kind, body := range frame.Messages(output) {
		if kind != frame.DataRow {
			r.unsent = frame.Append(r.unsent, kind, body)
			continue
		}
		if err := row.Decode(body); err != nil || len(row.Values) == 0 {
			return nil, errUnsupported
		}
		r.Rows++
		r.Hidden = row.Values[len(row.Values)-1]
		r.unsent = frame.Encode(r.unsent, &pgproto3.DataRow{Values: row.Values[:len(row.Values)-1]})
	}
	return r, nil
}

// Edit replaces the rows with those that edit returns. Any notices are moved ahead of the rows.
func (r *Result) Edit(edit func([]Row) []Row) {
	rows := decodeRows(r.unsent)
	edited := withoutRows(r.unsent)
	rows = edit(rows)
	for _, row := range rows {
		edited = frame.Encode(edited, &pgproto3.DataRow{Values: row})
	}
	r.Rows, r.unsent = len(rows), edited
}

func withoutRows(output []byte) (notices []byte) {
	for kind, body := range frame.Messages(output) {
		if kind != frame.DataRow {
			notices = frame.Append(notices, kind, body)
		}
	}
	return notices
}

func decodeRows(output []byte) (rows []Row) {
	for kind, body := range frame.Messages(output) {
		var row pgproto3.DataRow
		if kind == frame.DataRow && row.Decode(body) == nil {
			rows = append(rows, row.Values)
		}
	}
	return rows
}

func (r *Result) describe() []byte { return r.description }

// execute returns the reply to an Execute with the given row limit.
func (r *Result) execute(limit int) []byte {
	rows, size := 0, 0
	for kind, body := range frame.Messages(r.unsent) {
		size += frame.HeaderSize + len(body)
		if kind == frame.DataRow {
			rows++
			r.sent++
		}
		// Postgres suspends a portal at the row limit, even if no rows are left.
		if limit > 0 && rows == limit {
			reply := r.unsent[:size:size]
			r.unsent = r.unsent[size:]
			return frame.Append(reply, frame.PortalSuspended, nil)
		}
	}
	tag := r.Tag
	if tag == "" {
		tag = "SELECT " + strconv.Itoa(rows)
	}
	reply := r.unsent
	r.unsent = nil
	return frame.Encode(reply, &pgproto3.CommandComplete{CommandTag: []byte(tag)})
}
