package executor

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/pgvalue"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/internal/search/probe"
	"github.com/pgsindi/pgsindi/pgwire"
)

// One statement, that of visibleQuery, is the only one that ever holds a key which row security hides.
// These things keep the session from reading its parameters:
//
//   - It has none of the client's text or values, and is parsed for each use.
//   - Its names have their schemas, and the session cannot rename those (mayRedirect).
//   - The statement just before it checks that the table's name still means the table, in the expected encoding (shieldSQL).
//   - That statement also keeps the parameters out of the error context, where code that a policy calls could read them.
//   - Its notices are dropped, and an error of it reaches the client without details.

// shieldSQL fails unless the name $1 means the table $2. It turns the echo of parameters off.
var shieldSQL = schema.Qualify(`SELECT @set_config('log_parameter_max_length_on_error', '0', true),
	1 OPERATOR(@/) COALESCE(@to_regclass($1)::@oid @= $2 AND NOT `) + probe.OtherEncoding + schema.Qualify(`, false)::@int4`)

// sameEncodingSQL fails if the session has changed its encoding, which can turn a part of a literal into SQL.
var sameEncodingSQL = schema.Qualify(`SELECT 1 OPERATOR(@/) (NOT `) + probe.OtherEncoding + schema.Qualify(`)::@int4`)

var restoreEchoSQL = schema.Qualify(`SELECT @set_config('log_parameter_max_length_on_error', $1, true)`)

// mayRedirect reports whether a session could make a name in visibleQuery mean an object of its own.
func mayRedirect(rights *probe.Rights, key []catalog.KeyColumn) bool {
	return rights.OwnsSchema || rights.OwnsAnySchema && slices.ContainsFunc(key, func(c catalog.KeyColumn) bool {
		names := c.Equals + c.AsIndexed + c.Cast
		return strings.Count(names, ".") > strings.Count(names, "pg_catalog.")
	})
}

func qualifiedName(table *probe.Rights) string {
	return pgx.Identifier{table.Schema, table.Name}.Sanitize()
}

// Visible implements search.Session.
func (s *session) Visible(keys [][]byte) (visible, hidden [][]byte, err error) {
	t := s.target
	defer addTime(&t.postgres, time.Now())
	queries := []pgwire.Query{
		{SQL: shieldSQL, Unprepared: true, Params: []pgwire.Param{pgvalue.Text(qualifiedName(t.table.Rights)), pgvalue.OID(t.table.OID)}},
		visibleQuery(t.table.Rights, t.column, keys),
	}
	if t.table.EchoLength != "0" {
		queries = append(queries, pgwire.Query{SQL: restoreEchoSQL, Unprepared: true, Params: []pgwire.Param{pgvalue.Text(t.table.EchoLength)}})
	}
	answers, err := s.execution.call.Ask(queries...)
	if err != nil {
		return nil, nil, err
	}
	shown := make([]bool, len(keys))
	for _, row := range answers[1] {
		n, _ := strconv.Atoi(string(row[0]))
		shown[n-1] = true
	}
	for i, key := range keys {
		if shown[i] {
			visible = append(visible, key)
		} else {
			hidden = append(hidden, key)
		}
	}
	return visible, hidden, nil
}

// visibleQuery returns the positions, counted from 1, of the keys whose rows the role may see.
func visibleQuery(table *probe.Rights, indexed *column.Column, keys [][]byte) pgwire.Query {
	var params, values, matches []string
	for i, c := range indexed.Key {
		value := fmt.Sprint("keys.k", i)
		if c.Cast != "" {
			value += "::" + c.Cast
		}
		params = append(params, fmt.Sprintf("$%d AS a%d", i+1, i))
		values = append(values, fmt.Sprintf("pg_catalog.unnest(a%[1]d) AS k%[1]d", i))
		equals := pgx.Identifier{"searched", c.Name}.Sanitize() + c.AsIndexed + " " + c.Equals
		if matches = append(matches, equals+" "+value); indexed.Partitioned && c.Cast == "" {
			// With the values in sight, Postgres plans and locks only their partitions.
			matches = append(matches, fmt.Sprintf("%s ANY ($%d)", equals, i+1))
		}
	}
	// OFFSET 0 hides the number of keys from Postgres's planner, which then expects a few and fetches them by the index.
	sql := fmt.Sprintf(`SELECT keys.n FROM (
		SELECT pg_catalog.row_number() OVER () AS n, * FROM (SELECT %s FROM (SELECT %s OFFSET 0) AS arrays) AS unnested) AS keys
	WHERE EXISTS (SELECT FROM %s AS searched WHERE %s)`,
		strings.Join(values, ", "), strings.Join(params, ", "), qualifiedName(table), strings.Join(matches, " AND "))
	return pgwire.Query{SQL: sql, Unprepared: true, Secret: true, Params: keyArrays(indexed.Key, keys)}
}
