package probe

import (
	"strconv"

	"github.com/jackc/pglogrepl"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/pgvalue"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/pgwire"
)

// The statements of this file are parsed anew for each use, so they are kept small.

// Access says which table a name means, and what the session may see of it.
type Access struct {
	// OID is the table's, or zero if the name means none.
	OID  uint32
	Role string
	// WholeTable is set if the role may select all columns. RowSecurity is set if policies apply to it.
	WholeTable, RowSecurity bool
	// Wrote is set if the transaction has written, to any table.
	Wrote    bool
	Position mvcc.Position
}

// The columns of positionSQL, and then the other columns of accessSQL.
const (
	positionSnapshot = iota
	positionXID
	positionFlushed
	positionInserted
	accessOID
	accessRole
	accessWholeTable
	accessRowSecurity
	accessColumns

	positionColumns = accessOID
)

// WALPosition returns an expression for the "flush" or the "insert" position, which does not fail on a standby.
func WALPosition(kind string) string {
	return schema.Qualify(`CASE WHEN @pg_is_in_recovery() THEN '0/0' ELSE @pg_current_wal_` + kind + `_lsn() END`)
}

var (
	positionSQL = schema.Qualify(`SELECT @pg_current_snapshot(), @pg_current_xact_id_if_assigned(), `) +
		WALPosition("flush") + ", " + WALPosition("insert")
	// The name is looked up once. Another session could change what it means between two lookups.
	accessSQL = positionSQL + schema.Qualify(`, t.oid, CURRENT_USER, @has_table_privilege(t.oid, 'SELECT'), @row_security_active(t.oid)
FROM (SELECT @to_regclass($1)::@oid OFFSET 0) AS t (oid)`)
)

func accessQuery(table string) pgwire.Query {
	return pgwire.Query{SQL: accessSQL, Unprepared: true, Params: []pgwire.Param{pgvalue.Text(table)}}
}

func (a *Access) read(row pgwire.Row) (err error) {
	if row[accessOID] == nil {
		return nil
	}
	a.Role, a.WholeTable, a.RowSecurity = string(row[accessRole]), isTrue(row[accessWholeTable]), isTrue(row[accessRowSecurity])
	a.Wrote = row[positionXID] != nil
	if a.OID, err = pgvalue.ReadOID(row[accessOID]); err != nil {
		return err
	}
	a.Position, err = readPosition(row)
	return err
}

// Position reads the session's current snapshot and WAL positions.
func Position(session Asker) (position mvcc.Position, err error) {
	var b batch
	b.add(pgwire.Query{SQL: positionSQL, Unprepared: true}, positionColumns, func(row pgwire.Row) (err error) {
		position, err = readPosition(row)
		return err
	})
	err = b.run(session)
	return position, err
}

func readPosition(row pgwire.Row) (p mvcc.Position, err error) {
	if p.Snapshot, err = mvcc.ParseSnapshot(string(row[positionSnapshot])); err != nil {
		return p, err
	}
	if row[positionXID] != nil {
		xid, err := strconv.ParseUint(string(row[positionXID]), 10, 64)
		if err != nil {
			return p, err
		}
		p.Snapshot = p.Snapshot.Within(xid)
	}
	if p.Flushed, err = pglogrepl.ParseLSN(string(row[positionFlushed])); err != nil {
		return p, err
	}
	p.Inserted, err = pglogrepl.ParseLSN(string(row[positionInserted]))
	return p, err
}

// Rights are those of a role that has only column privileges on a table, or is bound by its policies.
type Rights struct {
	// Schema and Name name the table in a way that search_path and temporary tables cannot redirect.
	Schema, Name string
	// OwnsSchema is set if the session may act as the owner of the table's schema, and OwnsAnySchema if of any
	// schema. It could rename such a schema, and put an object of its own under a name that the proxy uses.
	// Neither is set for the table's owner, since that role can see all rows in any case.
	OwnsSchema, OwnsAnySchema bool
	readable                  map[string]string // the number of each column that the role may select, by its name
}

// MayRead reports whether the role may select a column. All may be selected if r is nil.
func (r *Rights) MayRead(column string) bool { return r == nil || r.readable[column] != "" }

// MayScore reports whether the role may select the searched column. It also checks the column's number in
// the Catalog, because that number picks the index and comes from a statement that the session can forge.
func (t *Table) MayScore(column string) bool {
	return t.Rights == nil || t.Rights.readable[column] == strconv.Itoa(int(t.Attnum))
}

// The columns of rightsSQL.
const (
	rightsSchema = iota
	rightsName
	rightsOwnsSchema
	rightsOwnsAnySchema
	rightsColumnName
	rightsColumnNumber
	rightsColumns
)

// rightsSQL has a row for each column that the role may select.
var rightsSQL = schema.Qualify(`SELECT names[1], names[2], owns.its_schema, owns.any_schema, a.attname, a.attnum
FROM @pg_attribute a, @pg_identify_object_as_address('@pg_class'::@regclass::@oid, $1, 0) AS address (type, names), (
	SELECT @bool_or(n.oid @= c.relnamespace), @count(*) @>= 1 FROM @pg_class c, @pg_namespace n
	 WHERE c.oid @= $1 AND NOT @pg_has_role(SESSION_USER, c.relowner, 'USAGE') AND @pg_has_role(SESSION_USER, n.nspowner, 'MEMBER')
) AS owns (its_schema, any_schema)
WHERE a.attrelid @= $1 AND @has_column_privilege($1, a.attnum, 'SELECT')`)

func rightsQuery(table uint32) pgwire.Query {
	return pgwire.Query{SQL: rightsSQL, Unprepared: true, Params: []pgwire.Param{pgvalue.OID(table)}}
}

func (r *Rights) read(row pgwire.Row) error {
	r.Schema, r.Name = string(row[rightsSchema]), string(row[rightsName])
	r.OwnsSchema, r.OwnsAnySchema = isTrue(row[rightsOwnsSchema]), isTrue(row[rightsOwnsAnySchema])
	r.readable[string(row[rightsColumnName])] = string(row[rightsColumnNumber])
	return nil
}
