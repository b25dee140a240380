package load

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
	"github.com/pgsindi/pgsindi/internal/vector"
)

// A Sample is an estimate of what an index has to hold.
type Sample struct {
	Rows int64
	// Entries is the mean number of entries in the vectors of the table's first rows.
	Entries float64
	// CopyProblem is why a plain COPY cannot read the table, with the remedy. If it is set, nothing was read.
	CopyProblem string
}

// rowsQuery scales the row count of the last ANALYZE to the tables' present size, as the planner does.
// For a table that was never analyzed, it uses the cumulative statistics.
const rowsQuery = `SELECT coalesce(sum(CASE
	WHEN reltuples > 0 AND relpages > 0 THEN reltuples::float8 / relpages * pg_relation_size(oid) / current_setting('block_size')::int
	ELSE pg_stat_get_live_tuples(oid) END), 0)::int8 FROM pg_class WHERE oid = ANY ($1) AND relkind = 'r'`

// SampleIndex reads at most limit rows of an index's table. It does so in a
// session of its own, because a COPY can be cut short only by ending its session.
func SampleIndex(ctx context.Context, config *pgx.ConnConfig, id, limit int64) (sample Sample, err error) {
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return sample, err
	}
	defer upstream.Close(conn)
	d, err := catalog.ReadDefinition(ctx, conn, id)
	if d == nil {
		return sample, cmp.Or(err, errTableChanged)
	}
	from, err := readSource(ctx, conn, d)
	if err != nil || from.copyProblem != "" {
		return Sample{CopyProblem: from.copyProblem}, err
	}
	var estimate, entries int64
	if err := conn.QueryRow(ctx, rowsQuery, d.Relations).Scan(&estimate); err != nil {
		return sample, err
	}
	var v vector.Vector
	from.comment = "/* a sample, which pgsindi cuts short */ "
	enough := errors.New("the sample is complete")
	err = from.copyTables(ctx, conn, func(row []tuple.Field) error {
		if value := row[len(d.Key)]; value.HasValue() {
			if err := v.ReadStored(vector.TypeOf(d.TypeOID), value.Kind == tuple.Binary, value.Value); err != nil {
				return err
			}
			entries += int64(len(v.Weights))
		}
		if sample.Rows++; sample.Rows == limit {
			return enough
		}
		return nil
	})
	sample.Entries = float64(entries) / float64(max(sample.Rows, 1))
	if errors.Is(err, enough) {
		sample.Rows, err = max(sample.Rows, estimate), nil
	}
	return sample, err
}
