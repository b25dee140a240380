package search

import (
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// The tests in this file show that a search reads and locks little more than it would without the proxy.

const lockedPartitions = `SELECT relation::regclass::text FROM pg_locks WHERE pid = pg_backend_pid() AND relation::regclass::text ~ '^docs_\d+$' ORDER BY 1`

func TestSearchLocksOnlyThePartitionsThatPostgresWould(t *testing.T) {
	c := harness.NewSite(t).Tenants(12, 1500).Serve().Searcher()
	const order = " ORDER BY sparse_ip(embedding, '{1:1}/300'), id, tenant LIMIT 3"
	for sql, args := range map[string][]any{
		"SELECT id FROM docs WHERE tenant = 7" + order:                               {harness.Simple},
		"SELECT id FROM docs WHERE tenant = $1" + order:                              {pgx.QueryExecModeDescribeExec, 7},
		"SELECT id FROM docs WHERE tenant IN (3, $1) AND title <> 'title 1'" + order: {pgx.QueryExecModeDescribeExec, 7},
		"SELECT id FROM docs WHERE tenant BETWEEN 2 AND 4 AND id < 9" + order:        {harness.Simple},
		"SELECT * FROM (SELECT id FROM docs WHERE tenant = $1" + order + ") s":       {pgx.QueryExecModeDescribeExec, 7},
	} {
		// Postgres considers a generic plan from a prepared statement's sixth run.
		for run := range 8 {
			c.Both([]string{"BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ", "BEGIN; SELECT pg_current_xact_id()"}[run%3])
			c.Finds(sql, args...)
			if got, want := c.Rows(lockedPartitions), c.Oracle.Rows(lockedPartitions); !slices.Equal(got, want) || len(want) > 3 {
				t.Errorf("%s, run %d: locked %v, and Postgres alone %v", sql, run, got, want)
			}
			c.Both("COMMIT")
		}
	}
}

// wantFewReads checks that a search reads at most a little more than Postgres alone, and returns how it was counted.
func wantFewReads(c *harness.Searcher, sql string, args ...any) (outcome string) {
	c.T.Helper()
	const counters = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'docs'"
	outcomes := []string{"answered", "scanned", "left"}
	counts := func() (n []int) {
		for _, outcome := range outcomes {
			n = append(n, c.Searches(outcome))
		}
		return n
	}
	c.Both("SET LOCAL max_parallel_workers_per_gather = 0")
	before, read, alone := counts(), -c.Number(counters), -c.Oracle.Number(counters)
	c.Agrees(sql, args...)
	if read, alone = read+c.Number(counters), alone+c.Oracle.Number(counters); read > alone*13/10+100 {
		c.T.Errorf("%s: Postgres read %d rows, and %d without the proxy", sql, read, alone)
	}
	for i, n := range counts() {
		outcome += strings.Repeat(outcomes[i], n-before[i])
	}
	return outcome
}

func TestSearchReadsLittleMoreThanAScan(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 9000)
	c, vector := s.Serve("--http", "127.0.0.1:0").Searcher(), harness.NewVectors(corpus.Sparsevec, 2).Next(40)
	const order = " ORDER BY sparse_ip(embedding, $1), id"
	for _, recall := range []string{"1", "0.99"} {
		c.Exec("SET sindi.recall = " + recall + "; SET sindi.fallback = error")
		for sql, want := range map[string]string{
			"SELECT id FROM docs" + order + " LIMIT 10":                                       "answered",
			"SELECT id FROM docs" + order + " LIMIT 8500":                                     "scanned",
			"SELECT id FROM docs" + order + " LIMIT 10 OFFSET 8500":                           "scanned",
			"SELECT id FROM docs" + order + " LIMIT 50000":                                    "scanned",
			"SELECT id FROM docs WHERE tenant_id < 10" + order + " LIMIT 4000":                "scanned",
			"SELECT count(*) FROM (SELECT id FROM docs" + order + " LIMIT 5000) best":         "scanned",
			"SELECT id FROM docs WHERE sparse_ip(embedding, $1) < -1000" + order + " LIMIT 5": "answered",
		} {
			c.Both("BEGIN")
			harness.WantEqual(t, sql, wantFewReads(c, sql, vector), want)
			c.Both("COMMIT")
		}
	}
	harness.WantEqual(t, "scans in the metric", s.Metric(`searches_total{attribute="embedding",outcome="scan",reason="",relation="public.docs"}`), 10)
	harness.WantMention(t, c.Value("EXPLAIN SELECT id FROM docs"+order+" LIMIT 8500", vector), "a scan costs less", "Strategy: all rows")
}

