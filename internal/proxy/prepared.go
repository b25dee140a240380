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
	answers, err := e.call.Ask(append(effectQueries(execute.Names), pgwire.Query{SQL: preparedQuery, Params: []pgwire.Param{textParam(execute.Name)}})...)
	if err != nil {
		return err
	}
	rows := answers[len(answers)-1]
	e.effects.read(answers[:len(answers)-1])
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
				SQL:     "SELECT value::" + string(rows[i][preparedTypeName]) + " FROM (" + arg.SQL + ") AS argument (value) WHERE " + assignable,
				Params:  []pgwire.Param{{Type: pgtype.OIDOID, Value: rows[i][preparedType]}},
				Reparse: true, Formats: []int16{pgproto3.BinaryFormat},
			})
		}
	}
	if e.effects.volatile(execute.Names) {
		e.unfit = reasonVolatile
	}
	if len(queries) == 0 || e.unfit != nil {
		return nil
	}
	if answers, err = e.call.Ask(queries...); err != nil {
		return err
	}
	for i, param := range computed {
		if len(answers[i]) != 1 {
			return errRelay
		}
		param.Value, param.Binary = answers[i][0][0], true
	}
	return nil
}

// assignable holds if EXECUTE takes a value for the type $1, which it then casts it to.
var assignable = schema.Qualify(`$1 @= ANY (ARRAY[@pg_typeof(value), '@text'::@regtype, '@varchar'::@regtype]::@oid[]) OR EXISTS (
	SELECT FROM @pg_cast c, @pg_type given, @pg_type wanted
	WHERE given.oid @= @pg_typeof(value)::@oid AND wanted.oid @= $1 AND c.castcontext @<> 'e'
	AND (c.castsource @= given.oid AND c.casttarget @= wanted.oid OR given.typcategory @= 'A' AND wanted.typcategory @= 'A'
		AND c.castsource @= given.typelem AND c.casttarget @= wanted.typelem))`)
