package proxy

import (
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// An effect is something about a name that could show if a statement ran twice.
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
// casts. It goes by names alone. Citus calls the reading of a stored result volatile.
var namesQuery = schema.Qualify(`SELECT kind, p.proname::@text FROM @pg_proc p, LATERAL (VALUES
		('function', p.provolatile @= 'v'), ('field', p.provolatile @= 'v' AND p.oid @>= ` + firstUserOID + `), ('set', p.proretset)
	) AS effects (kind, holds) WHERE p.proname @= ANY ($1) AND holds
	AND NOT (kind @<> 'set' AND p.proname @= 'read_intermediate_result' AND p.pronamespace @= 'pg_catalog'::@regnamespace::@oid)
UNION ALL SELECT 'operator', o.oprname FROM @pg_operator o WHERE o.oprname @= ANY ($2) AND o.oid @>= ` + firstUserOID + `
	AND (SELECT p.provolatile @= 'v' FROM @pg_proc p WHERE p.oid @= o.oprcode::@oid)
UNION ALL SELECT 'cast', '' FROM @pg_cast c WHERE $3 AND c.oid @>= ` + firstUserOID + `
	AND (SELECT p.provolatile @= 'v' FROM @pg_proc p WHERE p.oid @= c.castfunc)`)

// relationsQuery finds the relations that lead, through views and the policies
// that bind the role, to a volatile function or a foreign table. Only the stored
// trees tell: pg_depend leaves out what comes with Postgres.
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

// effectQueries returns the queries for the effects of some names.
func effectQueries(names ...planner.Names) (queries []pgwire.Query) {
	var all planner.Names
	for _, n := range names {
		all.Functions = append(append(all.Functions, n.Functions...), n.Fields...)
		all.Operators, all.Relations = append(all.Operators, n.Operators...), append(all.Relations, n.Relations...)
		all.Casts = all.Casts || n.Casts
	}
	if len(all.Functions)+len(all.Operators) > 0 || all.Casts {
		casts := pgwire.Param{Type: pgtype.BoolOID, Value: []byte("f")}
		if all.Casts {
			casts.Value[0] = 't'
		}
		queries = append(queries, pgwire.Query{SQL: namesQuery, Params: []pgwire.Param{
			arrayParam(pgtype.NameArrayOID, all.Functions), arrayParam(pgtype.NameArrayOID, all.Operators), casts,
		}})
	}
	if len(all.Relations) > 0 {
		queries = append(queries, relationsOf(all.Relations...))
	}
	return queries
}

func relationsOf(names ...string) pgwire.Query {
	return pgwire.Query{SQL: relationsQuery, Params: []pgwire.Param{arrayParam(pgtype.TextArrayOID, names)}}
}

// effects are those that the session has found.
type effects []effect

func (e *effects) read(answers [][]pgwire.Row) {
	for _, row := range slices.Concat(answers...) {
		*e = append(*e, effect{string(row[0]), string(row[1])})
	}
}

func (e effects) have(kind string, names ...string) bool {
	return slices.ContainsFunc(e, func(found effect) bool { return found.kind == kind && slices.Contains(names, found.name) })
}

func (e effects) volatile(n planner.Names) bool {
	return e.have(volatileFunction, n.Functions...) || e.have(volatileField, n.Fields...) || e.have(volatileOperator, n.Operators...) ||
		e.have(volatileRelation, n.Relations...) || n.Casts && e.have(volatileCast, "")
}

// checkRepeatable declines a search whose rows cannot be chosen twice without that showing.
func (s *search) checkRepeatable() error {
	if s.rowSecurity {
		answers, err := s.call.Ask(relationsOf(s.Table))
		if err != nil {
			return err
		}
		s.effects.read(answers)
	}
	if s.effects.volatile(s.Deciding) || s.effects.have(volatileRelation, s.Table) {
		return decline(reasonVolatile)
	}
	// A function, a view or a policy can read a setting, which the rest of the statement may change first.
	if (s.rowSecurity || len(s.Deciding.Functions)+len(s.Deciding.Relations) > 0) &&
		(slices.Contains(s.Outside, "set_config") || s.effects.have(volatileField, s.Outside...)) {
		return decline(reasonVolatile)
	}
	return nil
}
