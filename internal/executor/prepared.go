package executor

import (
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/pgvalue"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/internal/search/probe"
	"github.com/pgsindi/pgsindi/pgwire"
)

// The columns of preparedQuery, which has a row for each parameter, or one if there is none.
const (
	preparedText = iota
	preparedAt
	preparedType
	preparedTypeName
	preparedColumns
)

var preparedQuery = schema.Qualify(`SELECT CASE WHEN COALESCE(n, 1) @= 1 THEN s.statement END, EXTRACT(epoch FROM s.prepare_time),
	type::@oid, @format_type(type, -1)
	FROM @pg_prepared_statements s LEFT JOIN @unnest(s.parameter_types) WITH ORDINALITY AS p (type, n) ON true
	WHERE s.name @= $1 AND s.from_sql ORDER BY n`)

// openPrepared replaces the plan of an EXECUTE by that of the statement which the session
// has under that name. It has Postgres compute the arguments, which become the parameters.
func (e *execution) openPrepared() error {
	execute := e.plan.Execute
	answers, err := e.call.Ask(pgwire.Query{SQL: preparedQuery, Params: []pgwire.Param{pgvalue.Text(execute.Name)}})
	if err != nil {
		return err
	}
	rows := answers[0]
	if len(rows) != max(1, len(execute.Args)) || len(rows[0]) != preparedColumns || (rows[0][preparedType] == nil) != (len(execute.Args) == 0) {
		return errAsSent
	}
	if e.plan = e.executor.config.Planner.Prepared(rows[0][preparedText], execute.Name, len(execute.Args)); e.plan == nil {
		return errAsSent
	}
	e.rewriter.variant = string(rows[0][preparedAt])

	var queries []pgwire.Query
	var computed []*pgwire.Param
	e.rewriter.params = make([]pgwire.Param, len(execute.Args))
	for i, arg := range execute.Args {
		param := &e.rewriter.params[i]
		if param.Type, err = pgvalue.ReadOID(rows[i][preparedType]); err != nil {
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
	if len(queries) == 0 {
		return nil
	}
	if e.effects, err = probe.EffectsOf(e.call, execute.Names); err != nil {
		return err
	}
	if e.effects.Volatile(execute.Names) {
		e.unfit = fallback.Volatile
		return nil
	}
	if answers, err = e.call.Ask(queries...); err != nil {
		return err
	}
	for i, param := range computed {
		if len(answers[i]) != 1 || len(answers[i][0]) != 1 {
			return errAsSent
		}
		param.Value, param.Binary = answers[i][0][0], true
	}
	return nil
}

// assignable is a condition that holds if EXECUTE would accept value for a parameter of type $1.
var assignable = schema.Qualify(`$1 @= ANY (ARRAY[@pg_typeof(value), '@text'::@regtype, '@varchar'::@regtype]::@oid[]) OR EXISTS (
	SELECT FROM @pg_cast c, @pg_type given, @pg_type wanted
	WHERE given.oid @= @pg_typeof(value)::@oid AND wanted.oid @= $1 AND c.castcontext @<> 'e'
	AND (c.castsource @= given.oid AND c.casttarget @= wanted.oid OR given.typcategory @= 'A' AND wanted.typcategory @= 'A'
		AND c.castsource @= given.typelem AND c.casttarget @= wanted.typelem))`)
