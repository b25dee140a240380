package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

const (
	// The rows are divided into groups, and a filter passes one group. Two columns hold a
	// row's group: one has a B-tree, and the other is a filter column of the index.
	treeColumn, labelColumn = "by_btree", "by_label"

	// Each filter is warmed up on the queries that are not timed. They are run at least once,
	// and then until filterWarmUp has passed or they have been run filterPasses times.
	filterWarmUp, filterPasses = 2 * time.Second, 10
	// Postgres without the index gets enough queries to score about this many rows.
	scoredRows = 500_000
	// hnswQueries is how many queries pgvector's iterative scan gets.
	hnswQueries = 30
)

// shares has each group's share of the rows. The last group is empty, and the remaining rows are in no group.
var shares = []float64{0.5, 0.1, 0.01, 0.001, 0.0001, 0}

// groupOf returns a row's group. The groups are scattered over the table at random.
func groupOf(row int64) int {
	at := rand.New(rand.NewPCG(uint64(row), 1)).Float64()
	for group, share := range shares {
		if at -= share; at < 0 {
			return group
		}
	}
	return len(shares)
}

// measureFilters measures one prepared search under filters that pass each share of the rows.
func (r *run) measureFilters(ctx context.Context) ([]*setting, error) {
	db, err := r.openDatabase(ctx)
	if err != nil {
		return nil, err
	}
	db.types = db.types[:1]
	tables, err := db.loadTables(ctx)
	if err != nil {
		return nil, err
	}
	c, err := db.newClient(ctx)
	if err != nil {
		return nil, err
	}
	t := tables[0]
	hnsw, err := c.buildHNSW(ctx, t)
	if err != nil {
		return nil, err
	}
	// A generic plan would scan the whole table even for the small groups.
	for _, session := range c.directSessions {
		if _, err := session.Exec(ctx, "SET plan_cache_mode = force_custom_plan"); err != nil {
			return nil, err
		}
	}
	unfiltered := c.prepared(t, defaultRecall)
	if err := r.calibrate(ctx, unfiltered); err != nil {
		return nil, err
	}

	var byGroup [][]*setting
	for group := range shares {
		settings, err := c.filterSettings(ctx, t, group, hnsw)
		if err != nil {
			return nil, err
		}
		byGroup = append(byGroup, settings)
	}
	settings := append([]*setting{unfiltered}, slices.Concat(byGroup...)...)
	if err := r.timeInRounds(ctx, settings...); err != nil {
		return nil, err
	}
	for _, compared := range byGroup {
		byTree, byLabel, alone := compared[0], compared[1], compared[2]
		byTree.ratio("p50_to_allowance", byTree.P50, 1.2*alone.P50+1)
		byTree.ratio("p50_to_unfiltered", byTree.P50, unfiltered.P50)
		byLabel.ratio("p50_to_unfiltered", byLabel.P50, unfiltered.P50)
	}
	return settings, nil
}

// filterSettings returns the settings for one group, in this order: the index with the
// B-tree, the index with the filter column, Postgres alone, and pgvector's iterative
// scan if there are sessions for it.
func (c *client) filterSettings(ctx context.Context, t *sqlTable, group int, hnsw []*pgx.Conn) ([]*setting, error) {
	name := fmt.Sprintf("%v%% ", 100*shares[group])
	c.say("Warming up on a filter that passes %s", name)
	g, err := c.graderAmong(ctx, 2*filteredQueries, func(row int64) bool { return groupOf(row) == group })
	if err != nil {
		return nil, err
	}
	values := slices.Repeat([][]byte{[]byte(strconv.Itoa(group))}, len(t.literals))
	search := func(l line, sessions []*pgx.Conn, sql string, g *grader) *setting {
		s := c.statement(t, l, sessions, sql, t.literals, values)
		s.grader = g
		return s
	}
	var settings []*setting
	for _, column := range []string{treeColumn, labelColumn} {
		s := c.indexedBy(t, search(defaultLine(name+column), c.proxySessions, c.searchSQL(t, "WHERE "+column+" = $2", "$1"), g))
		if err := c.warmUpUngraded(ctx, s, len(g.queries), len(t.literals)); err != nil {
			return nil, err
		}
		settings = append(settings, s)
	}
	queries := max(scannedQueries, int(scoredRows/(1+shares[group]*float64(c.set.Rows))))
	settings = append(settings, search(line{Setting: name + "alone"}, c.directSessions, c.searchSQL(t, "WHERE "+treeColumn+" = $2", "$1"), g.first(queries)))
	if hnsw != nil {
		sql := fmt.Sprintf("SELECT id FROM %s WHERE %s = $2 ORDER BY embedding <#> $1 LIMIT %d", t.name, labelColumn, c.K)
		settings = append(settings, search(line{Setting: name + "hnsw"}, hnsw, sql, g.first(hnswQueries)))
	}
	return settings, nil
}

// warmUpUngraded runs the queries from first to end over and over, so that the recall calibration can sample them.
func (r *run) warmUpUngraded(ctx context.Context, s *setting, first, end int) error {
	return s.wrapped(ctx, func() (err error) {
		n := end - first
		for i, started := 0, time.Now(); err == nil && i < filterPasses*n && (i < n || time.Since(started) < filterWarmUp); i++ {
			_, err = s.search(ctx, 0, first+i%n)
		}
		return err
	})
}

// buildHNSW builds pgvector's HNSW index if it is wanted, and returns sessions that scan it iteratively.
func (c *client) buildHNSW(ctx context.Context, t *sqlTable) ([]*pgx.Conn, error) {
	if !c.HNSW {
		return nil, nil
	}
	var iterative bool
	err := c.admin.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_extension
		WHERE extname = 'vector' AND string_to_array(extversion, '.')::int[] >= '{0,8}')`).Scan(&iterative)
	if err != nil {
		return nil, err
	}
	if !iterative || t.kind != corpus.Sparsevec {
		return nil, errors.New("--hnsw needs the type sparsevec, from pgvector 0.8 or later")
	}
	c.say("Building an HNSW index, which takes minutes for 100,000 rows.")
	if _, err := c.admin.Exec(ctx, "SET maintenance_work_mem = '1GB'; CREATE INDEX ON "+t.name+" USING hnsw (embedding sparsevec_ip_ops)"); err != nil {
		return nil, err
	}
	sessions, err := c.connectMany(ctx, c.direct, c.Threads)
	for i := 0; err == nil && i < len(sessions); i++ {
		_, err = sessions[i].Exec(ctx, "SELECT '{}/1'::sparsevec; SET hnsw.iterative_scan = relaxed_order; SET enable_seqscan = off")
	}
	return sessions, err
}
