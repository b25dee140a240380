package load

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

// The planner evaluates immutable functions in a table's index expressions, extended statistics and
// partition keys, with the rights of the role that reads the table. A SELECT could therefore run the
// owner's code as the proxy's role. So wherever Postgres allows it, a table is read by a plain COPY of
// each partition, which is not planned. docs/security.md states the risk that remains elsewhere.

// A source says how the rows of an index are read.
type source struct {
	tables      []string // the table or its leaf partitions, as SQL
	columns     []string // the columns to copy, each only once
	fields      []int    // the positions in columns of the key's columns, the vector and the filter columns
	binary      bool
	copyProblem string // why a plain COPY cannot read the tables, with the remedy; empty if it can
	comment     string // an SQL comment for whoever finds the statements in Postgres's log
}

// sourceQuery returns each relation in $1 that holds rows, and why COPY cannot read the columns $2 of it.
const sourceQuery = `
SELECT t.oid::regclass::text, coalesce(
	(SELECT format('COPY cannot read the generated column "%s" of %s. Use a plain column, filled by the application or by a trigger.',
	               attname, t.oid::regclass)
	   FROM pg_attribute WHERE attrelid = t.oid AND attname = ANY ($2::text[]) AND attgenerated <> '' LIMIT 1),
	CASE
	WHEN NOT has_schema_privilege(t.relnamespace, 'USAGE') THEN
		format('the proxy''s role may not use the schema of partition %s. Run: GRANT USAGE ON SCHEMA %s TO %I;',
		       t.oid::regclass, t.relnamespace::regnamespace, current_user)
	WHEN NOT has_table_privilege(t.oid, 'SELECT') THEN
		format('the proxy''s role may not read partition %1$s by itself. Run: GRANT SELECT ON %1$s TO %2$I;', t.oid::regclass, current_user)
	WHEN row_security_active(t.oid) THEN
		format('partition %s has row security of its own. Run: ALTER ROLE %I BYPASSRLS;', t.oid::regclass, current_user)
	ELSE '' END)
FROM pg_class t WHERE t.oid = ANY ($1) AND t.relkind <> 'p' ORDER BY t.oid`

func readSource(ctx context.Context, conn *pgx.Conn, d *catalog.Definition) (*source, error) {
	s := &source{binary: d.AcceptsBinary()}
	for _, c := range d.Key {
		s.addField(c.Name)
	}
	s.addField(d.Attribute)
	for _, c := range d.Filters {
		s.addField(c.Name)
	}
	rows, _ := conn.Query(ctx, sourceQuery, d.Relations, s.columns)
	var table, problem string
	_, err := pgx.ForEachRow(rows, []any{&table, &problem}, func() error {
		if s.tables = append(s.tables, table); s.copyProblem == "" {
			s.copyProblem = problem
		}
		if isDropped(table) {
			return errTableChanged
		}
		return nil
	})
	return s, err
}

// isDropped reports whether the text of a regclass is a bare OID, as it is for a table that was dropped after the snapshot.
func isDropped(table string) bool { return !strings.Contains(table, ".") }

// addField adds a field to the rows. A filter column can also be part of the key, and COPY refuses a column that is named twice.
func (s *source) addField(name string) {
	if !slices.Contains(s.columns, name) {
		s.columns = append(s.columns, name)
	}
	s.fields = append(s.fields, slices.Index(s.columns, name))
}

func (s *source) columnList() string {
	quoted := make([]string, len(s.columns))
	for i, name := range s.columns {
		quoted[i] = pgx.Identifier{name}.Sanitize()
	}
	return strings.Join(quoted, ", ")
}

// copyTables reads each table with a plain COPY.
func (s *source) copyTables(ctx context.Context, conn *pgx.Conn, visit func([]tuple.Field) error) error {
	for _, table := range s.tables {
		if err := s.copy(ctx, conn, fmt.Sprintf("%s (%s)", table, s.columnList()), visit); err != nil {
			return err
		}
	}
	return nil
}

