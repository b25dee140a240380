package proxy

import (
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/pgwire"
)

// maxPreparedNames is how many a session's memo keeps.
const maxPreparedNames = 256

func (m *sessionMemo) notePrepared(name string) {
	if !slices.Contains(m.prepared, name) {
		m.prepared = append(m.prepared[max(0, len(m.prepared)+1-maxPreparedNames):], name)
	}
}

// The columns of preparedQuery, which has a row for each parameter, or one if there is none.
const (
	preparedText = iota
	preparedAt
	preparedType
	preparedTypeName
)

var preparedQuery = schema.Qualify(`SELECT CASE WHEN COALESCE(n, 1) @= 1 THEN s.statement END, EXTRACT(epoch FROM s.prepare_time),
	type::@oid, @format_type(type, -1)
	FROM @pg_prepared_statements s LEFT JOIN @unnest(s.parameter_types) WITH ORDINALITY AS p (type, n) ON true
	WHERE s.name @= $1 AND s.from_sql ORDER BY n`)

// openPrepared turns from an EXECUTE to the statement that the session has under its name.
func (e *execution) openPrepared() error {
	execute := e.plan.Execute
	answers, err := e.call.Ask(pgwire.Query{SQL: preparedQuery, Params: []pgwire.Param{textParam(execute.Name)}})
	if err != nil {
		return err
	}
	rows := answers[0]
	if len(rows) != max(1, len(execute.Args)) || (rows[0][preparedType] == nil) != (len(execute.Args) == 0) {
		return errRelay
	}
	if e.plan = e.planner.Prepared(rows[0][preparedText], execute.Name, len(execute.Args)); e.plan == nil {
		return errRelay
	}
	e.variant = string(rows[0][preparedAt])

	var queries []pgwire.Query
	var computed []*pgwire.Param
	e.params = make([]pgwire.Param, len(execute.Args))
	for i, arg := range execute.Args {
		param := &e.params[i]
		if param.Type, err = readOID(rows[i][preparedType]); err != nil {
			return err
		}
		if param.Value = arg.Value; arg.SQL != "" {
			computed, queries = append(computed, param), append(queries, pgwire.Query{
				SQL: "SELECT value::" + string(rows[i][preparedTypeName]) +
					", pg_catalog.pg_typeof(value)::pg_catalog.oid FROM (" + arg.SQL + ") AS argument (value)",
				Reparse: true, Formats: []int16{pgproto3.BinaryFormat, pgproto3.TextFormat},
			})
		}
	}
	if len(queries) == 0 {
		return nil
	}
	if answers, err = e.call.Ask(queries...); err != nil {
		return err
	}
	for i, param := range computed {
		if len(answers[i]) != 1 {
			return errRelay
		}
		if given, _ := readOID(answers[i][0][1]); !isAssignable(given, param.Type) {
			return errRelay
		}
		param.Value, param.Binary = answers[i][0][0], true
	}
	return nil
}

// isAssignable reports whether EXECUTE surely takes a value of one type for another, as a cast does.
func isAssignable(from, to uint32) bool {
	isNumber := func(oid uint32) bool {
		return isInteger(oid) || oid == pgtype.NumericOID || oid == pgtype.Float4OID || oid == pgtype.Float8OID
	}
	isIntegers := func(oid uint32) bool { return oid == pgtype.Int4ArrayOID || oid == pgtype.Int8ArrayOID }
	return from == to || isText(to) || isNumber(from) && isNumber(to) || isIntegers(from) && isIntegers(to)
}
