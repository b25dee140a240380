package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
)

// The planner evaluates immutable functions in a table's index expressions, extended statistics and
// partition keys, as the role that reads the table. That would run the owner's code as the proxy's
// role. So a table is read by a plain COPY of each partition, which is not planned, wherever
// Postgres allows one. docs/security.md states what is left where it does not.

// A source says how the rows of an index can be read.
type source struct {
	// columns names each column once. fields has the position in it of the key's columns, the vector and the filter columns.
	columns []string
	fields  []int
	binary  bool
	// tables has the table or its leaf partitions, as SQL.
	tables []string
	// hindrance, with its remedy, is why a plain COPY cannot read them. It is empty if one can.
	hindrance string
	// remark is an SQL comment for those who find the statements in Postgres's log.
	remark string
}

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

func readSource(ctx context.Context, conn *pgx.Conn, d *definition) (*source, error) {
	s := &source{binary: d.takesBinary()}
	for _, column := range d.key {
		s.addField(column.Name)
	}
	s.addField(d.attribute)
	for _, column := range d.filters {
		s.addField(column.Name)
	}
	rows, _ := conn.Query(ctx, sourceQuery, d.relations, s.columns)
	var table, hindrance string
	_, err := pgx.ForEachRow(rows, []any{&table, &hindrance}, func() error {
		if s.tables = append(s.tables, table); s.hindrance == "" {
			s.hindrance = hindrance
		}
		if isDropped(table) {
			return errChanged
		}
		return nil
	})
	return s, err
}

// isDropped reports whether the text of a regclass is a bare OID, as it is for a table that was dropped after the snapshot.
func isDropped(table string) bool { return !strings.Contains(table, ".") }

// addField lists a column only once, as COPY demands. A filter column can also be part of the key.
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

// copyPlainly calls visit for each row, with the key's columns, the vector and the filter columns.
func (s *source) copyPlainly(ctx context.Context, conn *pgx.Conn, visit func([]field) error) error {
	for _, table := range s.tables {
		if err := s.copy(ctx, conn, fmt.Sprintf("%s (%s)", table, s.columnList()), visit); err != nil {
			return err
		}
	}
	return nil
}

// copyPlanned is like copyPlainly, but reads the rows of a FROM clause through the planner.
func (s *source) copyPlanned(ctx context.Context, conn *pgx.Conn, from string, visit func([]field) error) error {
	return s.copy(ctx, conn, fmt.Sprintf("(SELECT %s FROM %s)", s.columnList(), from), visit)
}

func (s *source) copy(ctx context.Context, conn *pgx.Conn, what string, visit func([]field) error) error {
	statement := "COPY " + what + " TO " + s.remark + "STDOUT"
	if s.binary {
		statement += " (FORMAT binary)"
	}
	fields := make([]field, len(s.fields))
	_, err := conn.PgConn().CopyTo(ctx, &copyReader{binary: s.binary, columns: len(s.columns), visit: func(row []field) error {
		for i, column := range s.fields {
			fields[i] = row[column]
		}
		return visit(fields)
	}}, statement)
	return err
}

// plannedCodeQuery finds something that the planner looks into for table $1, and that leads to code
// which a role other than a superuser can change. A type leads to code through a domain's constraints.
// Postgres records no dependency on its built-in objects.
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

// checkPlanning returns an error if planning a SELECT of a table could run a lesser role's code. The
// planner goes by the latest catalog, so the session must not be in an older snapshot.
func (s *source) checkPlanning(ctx context.Context, conn *pgx.Conn, relation uint32) error {
	var use string
	switch err := conn.QueryRow(ctx, plannedCodeQuery, relation).Scan(&use); {
	case errors.Is(err, pgx.ErrNoRows):
		return nil
	case err != nil:
		return err
	}
	return fmt.Errorf("%s, which a SELECT could run as the proxy's role, and %s", use, s.hindrance)
}

// checkTablesRead returns errChanged if a name has led the session's transaction to a table other than
// the given ones. A lock keeps a table's own name from changing, but not the name of its schema.
func checkTablesRead(ctx context.Context, conn *pgx.Conn, relations []uint32) error {
	var strayed bool
	err := conn.QueryRow(ctx, `SELECT EXISTS (
		SELECT FROM pg_locks l, pg_identify_object('pg_class'::regclass, l.relation, 0) locked
		 WHERE l.pid = pg_backend_pid() AND l.locktype = 'relation' AND l.relation <> ALL ($1)
		   AND locked.type <> 'index' AND locked.schema <> 'pg_catalog' AND locked.identity <> 'sindi.indexes'
		   AND locked.name IN (SELECT (pg_identify_object('pg_class'::regclass, oid, 0)).name FROM unnest($1::oid[]) oid))`, relations).Scan(&strayed)
	if strayed {
		return errChanged
	}
	return err
}