func TestFewRowsShareATerm(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 3000)
	s.Direct.Exec(harness.Promote + "7; " + harness.Promote + "8")
	c := s.Serve().Searcher()
	for _, recall := range []string{"1", "0.99"} {
		c.Exec("SET sindi.recall = " + recall + "; SET enable_seqscan = off")
		for _, filter := range []string{"§ < 0", "-§ > 0", "0 > §", "§ <= 0"} {
			sql := strings.ReplaceAll("SELECT id FROM docs WHERE "+filter+" ORDER BY §, id LIMIT 10", "§", `sparse_ip(embedding, '{"w": 1}')`)
			c.Finds(sql)
			if read := c.Reads("docs", sql); read > 100 {
				t.Errorf("where %s, Postgres read %d rows", filter, read)
			}
		}
	}
}

func TestOldSnapshotReadsLittleMoreThanAScan(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 9000).Serve()
	c, vector := s.Searcher(), harness.NewVectors(corpus.Sparsevec, 2).Next(40)
	c.Both("BEGIN ISOLATION LEVEL REPEATABLE READ")
	harness.WantEqual(t, "at first", wantFewReads(c, harness.Top, vector), "answered")
	s.Direct.Exec("UPDATE docs SET embedding = $1 WHERE id % 90 = 0", vector)
	c.Watcher.Rows(harness.Top, vector) // this search waits until the index has the change
	harness.WantEqual(t, "after a few changes", wantFewReads(c, harness.Top, vector), "answered")
	s.Direct.Exec("UPDATE docs SET embedding = '{1:1}/300' WHERE id % 90 > 0")
	c.Watcher.Rows(harness.Top, vector)
	harness.WantEqual(t, "after all rows have changed", wantFewReads(c, harness.Top, vector), "scanned")
}

// Postgres expects most rows to pass, but only the worst do, and the session cannot rank them.
func TestSearchThatGivesUpIsAFallback(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 9000)
	vector := harness.NewVectors(corpus.Sparsevec, 2).Next(90)
	s.Direct.Exec("UPDATE docs SET tenant_id = -1 WHERE id IN (SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 8000)", vector)
	c := s.Serve("--max-fallbacks", "1").Searcher()
	const sql = "SELECT id FROM docs WHERE tenant_id + 1 <> 0 ORDER BY sparse_ip(embedding, $1), id LIMIT 10"
	c.Both("SET DateStyle = German; BEGIN")
	harness.WantEqual(t, "the outcome", wantFewReads(c, sql, vector), "left")
	c.Exec("SET sindi.fallback = error")
	harness.WantMention(t, c.Refusal(sql, vector).Message, "would cost more than a scan")

	// Only a scan reaches a row that passes, where it stops for as long as the gate is shut.
	s.Direct.Exec(`CREATE FUNCTION gate(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN true; END';
		SELECT pg_advisory_lock(1)`)
	var outcomes []func() (string, error)
	for range 2 {
		other := s.DialProxy(s.Owner)
		other.Exec("SET DateStyle = German")
		outcomes = append(outcomes, other.Begin(strings.Replace(sql, "ORDER BY", "AND gate(tenant_id) ORDER BY", 1), vector))
	}
	s.AwaitHeld(1)
	s.Admin.Until("SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'")
	s.Direct.Exec("SELECT pg_advisory_unlock(1)")
	for _, outcome := range outcomes {
		rows, err := outcome()
		harness.Must(t, err)
		harness.WantEqual(t, "the rows after the queue", rows, c.Oracle.Value(sql, vector))
	}
}

