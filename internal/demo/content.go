package demo

import (
	"context"
	_ "embed" // for catalog.sql
	"fmt"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/corpus"
)

// content describes the rows of the table docs, and the searches to show on them.
type content struct {
	rows       int64
	searches   []search
	suggestion string // a statement for the user to try
}

// A search is a statement to show.
type search struct {
	title string
	sql   string
	args  []any
}

// load creates and fills the table docs.
func (r *run) load(ctx context.Context) (*content, error) {
	if r.set != nil {
		return r.loadSet(ctx)
	}
	return r.loadCatalog(ctx)
}

//go:embed catalog.sql
var catalogSQL string

func (r *run) loadCatalog(ctx context.Context) (*content, error) {
	if _, err := r.direct.Exec(ctx, catalogSQL); err != nil {
		return nil, fmt.Errorf("load the catalogs' descriptions: %w", err)
	}
	var rows int64
	if err := r.direct.QueryRow(ctx, "SELECT count(*) FROM docs").Scan(&rows); err != nil {
		return nil, err
	}
	r.printf("Loaded %d descriptions from its catalogs into the table docs, as jsonb weighted by BM25.\n", rows)
	return &content{
		rows: rows,
		searches: []search{
			{title: "A search", sql: `SELECT kind, name, description FROM docs
 ORDER BY sparse_ip(embedding, '{"logical": 1, "replication": 1, "slot": 1}') LIMIT 5`},
			{title: "A filtered search", sql: `SELECT kind, name, description FROM docs WHERE kind = 'setting'
 ORDER BY sparse_ip(embedding, '{"logical": 1, "replication": 1, "slot": 1}') LIMIT 5`},
		},
		suggestion: `SELECT name, description FROM docs ORDER BY sparse_ip(embedding, '{"time": 1, "zone": 2}') LIMIT 10`,
	}, nil
}

func (r *run) loadSet(ctx context.Context) (*content, error) {
	columnType, err := r.chooseType(ctx)
	if err != nil {
		return nil, err
	}
	bar := r.newBar("Loading", r.set.Rows)
	err = corpus.Load(ctx, r.direct, r.set, corpus.Options{Table: "docs", Type: columnType, Progress: bar.set})
	bar.end()
	if err != nil {
		return nil, err
	}
	r.printf("Loaded %d rows from %s into the table docs, as %s.\n", r.set.Rows, r.set.Dir, columnType)

	const (
		from  = "SELECT id, tenant_id, round(-sparse_ip(embedding, $1)::numeric, 3) AS score FROM docs"
		order = "\n ORDER BY sparse_ip(embedding, $1) LIMIT 10"
	)
	query := r.set.Queries[0]
	literal := columnType.Literal(query, r.set.Dimensions)
	n := min(3, len(query.Terms))
	short := columnType.Literal(bigann.Vector{Terms: query.Terms[:n], Weights: query.Weights[:n]}, r.set.Dimensions)
	return &content{
		rows: r.set.Rows,
		searches: []search{
			{"A search, with the set's first query as $1", from + order, []any{literal}},
			{"A filtered search, which 1% of rows pass", from + " WHERE tenant_id = 0" + order, []any{literal}},
		},
		suggestion: "SELECT id FROM docs ORDER BY sparse_ip(embedding, '" + short + "') LIMIT 10",
	}, nil
}

// chooseType prefers sparsevec. Without the index, Postgres searches it far faster than
// jsonb, so it makes for the fairer comparison.
func (r *run) chooseType(ctx context.Context) (corpus.Type, error) {
	var available bool
	err := r.direct.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_available_extensions
		WHERE name = 'vector' AND default_version !~ '^0\.[0-6]\.')`).Scan(&available)
	if err != nil || !available || r.set.Dimensions > corpus.MaxSparsevecDimensions {
		return corpus.JSONB, err
	}
	_, err = r.direct.Exec(ctx, "CREATE EXTENSION vector")
	return corpus.Sparsevec, err
}
