package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/replica/tuple"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

// The tables of the schema sindi belong to the installing role. A SELECT from them could run that
// role's code with the proxy's rights: through a view or a policy, or through a function in an index
// expression, which the planner evaluates. No lock that a reader may take prevents such an index from
// being created. So these tables are read only by COPY, which plans nothing and accepts only a
// plain table. Their rows are then passed to the catalog queries as parameters.

var errTampered = errors.New(`it is not as "pgsindi install" made it. Undo the change, or drop the schema sindi and install again`)

// copyOwnTable calls visit for each row of a table in the schema sindi. sizes has the length
// of each column's binary form, or 0 if that varies. The statements in before, if any, run
// first in the same round trip.
func copyOwnTable(ctx context.Context, conn *pgx.Conn, before, table, columns string, sizes []int, visit func([]tuple.Field)) error {
	reader := &tuple.CopyReader{Binary: true, Columns: len(sizes), Visit: func(row []tuple.Field) error {
		for i, f := range row {
			if !f.HasValue() || len(f.Value) == 0 || sizes[i] != 0 && sizes[i] != len(f.Value) {
				return tuple.ErrMalformed
			}
		}
		visit(row)
		return nil
	}}
	_, err := conn.PgConn().CopyTo(ctx, reader, fmt.Sprintf("%sCOPY %s (%s) TO stdout (FORMAT binary)", before, table, columns))
	tampered := []string{upstream.WrongObjectType, upstream.UndefinedColumn, upstream.InvalidColumnReference, upstream.InsufficientPrivilege}
	if errors.Is(err, tuple.ErrMalformed) || slices.Contains(tampered, upstream.SQLState(err)) {
		return fmt.Errorf("cannot read %s (%w): %w", table, err, errTampered)
	}
	return err
}

// ReadVersion returns the version of the installed schema sindi.
func ReadVersion(ctx context.Context, conn *pgx.Conn) (version int, err error) {
	err = copyOwnTable(ctx, conn, "", "sindi.schema_version", "version", []int{4}, func(row []tuple.Field) {
		version = max(version, (&tuple.Decoder{Rest: row[0].Value}).Int32())
	})
	return version, err
}

// indexRows holds rows of sindi.indexes, with a slice for each column.
type indexRows struct {
	ids                    []int64
	relations, createdOIDs []uint32
	createdAttnums         []int16
	createdNames, options  []string
}

// readIndexRows returns the row with the given ID, or all rows. The statements in before, if any, run first.
func readIndexRows(ctx context.Context, conn *pgx.Conn, before string, id int64) (*indexRows, error) {
	const columns = "id, relation, created_oid, created_attnum, created_name, options"
	r, size := new(indexRows), 0
	err := copyOwnTable(ctx, conn, before, "sindi.indexes", columns, []int{8, 4, 4, 2, 0, 0}, func(row []tuple.Field) {
		value := func(i int) *tuple.Decoder { return &tuple.Decoder{Rest: row[i].Value} }
		if size += rowBytes + len(row[4].Value) + len(row[5].Value); size > maxIndexRowsBytes {
			return
		}
		if found := int64(value(0).Uint64()); id == allIndexes || id == found {
			r.ids = append(r.ids, found)
			r.relations, r.createdOIDs = append(r.relations, value(1).Uint32()), append(r.createdOIDs, value(2).Uint32())
			r.createdAttnums = append(r.createdAttnums, int16(value(3).Int16()))
			r.createdNames = append(r.createdNames, string(row[4].Value))
			r.options = append(r.options, string(row[5].Value[1:])) // after jsonb's version byte
		}
	})
	if err == nil && size > maxIndexRowsBytes {
		err = errors.New("sindi.indexes is larger than 16 MB, which is over 100,000 indexes. Drop some, or shorten their options")
	}
	return r, err
}

// The installing role could otherwise fill the proxy's memory with rows of sindi.indexes. Each counts rowBytes more than its texts.
const maxIndexRowsBytes, rowBytes = 16 << 20, 128

// parameters returns $1 to $6 of listedColumns.
func (r *indexRows) parameters() []any {
	return []any{r.ids, r.relations, r.createdOIDs, r.createdAttnums, r.createdNames, r.options}
}

// isVector repeats sindi.is_vector as an SQL expression.
func isVector(typeOID string) string {
	return `(` + typeOID + ` = 'jsonb'::regtype OR EXISTS (
		SELECT FROM pg_type t JOIN pg_proc p ON p.oid = t.typinput WHERE t.oid = ` + typeOID + ` AND p.prosrc = 'sparsevec_in'))`
}

// listedColumns is a FROM clause over the parameters: x is a row of sindi.indexes, c its table, and a
// its column, or NULL if the column no longer exists. It finds the column as sindi.attnum_of does.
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