// copy runs COPY on a table or a query. It calls visit for each row, with the key's columns, the vector and the filter columns.
func (s *source) copy(ctx context.Context, conn *pgx.Conn, what string, visit func([]tuple.Field) error) error {
	statement := "COPY " + what + " TO " + s.comment + "STDOUT"
	if s.binary {
		statement += " (FORMAT binary)"
	}
	fields := make([]tuple.Field, len(s.fields))
	_, err := conn.PgConn().CopyTo(ctx, &tuple.CopyReader{Binary: s.binary, Columns: len(s.columns), Visit: func(row []tuple.Field) error {
		for i, at := range s.fields {
			fields[i] = row[at]
		}
		return visit(fields)
	}}, statement)
	return err
}

// plannedCodeQuery finds an object that the planner examines for table $1, and that leads to code
// which a role other than a superuser can change. A type leads to code through a domain's constraints.
// Built-in objects never match, because Postgres records no dependencies on them.
const plannedCodeQuery = `
WITH RECURSIVE
	below (oid) AS (SELECT $1::oid UNION SELECT inhrelid FROM pg_inherits JOIN below ON inhparent = below.oid),
	above (oid) AS (SELECT $1::oid UNION SELECT inhparent FROM pg_inherits JOIN above ON inhrelid = above.oid),
	planned (classid, objid) AS (
		SELECT 'pg_class'::regclass, partrelid FROM pg_partitioned_table WHERE partrelid IN (TABLE below UNION TABLE above)
		UNION ALL
		SELECT 'pg_class'::regclass, indexrelid FROM pg_index WHERE indrelid IN (TABLE below) AND num_nonnulls(indexprs, indpred) > 0
		UNION ALL
		SELECT 'pg_statistic_ext'::regclass, oid FROM pg_statistic_ext WHERE stxrelid IN (TABLE below))
SELECT format('%s uses %s', pg_describe_object(d.classid, d.objid, 0), pg_describe_object(d.refclassid, d.refobjid, 0))
  FROM planned JOIN pg_depend d ON d.classid = planned.classid AND d.objid = planned.objid AND d.objsubid = 0
 WHERE EXISTS (SELECT FROM pg_proc p JOIN pg_roles owner ON owner.oid = p.proowner WHERE NOT owner.rolsuper AND p.oid = CASE d.refclassid
		WHEN 'pg_proc'::regclass THEN d.refobjid
		WHEN 'pg_operator'::regclass THEN (SELECT oprcode::oid FROM pg_operator WHERE oid = d.refobjid) END)
    OR d.refclassid = 'pg_type'::regclass AND EXISTS (
		SELECT FROM pg_type t JOIN pg_type element ON element.oid IN (t.oid, t.typelem)
		 WHERE t.oid = d.refobjid AND element.typtype NOT IN ('b', 'e'))
 LIMIT 1`

// checkTablesRead returns errTableChanged if one of the names that the transaction used has resolved to another
// table than the given ones. A lock keeps a table from being renamed, but not its schema.
func checkTablesRead(ctx context.Context, conn *pgx.Conn, relations []uint32) error {
	var other bool
	err := conn.QueryRow(ctx, `SELECT EXISTS (
		SELECT FROM pg_locks l, pg_identify_object('pg_class'::regclass, l.relation, 0) locked
		 WHERE l.pid = pg_backend_pid() AND l.locktype = 'relation' AND l.relation <> ALL ($1)
		   AND locked.type <> 'index' AND locked.schema <> 'pg_catalog' AND locked.identity <> 'sindi.indexes'
		   AND locked.name IN (SELECT (pg_identify_object('pg_class'::regclass, oid, 0)).name FROM unnest($1::oid[]) oid))`, relations).Scan(&other)
	if other {
		return errTableChanged
	}
	return err
}
