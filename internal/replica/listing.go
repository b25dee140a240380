package replica

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// The tables of the schema sindi belong to the installing role. A SELECT from them would run that
// role's code as the proxy's: a view or a policy in their place, or a function in an index expression,
// which the planner evaluates. No lock that a reader may take keeps such an index from being made.
// So they are read only by COPY, which plans nothing and refuses whatever is not a plain table.

var errTampered = errors.New(`it is not as "pgsindi install" made it. Undo the change, or drop the schema sindi and install again`)

// copyOwnTable calls visit for each row of a table in the schema sindi. sizes has the length
// of each column's binary form, or 0 for a column of varying length. The statements
// in before, if any, run first in the same round trip.
func copyOwnTable(ctx context.Context, conn *pgx.Conn, before, table, columns string, sizes []int, visit func([]field)) error {
	_, err := conn.PgConn().CopyTo(ctx, &copyReader{binary: true, visit: func(row []field) error {
		for i, f := range row {
			if !f.hasValue() || len(f.value) == 0 || sizes[i] != 0 && sizes[i] != len(f.value) {
				return errMalformed
			}
		}
		visit(row)
		return nil
	}, columns: len(sizes)}, fmt.Sprintf("%sCOPY %s (%s) TO stdout (FORMAT binary)", before, table, columns))
	const wrongObjectType, undefinedColumn, invalidColumn, insufficientPrivilege = "42809", "42703", "42P10", "42501"
	switch state := sqlState(err); {
	case errors.Is(err, errMalformed), state == wrongObjectType, state == undefinedColumn, state == invalidColumn, state == insufficientPrivilege:
		return fmt.Errorf("cannot read %s (%w): %w", table, err, errTampered)
	default:
		return err
	}
}

// ReadVersion returns the version of the installed schema sindi.
func ReadVersion(ctx context.Context, conn *pgx.Conn) (version int, err error) {
	err = copyOwnTable(ctx, conn, "", "sindi.schema_version", "version", []int{4}, func(row []field) {
		version = max(version, (&decoder{rest: row[0].value}).int32())
	})
	return version, err
}

// A listing holds the rows of sindi.indexes, column by column.
type listing struct {
	ids                    []int64
	relations, createdOIDs []uint32
	createdAttnums         []int16
	createdNames, options  []string
}

// readListing returns the row with the given id, or all rows for 0.
func readListing(ctx context.Context, conn *pgx.Conn, id int64) (listing, error) {
	return readListingAfter(ctx, conn, "", id)
}

// readListingAfter is readListing, with some statements before it in the same round trip.
func readListingAfter(ctx context.Context, conn *pgx.Conn, before string, id int64) (l listing, err error) {
	const columns = "id, relation, created_oid, created_attnum, created_name, options"
	err = copyOwnTable(ctx, conn, before, "sindi.indexes", columns, []int{8, 4, 4, 2, 0, 0}, func(row []field) {
		value := func(i int) *decoder { return &decoder{rest: row[i].value} }
		if found := int64(value(0).lsn()); id == 0 || id == found {
			l.ids = append(l.ids, found)
			l.relations, l.createdOIDs = append(l.relations, value(1).uint32()), append(l.createdOIDs, value(2).uint32())
			l.createdAttnums = append(l.createdAttnums, int16(value(3).int16()))
			l.createdNames = append(l.createdNames, string(row[4].value))
			l.options = append(l.options, string(row[5].value[1:])) // after jsonb's version byte
		}
	})
	return l, err
}

// parameters returns $1 to $6 of listedColumns.
func (l *listing) parameters() []any {
	return []any{l.ids, l.relations, l.createdOIDs, l.createdAttnums, l.createdNames, l.options}
}

// isVector is the SQL of sindi.is_vector.
func isVector(typeOID string) string {
	return `(` + typeOID + ` = 'jsonb'::regtype OR EXISTS (
		SELECT FROM pg_type t JOIN pg_proc p ON p.oid = t.typinput WHERE t.oid = ` + typeOID + ` AND p.prosrc = 'sparsevec_in'))`
}

// listedColumns is a FROM clause over a listing: x is a row of sindi.indexes, c its table, and a its
// column, or NULL if that is lost. It finds the column as sindi.attnum_of does.
var listedColumns = `
	unnest($1::int8[], $2::oid[], $3::oid[], $4::int2[], $5::text[]::name[], $6::text[]::jsonb[])
		AS x (id, relation, created_oid, created_attnum, created_name, options)
	JOIN pg_class c ON c.oid = x.relation
	LEFT JOIN pg_attribute numbered ON numbered.attrelid = c.oid AND numbered.attnum = x.created_attnum
	LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND NOT a.attisdropped AND a.attnum = CASE
		WHEN c.oid = x.created_oid AND (numbered.attisdropped OR numbered.attname = x.created_name) THEN x.created_attnum
		ELSE (SELECT coalesce(CASE WHEN fits AND c.oid = x.created_oid THEN x.created_attnum END,
		                      (SELECT attnum FROM pg_attribute WHERE attrelid = c.oid AND attname = x.created_name),
		                      CASE WHEN fits OR c.oid = x.created_oid THEN x.created_attnum END)
		        FROM (SELECT ` + isVector("numbered.atttypid") + ` OFFSET 0) AS vector (fits)) END`

// A LostColumn is a row of sindi.indexes whose column has been dropped, or was renamed before a dump.
type LostColumn struct {
	// Name has the table and the column, and Drop is the statement that drops the index.
	Name, Drop string
}

// ReadLostColumns returns the indexes whose table is there, but not their column.
func ReadLostColumns(ctx context.Context, conn *pgx.Conn) ([]LostColumn, error) {
	listed, err := readListing(ctx, conn, 0)
	if err != nil {
		return nil, err
	}
	rows, _ := conn.Query(ctx, `SELECT format('%s.%s', c.oid::regclass, x.created_name),
		format('SELECT sindi.drop_index(%L, %L);', c.oid::regclass, x.created_name)
		FROM `+listedColumns+` WHERE a.attnum IS NULL ORDER BY x.id`, listed.parameters()...)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[LostColumn])
}
