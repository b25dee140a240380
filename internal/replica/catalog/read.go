package catalog

import (
	"cmp"
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/schema"
)

// Indexes is the content of sindi.indexes as of one snapshot.
type Indexes struct {
	Definitions []Definition // in ascending order of ID
	Orphans     []Orphan
}

// An Orphan is a row of sindi.indexes whose column or table no longer exists.
type Orphan struct {
	OID       uint32 // of the table
	Attribute string // the column's name when the index was created
}

// allIndexes stands for every row of sindi.indexes, where a function takes an ID.
const allIndexes = 0

// ReadIndexes returns all indexes, as a replica with the session's role would find them.
func ReadIndexes(ctx context.Context, conn *pgx.Conn) (Indexes, error) {
	return readIndexes(ctx, conn, allIndexes)
}

// ReadDefinition returns the index with the given ID, or nil if it no longer exists.
func ReadDefinition(ctx context.Context, conn *pgx.Conn, id int64) (*Definition, error) {
	found, err := readIndexes(ctx, conn, id)
	if err != nil || len(found.Definitions) != 1 {
		return nil, err
	}
	return &found.Definitions[0], nil
}

// readIndexes reads everything in one snapshot. It uses the session's transaction, or begins one if there is none.
func readIndexes(ctx context.Context, conn *pgx.Conn, id int64) (found Indexes, err error) {
	const idle = 'I'
	begin, end := planSettings, "SET LOCAL enable_seqscan = on"
	if conn.PgConn().TxStatus() == idle {
		// After an error, COMMIT rolls back.
		begin, end = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; "+planSettings, "COMMIT"
	}
	listed, err := readIndexRows(ctx, conn, begin, id)
	if err == nil && len(listed.ids) > 0 {
		found, err = queryDefinitions(ctx, conn, listed)
	}
	_, endErr := conn.Exec(ctx, end)
	return found, cmp.Or(err, endErr)
}

func queryDefinitions(ctx context.Context, conn *pgx.Conn, listed *indexRows) (found Indexes, err error) {
	// Every distributed table has a trigger, so only tables with triggers are looked up in Citus's catalog.
	var triggered []uint32
	rows, _ := conn.Query(ctx, definitionsQuery, append(listed.parameters(), schema.Publication)...)
	found.Definitions, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (d Definition, err error) {
		var mayBeDistributed bool
		err = row.Scan(&d.ID, &d.OID, &d.Version, &d.Attnum,
			&d.Table, &d.Partitioned, &d.Shard, &d.Relations, &d.Attribute, &d.TypeOID, &d.Key, &d.Filters,
			&d.Options, &d.Fingerprint, &d.Edition, &mayBeDistributed, &d.Rows, &d.Rewritten, &d.Problem)
		if slices.Sort(d.Relations); mayBeDistributed {
			triggered = append(triggered, d.OID)
		}
		return d, err
	})
	for i, id := range listed.ids {
		if _, defined := slices.BinarySearchFunc(found.Definitions, id, func(d Definition, id int64) int { return cmp.Compare(d.ID, id) }); !defined {
			found.Orphans = append(found.Orphans, Orphan{listed.relations[i], listed.createdNames[i]})
		}
	}
	if err != nil || len(triggered) == 0 {
		return found, err
	}
	// A distributed table gets no index itself. Its rows are in its shards, and whatever its own file still holds is stale.
	var distributed []uint32
	err = conn.QueryRow(ctx, "SELECT array_agg(logicalrelid::oid) FROM pg_dist_partition WHERE logicalrelid::oid = ANY ($1)", triggered).Scan(&distributed)
	found.Definitions = slices.DeleteFunc(found.Definitions, func(d Definition) bool { return slices.Contains(distributed, d.OID) })
	return found, err
}

// A LostColumn is a row of sindi.indexes whose column has been dropped, or was renamed before a dump.
type LostColumn struct {
	Name string // the table and the column
	Drop string // the statement that drops the index
}

// ReadLostColumns returns the indexes whose table still exists, but whose column does not.
func ReadLostColumns(ctx context.Context, conn *pgx.Conn) ([]LostColumn, error) {
	listed, err := readIndexRows(ctx, conn, "", allIndexes)
	if err != nil {
		return nil, err
	}
	rows, _ := conn.Query(ctx, `SELECT format('%s.%s', c.oid::regclass, x.created_name),
		format('SELECT sindi.drop_index(%L, %L);', c.oid::regclass, x.created_name)
		FROM `+listedColumns+` WHERE a.attnum IS NULL ORDER BY x.id`, listed.parameters()...)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[LostColumn])
}
