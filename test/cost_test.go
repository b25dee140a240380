package test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// The tests in this file show that a search reads and locks little more than it would without the proxy.

// tenants makes and indexes a table docs with a partition for each tenant.
func (s *site) tenants(partitions, rowsEach int) *site {
	s.direct.exec("CREATE TABLE docs (tenant int, id int, title text, embedding sparsevec, PRIMARY KEY (tenant, id)) PARTITION BY LIST (tenant)")
	for tenant := range partitions {
		s.direct.exec(fmt.Sprintf("CREATE TABLE docs_%[1]d PARTITION OF docs FOR VALUES IN (%[1]d)", tenant))
	}
	s.direct.exec(`INSERT INTO docs SELECT t, n, 'title ' || n % 3, format('{1:%s,%s:1}/300', n, 2 + n % 200)::sparsevec
		FROM generate_series(0, $1::int - 1) t, generate_series(1, $2::int) n`, partitions, rowsEach)
	s.direct.exec("ANALYZE docs; SELECT sindi.create_index('docs', 'embedding')")
	return s
}

func TestSearchLocksOnlyThePartitionsThatPostgresWould(t *testing.T) {
	c := newSite(t).tenants(12, 1500).serve().searcher()
	const (
		order  = " ORDER BY sparse_ip(embedding, '{1:1}/300'), id, tenant LIMIT 3"
		locked = `SELECT relation::regclass::text FROM pg_locks WHERE pid = pg_backend_pid() AND relation::regclass::text ~ '^docs_\d+$' ORDER BY 1`
	)
	for sql, args := range map[string][]any{
		"SELECT id FROM docs WHERE tenant = 7" + order:                               {simple},
		"SELECT id FROM docs WHERE tenant = $1" + order:                              {pgx.QueryExecModeDescribeExec, 7},
		"SELECT id FROM docs WHERE tenant IN (3, $1) AND title <> 'title 1'" + order: {pgx.QueryExecModeDescribeExec, 7},
		"SELECT id FROM docs WHERE tenant BETWEEN 2 AND 4 AND id < 9" + order:        {simple},
		"SELECT * FROM (SELECT id FROM docs WHERE tenant = $1" + order + ") s":       {pgx.QueryExecModeDescribeExec, 7},
	} {
		// Postgres considers a generic plan from a prepared statement's sixth run.
		for run := range 8 {
			c.both([]string{"BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ", "BEGIN; SELECT pg_current_xact_id()"}[run%3])
			c.finds(sql, args...)
			if got, want := c.rows(locked), c.oracle.rows(locked); !slices.Equal(got, want) || len(want) > 3 {
				t.Errorf("%s, run %d: locked %v, and Postgres alone %v", sql, run, got, want)
			}
			c.both("COMMIT")
		}
	}
}

// wantFewReads checks that a search reads at most a little more than Postgres alone, and returns how it was counted.
func (c *searcher) wantFewReads(sql string, args ...any) (outcome string) {
	c.t.Helper()
	const counters = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'docs'"
	outcomes := []string{"answered", "scanned", "left"}
	counts := func() (n []int) {
		for _, outcome := range outcomes {
			n = append(n, c.searches(outcome))
		}
		return n
	}
	c.both("SET LOCAL max_parallel_workers_per_gather = 0")
	before, read, alone := counts(), -c.number(counters), -c.oracle.number(counters)
	c.agrees(sql, args...)
	if read, alone = read+c.number(counters), alone+c.oracle.number(counters); read > alone*13/10+100 {
		c.t.Errorf("%s: Postgres read %d rows, and %d without the proxy", sql, read, alone)
	}
	for i, n := range counts() {
		outcome += strings.Repeat(outcomes[i], n-before[i])
	}
	return outcome
}

