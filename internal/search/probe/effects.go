package probe

import (
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/pgvalue"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// An effect says that a function, operator, cast or relation is volatile, or that a function returns a set.
// The client could then notice if its statement ran twice, or was rewritten.
type effect struct{ kind, name string }

// The kinds of effect, as the queries below return them.
const (
	volatileFunction = "function"
	volatileField    = "field" // a user's function, which may be written as a column
	volatileOperator = "operator"
	volatileCast     = "cast"
	volatileRelation = "relation"
	returnsSet       = "set"
)

// namesQuery finds the effects of functions ($1), operators ($2) and, if $3,
// casts. It goes by names alone, so one volatile overload is enough. It leaves out the
// function that reads a stored result in Citus, which is declared volatile and is not.
var namesQuery = schema.Qualify(`SELECT kind, p.proname::@text FROM @pg_proc p, LATERAL (VALUES
		('function', p.provolatile @= 'v'), ('field', p.provolatile @= 'v' AND p.oid @>= ` + firstUserOID + `), ('set', p.proretset)
	) AS effects (kind, holds) WHERE p.proname @= ANY ($1) AND holds
	AND NOT (kind @<> 'set' AND p.proname @= 'read_intermediate_result' AND p.pronamespace @= 'pg_catalog'::@regnamespace::@oid)
UNION ALL SELECT 'operator', o.oprname FROM @pg_operator o WHERE o.oprname @= ANY ($2) AND o.oid @>= ` + firstUserOID + `
	AND (SELECT p.provolatile @= 'v' FROM @pg_proc p WHERE p.oid @= o.oprcode::@oid)
UNION ALL SELECT 'cast', '' FROM @pg_cast c WHERE $3 AND c.oid @>= ` + firstUserOID + `
	AND (SELECT p.provolatile @= 'v' FROM @pg_proc p WHERE p.oid @= c.castfunc)`)

// relationsQuery finds the relations that lead, through views and the policies
// that bind the role, to a volatile function or a foreign table. It reads their
// stored trees, because pg_depend leaves out the functions that come with Postgres.
var relationsQuery = schema.Qualify(`WITH RECURSIVE reached (name, kind, oid) AS (
	SELECT name, 'rel' COLLATE @"C", @to_regclass(name)::@oid FROM @unnest($1) name
	UNION
	SELECT r.name, found[1], found[2]::@oid FROM reached r, LATERAL (
		SELECT w.ev_action::@text FROM @pg_rewrite w JOIN @pg_class c ON c.oid @= w.ev_class
		 WHERE w.ev_class @= r.oid AND w.ev_type @= '1' AND c.relkind @= 'v'
		UNION ALL
		SELECT y.polqual::@text FROM @pg_policy y WHERE y.polrelid @= r.oid AND y.polcmd @= ANY ('{r,*}') AND @row_security_active(r.oid)
		 AND EXISTS (SELECT FROM @unnest(y.polroles) who WHERE who @= 0::@oid OR @pg_has_role(who, 'USAGE'))
	) AS trees (tree), @regexp_matches(tree COLLATE @"C", ':(?:op)?(rel|func)id ([0-9]+)', 'g') found
	WHERE r.kind @= 'rel')
SELECT DISTINCT 'relation', name FROM reached r WHERE CASE WHEN r.kind @= 'rel'
	THEN (SELECT c.relkind @= 'f' FROM @pg_class c WHERE c.oid @= r.oid)
	ELSE (SELECT p.provolatile @= 'v' FROM @pg_proc p WHERE p.oid @= r.oid) END`)

// Effects are those that the session has found for the names in a statement.
type Effects []effect

// EffectsOf asks for the effects of some names.
func EffectsOf(session Asker, names planner.Names) (effects Effects, err error) {
	var b batch
	effects.ask(&b, names)
	err = b.run(session)
	return effects, err
}

// ask adds to a batch the queries for the effects of some names.
func (e *Effects) ask(b *batch, names ...planner.Names) {
	var all planner.Names
	for _, n := range names {
		all.Functions = append(append(all.Functions, n.Functions...), n.Fields...)
		all.Operators, all.Relations = append(all.Operators, n.Operators...), append(all.Relations, n.Relations...)
		all.Casts = all.Casts || n.Casts
	}
	const columns = 2
	read := func(row pgwire.Row) error {
		*e = append(*e, effect{string(row[0]), string(row[1])})
		return nil
	}
	if len(all.Functions)+len(all.Operators) > 0 || all.Casts {
		b.add(pgwire.Query{SQL: namesQuery, Params: []pgwire.Param{
			pgvalue.Array(pgtype.NameArrayOID, all.Functions), pgvalue.Array(pgtype.NameArrayOID, all.Operators), pgvalue.Bool(all.Casts),
		}}, columns, read)
	}
	if len(all.Relations) > 0 {
		b.add(pgwire.Query{SQL: relationsQuery, Params: []pgwire.Param{pgvalue.Array(pgtype.TextArrayOID, all.Relations)}}, columns, read)
	}
}

func (e Effects) have(kind string, names ...string) bool {
	return slices.ContainsFunc(e, func(found effect) bool { return found.kind == kind && slices.Contains(names, found.name) })
}

// Volatile reports whether any of the names may run a volatile function or read a foreign table.
func (e Effects) Volatile(n planner.Names) bool {
	return e.have(volatileFunction, n.Functions...) || e.have(volatileField, n.Fields...) || e.have(volatileOperator, n.Operators...) ||
		e.have(volatileRelation, n.Relations...) || n.Casts && e.have(volatileCast, "")
}

// ReturnSets reports whether any of the functions may return a set.
func (e Effects) ReturnSets(functions []string) bool { return e.have(returnsSet, functions...) }

// Repeatable reports whether a search's rows can be chosen twice without the client noticing.
func (e Effects) Repeatable(s *planner.Search, rowSecurity bool) bool {
	if e.Volatile(s.Deciding) || e.have(volatileRelation, s.Table) {
		return false
	}
	// A function, a view or a policy can read a setting, which the rest of the statement may change first.
	readsSettings := rowSecurity || len(s.Deciding.Functions)+len(s.Deciding.Relations) > 0
	return !readsSettings || !slices.Contains(s.Outside, "set_config") && !e.have(volatileField, s.Outside...)
}
