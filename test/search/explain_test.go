package search

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

type explained struct {
	Plan struct {
		TotalCost float64 `json:"Total Cost"`
	}
	Sindi []struct {
		Index, Kernel, Strategy, Reason, Remedy string
		Candidates, Rounds                      int
		FilterColumns                           []string `json:"Filter Columns"`
		IndexTime                               *float64 `json:"Index Time"`
	}
}

// explainJSON runs EXPLAIN, with ANALYZE if the statement starts with that word.
func explainJSON(s *harness.Session, sql string, args ...any) explained {
	s.T.Helper()
	options := "FORMAT JSON"
	if rest, ok := strings.CutPrefix(sql, "ANALYZE "); ok {
		options, sql = options+", ANALYZE", rest
	}
	var plans []explained
	if text := s.Value("EXPLAIN ("+options+") "+sql, args...); json.Unmarshal([]byte(text), &plans) != nil || len(plans) != 1 {
		s.T.Fatalf("EXPLAIN gave %s", text)
	}
	return plans[0]
}

func TestExplain(t *testing.T) {
	c := harness.NewSite(t).Docs(corpus.Sparsevec, 2000).Serve().Searcher()
	vector := harness.NewVectors(corpus.Sparsevec, 2).Next(40)
	c.Exec("SET sindi.fallback = error; CREATE TEMP SEQUENCE calls; PREPARE top AS " + harness.Top)
	for _, mode := range harness.QueryModes {
		plain := c.Value("EXPLAIN "+harness.Top, mode, vector)
		harness.WantMention(t, plain, "docs_pkey", "Sindi Index Search on docs.embedding", "Kernel: ", "Strategy: top", "Candidates: 10")
		harness.WantEqual(t, "times without ANALYZE", strings.Contains(plain, "Time"), false)
		harness.WantMention(t, c.Value("EXPLAIN ANALYZE "+harness.Top, mode, vector), "actual time", "Execution Time", "Rounds: 1", "Wait Time: ", "Index Time: ")
		harness.WantMention(t, c.Value("EXPLAIN "+worstFirst, mode), "Seq Scan", "Postgres answers", "Reason: the statement asks for the least similar", "Remedy: Sort")
	}
	harness.WantMention(t, c.Value("EXPLAIN ANALYZE EXECUTE top ('"+vector+"')", pgx.QueryExecModeSimpleProtocol), "docs_pkey", "Strategy: top")

	searches := explainJSON(c.Session, "ANALYZE SELECT nextval('calls') FROM (("+inline+") UNION ALL (SELECT id FROM docs ORDER BY embedding <#> $1)) s LIMIT 2", vector).Sindi
	if len(searches) != 2 || searches[0].Index != "docs.embedding" || searches[0].Kernel == "" || searches[0].Candidates < 3 || searches[0].IndexTime == nil {
		t.Fatalf("the searches are %+v", searches)
	}
	harness.WantMention(t, searches[1].Reason+searches[1].Remedy, "no plain LIMIT", "Give it")
	harness.WantEqual(t, "calls", c.Number("SELECT currval('calls')"), 2)
	harness.WantEqual(t, "code", c.Refusal("EXPLAIN ANALYZE SELECT 1 / (nextval('calls') - 3) FROM ("+inline+") s").Code, "22012")

	harness.WantMention(t, strings.Join(c.Trace(harness.Script{harness.Query("EXPLAIN (FORMAT YAML) " + inline)}), ""), "NOTICE", "Strategy: top", "QUERY PLAN")
	c.SameTrace("a bad option", 0, harness.Query("EXPLAIN (NONSENSE) "+inline))
	harness.WantMention(t, c.Status()[0].Detail, "0 answered, 0 left")
}
