package test

import (
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

const (
	benchK      = 10
	benchSearch = "SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 10"
	// benchFiltered passes 1% of the rows.
	benchFiltered = "SELECT id FROM docs WHERE tenant_id = 7 ORDER BY sparse_ip(embedding, $1) LIMIT 10"
	// The proxy and Postgres alone take turns, so that both meet the machine's noise.
	benchRounds = 5
)

// BenchmarkSearch measures searches through the proxy, at its defaults, against
// Postgres alone. It needs a BigANN set in PGSINDI_BENCH_DATA.
func BenchmarkSearch(b *testing.B) {
	set, err := bigann.Open(os.Getenv("PGSINDI_BENCH_DATA"))
	if err != nil || set.Truth == nil {
		b.Fatalf("PGSINDI_BENCH_DATA must name a directory with base.csr, queries.csr and truth.gt: %v", err)
	}
	for _, kind := range []corpus.Type{corpus.Sparsevec, corpus.JSONB} {
		b.Run(string(kind), func(b *testing.B) { benchmarkSearch(b, set, kind) })
	}
}

func benchmarkSearch(b *testing.B, set *bigann.Set, kind corpus.Type) {
	pg := ownServer(b, pgtest.Options{Durable: true, Settings: map[string]string{"shared_buffers": "2GB", "max_wal_size": "4GB"}})
	s := emptySite(b, pg).install()
	if err := corpus.Load(ctx, s.direct.conn, set, corpus.Options{Table: "docs", Type: kind}); err != nil {
		b.Fatal(err)
	}
	s.direct.exec("VACUUM FREEZE docs")
	s.admin.exec("CHECKPOINT")
	s.direct.exec("SELECT sindi.create_index('docs', 'embedding')")
	started := time.Now()
	c := s.serve().searcher()
	b.ReportMetric(time.Since(started).Seconds(), "build-s")
	b.ReportMetric(float64(*c.status()[0].Bytes)/1e6, "index-MB")
	b.Logf("Postgres %s\n%s", c.value("SHOW server_version"), s.proxy.output.String())
	c.exec("RESET sindi.recall; SET sindi.fallback = error")

	var queries []string
	for _, query := range set.Queries[:min(len(set.Queries), 1000)] {
		queries = append(queries, kind.Literal(query, set.Dimensions))
	}
	found, mostRead := 0, 0
	for i, query := range queries {
		found += correct(c.rows(benchSearch, query), set.Truth[i])
		mostRead = max(mostRead, c.reads("docs", benchSearch, query))
	}
	b.ReportMetric(float64(found)/float64(benchK*len(queries)), "recall")
	b.ReportMetric(float64(mostRead), "most-rows-read")

	for prefix, sql := range map[string]string{"": benchSearch, "filtered-": benchFiltered} {
		var proxied, alone []float64
		for round := range benchRounds {
			for i := round; i < len(queries); i += benchRounds {
				proxied = append(proxied, c.milliseconds(sql, queries[i]))
			}
			alone = append(alone, c.oracle.milliseconds(sql, queries[round%len(queries)]))
		}
		b.ReportMetric(quantile(proxied, 0.5), prefix+"p50-ms")
		b.ReportMetric(quantile(proxied, 0.99), prefix+"p99-ms")
		b.ReportMetric(quantile(alone, 0.5), prefix+"postgres-ms")
		b.ReportMetric(quantile(alone, 0.5)/quantile(proxied, 0.5), prefix+"speedup")
	}

	vector := func(weight float32) string {
		return kind.Literal(bigann.Vector{Terms: []int32{7}, Weights: []float32{weight}}, set.Dimensions)
	}
	b.ReportMetric(float64(staleReads(c, s.direct, vector, 1000)), "stale-of-1000")
	b.ReportMetric(0, "ns/op")
}

// correct counts the ids that are among the true best, or tie with the last of those.
func correct(ids []string, truth bigann.Neighbors) (n int) {
	for _, text := range ids {
		id, _ := strconv.Atoi(text)
		if rank := slices.Index(truth.IDs, int32(id)); rank >= 0 && (rank < benchK || truth.Scores[rank] == truth.Scores[benchK-1]) {
			n++
		}
	}
	return n
}

func (s *session) milliseconds(sql, query string) float64 {
	start := time.Now()
	s.rows(sql, pgx.QueryExecModeCacheStatement, query)
	return time.Since(start).Seconds() * 1000
}

func quantile(values []float64, q float64) float64 {
	slices.Sort(values)
	return values[int(q*float64(len(values)))]
}
