package replica

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/vector"
)

// A Sample is an estimate of what an index has to hold.
type Sample struct {
	Rows int64
	// Entries is the mean number of them in the vectors of the table's first rows.
	Entries float64
	// Hindrance, with its remedy, is why a plain COPY cannot read the table. If it is set, nothing was read.
	Hindrance string
}

// rowsQuery scales the last ANALYZE to the tables' present size, as the planner would. Without one it takes the statistics' count.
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
	defer hangUp(conn)
	found, err := readDefinitions(ctx, conn, id)
	if err != nil || len(found) != 1 {
		return sample, cmp.Or(err, errChanged)
	}
	d := &found[0]
	from, err := readSource(ctx, conn, d)
	if err != nil || from.hindrance != "" {
		return Sample{Hindrance: from.hindrance}, err
	}
	var estimate, entries int64
	if err := conn.QueryRow(ctx, rowsQuery, d.relations).Scan(&estimate); err != nil {
		return sample, err
	}
	var v vector.Vector
	from.remark = "/* a sample, which pgsindi cuts short */ "
	enough := errors.New("the sample is complete")
	err = from.copyPlainly(ctx, conn, func(row []field) error {
		if value := row[len(d.key)]; value.hasValue() {
			if err := v.ReadStored(vector.TypeOf(d.columnType), value.kind == fieldBinary, value.value); err != nil {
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