func TestSearchReadsLittleMoreThanAScan(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 9000)
	c, vector := s.serve("--http", "127.0.0.1:0").searcher(), newVectors(corpus.Sparsevec, 2).next(40)
	const order = " ORDER BY sparse_ip(embedding, $1), id"
	for _, recall := range []string{"1", "0.99"} {
		c.exec("SET sindi.recall = " + recall + "; SET sindi.fallback = error")
		for sql, want := range map[string]string{
			"SELECT id FROM docs" + order + " LIMIT 10":                                       "answered",
			"SELECT id FROM docs" + order + " LIMIT 8500":                                     "scanned",
			"SELECT id FROM docs" + order + " LIMIT 10 OFFSET 8500":                           "scanned",
			"SELECT id FROM docs" + order + " LIMIT 50000":                                    "scanned",
			"SELECT id FROM docs WHERE tenant_id < 10" + order + " LIMIT 4000":                "scanned",
			"SELECT count(*) FROM (SELECT id FROM docs" + order + " LIMIT 5000) best":         "scanned",
			"SELECT id FROM docs WHERE sparse_ip(embedding, $1) < -1000" + order + " LIMIT 5": "answered",
		} {
			c.both("BEGIN")
			wantEqual(t, sql, c.wantFewReads(sql, vector), want)
			c.both("COMMIT")
		}
	}
	wantEqual(t, "scans in the metric", s.metric(`searches_total{attribute="embedding",outcome="scan",reason="",relation="public.docs"}`), 10)
	wantMention(t, c.value("EXPLAIN SELECT id FROM docs"+order+" LIMIT 8500", vector), "a scan costs less", "Strategy: all rows")
}

func TestFewRowsShareATerm(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 3000)
	s.direct.exec(promote + "7; " + promote + "8")
	c := s.serve().searcher()
	for _, recall := range []string{"1", "0.99"} {
		c.exec("SET sindi.recall = " + recall + "; SET enable_seqscan = off")
		for _, filter := range []string{"§ < 0", "-§ > 0", "0 > §", "§ <= 0"} {
			sql := strings.ReplaceAll("SELECT id FROM docs WHERE "+filter+" ORDER BY §, id LIMIT 10", "§", `sparse_ip(embedding, '{"w": 1}')`)
			c.finds(sql)
			if read := c.reads("docs", sql); read > 100 {
				t.Errorf("where %s, Postgres read %d rows", filter, read)
			}
		}
	}
}

func TestOldSnapshotReadsLittleMoreThanAScan(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 9000).serve()
	c, vector := s.searcher(), newVectors(corpus.Sparsevec, 2).next(40)
	c.both("BEGIN ISOLATION LEVEL REPEATABLE READ")
	wantEqual(t, "at first", c.wantFewReads(top, vector), "answered")
	s.direct.exec("UPDATE docs SET embedding = $1 WHERE id % 90 = 0", vector)
	c.watcher.rows(top, vector) // which waits for the index to have that
	wantEqual(t, "after a few changes", c.wantFewReads(top, vector), "answered")
	s.direct.exec("UPDATE docs SET embedding = '{1:1}/300' WHERE id % 90 > 0")
	c.watcher.rows(top, vector)
	wantEqual(t, "after all rows have changed", c.wantFewReads(top, vector), "scanned")
}

// Postgres expects most rows to pass, but only the worst do, and the session cannot rank them.
func TestSearchThatGivesUpIsAFallback(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 9000)
	vector := newVectors(corpus.Sparsevec, 2).next(90)
	s.direct.exec("UPDATE docs SET tenant_id = -1 WHERE id IN (SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 8000)", vector)
	c := s.serve().searcher()
	const sql = "SELECT id FROM docs WHERE tenant_id + 1 <> 0 ORDER BY sparse_ip(embedding, $1), id LIMIT 10"
	c.both("SET DateStyle = German; BEGIN")
	wantEqual(t, "the outcome", c.wantFewReads(sql, vector), "left")
	c.exec("SET sindi.fallback = error")
	wantMention(t, c.refusal(sql, vector).Message, "would cost more than a scan")
}