func TestJoinsAndPoliciesLockNoOtherPartition(t *testing.T) {
	s := harness.NewSite(t).Tenants(12, 1500)
	s.Admin.Exec("ALTER ROLE " + s.Replicator + " BYPASSRLS")
	reader := s.Role("reader")
	s.Direct.Exec(`ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY seen ON docs USING (title <> 'title 1'); GRANT SELECT ON docs TO ` + reader + `;
		CREATE TABLE flat AS SELECT tenant * 10000 + id AS k, * FROM docs; ALTER TABLE flat ADD PRIMARY KEY (k); ANALYZE flat;
		SELECT sindi.create_index('flat', 'embedding')`)
	s.Serve()
	const order = " ORDER BY sparse_ip(f.embedding, '{1:1}/300'), f.id, f.tenant LIMIT 3"
	for sql, role := range map[string]string{
		"SELECT id FROM docs f WHERE tenant = 7":                                                          reader,
		"SELECT k FROM flat f JOIN docs d ON d.tenant = f.tenant AND d.id = f.id WHERE f.tenant = 7":      s.Owner,
		"SELECT k FROM flat f JOIN docs d USING (tenant, id) WHERE f.tenant = 7":                          s.Owner,
		"SELECT k FROM flat f WHERE f.tenant = 7 AND (f.tenant, f.id) IN (SELECT tenant, id FROM docs d)": s.Owner,
	} {
		c := s.SearcherAs(role)
		c.Both("BEGIN")
		c.Finds(sql + order)
		harness.WantEqual(t, sql+": the partitions locked", c.Value(lockedPartitions), "docs_7")
	}
}

// Postgres would have to scan for the rows that tie, or for the rows that pass, and then once more for the page.
func TestNoSearchScansTwice(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 9000)
	s.Direct.Exec("UPDATE docs SET embedding = format('{%s:%s}/300', CASE WHEN id < 4 THEN 1 ELSE 2 + id % 200 END, id)::sparsevec WHERE embedding IS NOT NULL")
	s.Direct.Exec("VACUUM FULL ANALYZE docs")
	c := s.Serve().Searcher()
	for _, recall := range []string{"1", "0.99"} {
		c.Exec("SET sindi.recall = " + recall)
		for _, vector := range []string{"{1:1}/300", "{5:1,6:1,7:1,8:1,9:1,10:1,11:1,12:1,13:1,14:1,15:1,16:1}/300"} {
			for _, rest := range []string{
				"ORDER BY §, title LIMIT 10",
				"WHERE tenant_id = 3 ORDER BY §, title LIMIT 10",
				"WHERE title LIKE '%77%' ORDER BY §, title LIMIT 10",
				"WHERE tenant_id % 20 = 3 ORDER BY §, title LIMIT 10",
				"WHERE tenant_id % 2 = 1 ORDER BY §, title LIMIT 3000",
				"WHERE tenant_id % 7 = 1 ORDER BY §, id LIMIT 1000",
				"WHERE tenant_id % 3 = 1 ORDER BY §, id LIMIT 100",
				"WHERE § < 0 AND tenant_id = 3 ORDER BY §, id LIMIT 10",
			} {
				c.Both("BEGIN")
				wantFewReads(c, "SELECT id FROM docs "+strings.ReplaceAll(rest, "§", "sparse_ip(embedding, $1)"), vector)
				c.Both("COMMIT")
			}
		}
	}
	c.Both("BEGIN")
	outcome := wantFewReads(c, "SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300'), title LIMIT 10")
	harness.WantEqual(t, "a search whose ties no index orders", outcome, "scanned")
}

// A join can give a search in a subquery more rows than a restricted statement has room for.
func TestLongPageOfAJoin(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 200)
	s.Direct.Exec("CREATE TABLE parts AS SELECT doc, part FROM generate_series(1, 200) doc, generate_series(1, 600) part; ANALYZE parts")
	s.Serve().Searcher().Handles(`SELECT count(*) FROM (
		SELECT id, part FROM docs JOIN parts ON doc = id ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 110000) page`)
}
