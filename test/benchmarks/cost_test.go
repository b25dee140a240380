package benchmarks

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// BenchmarkCost times the searches that the index helps least, through the proxy and without it. A search
// may take 1.3 times as long as Postgres alone, plus 1 ms. The last column is its time as a share of that budget.
func BenchmarkCost(b *testing.B) {
	pg := harness.OwnServer(b, pgtest.Options{Settings: map[string]string{"shared_buffers": "512MB", "max_locks_per_transaction": "256"}})
	fmt.Printf("%-24s %-36s %-9s %9s %9s %6s\n", "table", "search", "outcome", "proxy", "alone", "share")
	for _, table := range []struct {
		kind corpus.Type
		rows int
	}{{corpus.Sparsevec, 500}, {corpus.Sparsevec, 9000}, {corpus.Sparsevec, 200_000}, {corpus.JSONB, 9000}} {
		s := harness.EmptySite(b, pg).Install().Docs(table.kind, table.rows)
		s.Direct.Exec("CREATE INDEX ON docs (tenant_id)")
		s.Direct.Exec("VACUUM ANALYZE docs")
		c, vector := s.Serve().Searcher(), harness.NewVectors(table.kind, 2).Next(40)
		c.Exec("RESET sindi.recall")
		name := fmt.Sprint(table.rows, " ", table.kind)
		race := func(what, sql string, args ...any) {
			race(c, name, what, strings.ReplaceAll(sql, "§", "sparse_ip(embedding, $1)"), args...)
		}
		for _, limit := range []int{10, table.rows / 50, table.rows / 10, table.rows / 4, table.rows / 2, table.rows * 17 / 18, 50_000} {
			race(fmt.Sprint("LIMIT ", limit), fmt.Sprint("SELECT id, § FROM docs ORDER BY § LIMIT ", limit), vector)
		}
		half := fmt.Sprint(" LIMIT ", table.rows/2)
		if table.kind == corpus.Sparsevec {
			race("<#>,"+half, "SELECT id, embedding <#> $1 AS d FROM docs ORDER BY d"+half, vector)
		}
		race("negated,"+half, "SELECT id, -§ AS score FROM docs ORDER BY score DESC NULLS LAST"+half, vector)
		for _, limit := range []int{table.rows / 20, table.rows / 4} {
			race(fmt.Sprint("nested, LIMIT ", limit), fmt.Sprintf("SELECT count(*) FROM (SELECT id FROM docs ORDER BY § LIMIT %d) s", limit), vector)
			race(fmt.Sprint("5% by a B-tree, LIMIT ", limit), fmt.Sprint("SELECT id FROM docs WHERE tenant_id = 3 ORDER BY § LIMIT ", limit), vector)
		}
		race("5% by a B-tree, LIMIT 10", "SELECT id FROM docs WHERE tenant_id = 3 ORDER BY § LIMIT 10", vector)
		race("no row passes", "SELECT id FROM docs WHERE title LIKE '%x' ORDER BY § LIMIT 10", vector)
		race("only the worst rows pass", "SELECT id FROM docs WHERE § > 0.1 ORDER BY § LIMIT 10", vector)
		race("all rows tie", "SELECT id FROM docs ORDER BY §, title LIMIT 10", map[corpus.Type]string{corpus.Sparsevec: "{}/300", corpus.JSONB: "{}"}[table.kind])

		// Only three rows are left with the last term.
		rare := harness.OneTerm(table.kind, harness.Dimensions-1, 1)
		s.Direct.Exec("UPDATE docs SET embedding = CASE WHEN id < 4 THEN $1 ELSE $2 END::"+string(table.kind)+" WHERE id < 4 OR sparse_ip(embedding, $1::text::"+
			string(table.kind)+") <> 0", rare, harness.OneTerm(table.kind, 1, 1))
		race("score < 0, and 3 rows match", "SELECT id FROM docs WHERE § < 0 ORDER BY § LIMIT 10", rare)

		c.Both("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
		for _, every := range []int{100, 10, 5, 1} {
			s.Direct.Exec("UPDATE docs SET embedding = $1 WHERE id % $2 = 0", harness.OneTerm(table.kind, int32(every), 1), every)
			c.Watcher.Rows(harness.Top, vector) // this search waits until the index has the change
			race(fmt.Sprintf("old snapshot, 1 in %d changed", every), "SELECT id FROM docs ORDER BY § LIMIT 10", vector)
		}
		c.Both("COMMIT")
	}

	for _, rows := range []int{9, 300} {
		c := harness.EmptySite(b, pg).Install().Tenants(1000, rows).Serve().Searcher()
		c.Exec("RESET sindi.recall")
		name := fmt.Sprint("1000 partitions of ", rows)
		const order = " ORDER BY sparse_ip(embedding, $1) LIMIT 5"
		race(c, name, "tenant = 7", "SELECT id FROM docs WHERE tenant = 7"+order, "{1:1}/300")
		race(c, name, "tenant = $2", "SELECT id FROM docs WHERE tenant = $2"+order, "{1:1}/300", 7)
		race(c, name, "all partitions", "SELECT id FROM docs"+order, "{1:1}/300")
		race(c, name, "all partitions, title = $2", "SELECT id FROM docs WHERE title = $2"+order, "{1:1}/300", "title 1")
	}
}

// race prints the median times of a search through the proxy and without it, which it runs in turns.
func race(c *harness.Searcher, table, what, sql string, args ...any) {
	before := [...]int{c.Searches("answered"), c.Searches("scanned")}
	var times [2][]time.Duration
	for started := time.Now(); len(times[0]) < 9 || time.Since(started) < 500*time.Millisecond; {
		for i, s := range []*harness.Session{c.Session, c.Oracle} {
			began := time.Now()
			rows, _ := s.Conn.Query(ctx, sql, args...)
			if rows.Close(); rows.Err() != nil {
				c.T.Fatalf("%s: %v", sql, rows.Err())
			}
			times[i] = append(times[i], time.Since(began))
		}
	}
	outcome := "fallback"
	if runs := len(times[0]); c.Searches("answered")-before[0] > runs/2 {
		outcome = "index"
	} else if c.Searches("scanned")-before[1] > runs/2 {
		outcome = "scan"
	}
	var ms [2]float64
	for i := range times {
		slices.Sort(times[i])
		ms[i] = times[i][len(times[i])/2].Seconds() * 1000
	}
	fmt.Printf("%-24s %-36s %-9s %6.2f ms %6.2f ms %6.2f\n", table, what, outcome, ms[0], ms[1], ms[0]/(1.3*ms[1]+1))
}
