package test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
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
func (s *session) explainJSON(sql string, args ...any) explained {
	s.t.Helper()
	options := "FORMAT JSON"
	if rest, ok := strings.CutPrefix(sql, "ANALYZE "); ok {
		options, sql = options+", ANALYZE", rest
	}
	var plans []explained
	if text := s.value("EXPLAIN ("+options+") "+sql, args...); json.Unmarshal([]byte(text), &plans) != nil || len(plans) != 1 {
		s.t.Fatalf("EXPLAIN gave %s", text)
	}
	return plans[0]
}

func TestExplain(t *testing.T) {
	c := newSite(t).docs(corpus.Sparsevec, 2000).serve().searcher()
	vector := newVectors(corpus.Sparsevec, 2).next(40)
	c.exec("SET sindi.fallback = error; CREATE TEMP SEQUENCE calls; PREPARE top AS " + top)
	for _, mode := range queryModes {
		plain := c.value("EXPLAIN "+top, mode, vector)
		wantMention(t, plain, "docs_pkey", "Sindi Index Search on docs.embedding", "Kernel: ", "Strategy: top", "Candidates: 10")
		wantEqual(t, "times without ANALYZE", strings.Contains(plain, "Time"), false)
		wantMention(t, c.value("EXPLAIN ANALYZE "+top, mode, vector), "actual time", "Execution Time", "Rounds: 1", "Wait Time: ", "Index Time: ")
		wantMention(t, c.value("EXPLAIN "+worstFirst, mode), "Seq Scan", "Postgres answers", "Reason: the statement asks for the least similar", "Remedy: Sort")
	}
	wantMention(t, c.value("EXPLAIN ANALYZE EXECUTE top ('"+vector+"')", pgx.QueryExecModeSimpleProtocol), "docs_pkey", "Strategy: top")

	searches := c.explainJSON("ANALYZE SELECT nextval('calls') FROM (("+inline+") UNION ALL (SELECT id FROM docs ORDER BY embedding <#> $1)) s LIMIT 2", vector).Sindi
	if len(searches) != 2 || searches[0].Index != "docs.embedding" || searches[0].Kernel == "" || searches[0].Candidates < 3 || searches[0].IndexTime == nil {
		t.Fatalf("the searches are %+v", searches)
	}
	wantMention(t, searches[1].Reason+searches[1].Remedy, "no plain LIMIT", "Give it")
	wantEqual(t, "calls", c.number("SELECT currval('calls')"), 2)
	wantEqual(t, "code", c.refusal("EXPLAIN ANALYZE SELECT 1 / (nextval('calls') - 3) FROM ("+inline+") s").Code, "22012")

	wantMention(t, strings.Join(c.trace(script{query("EXPLAIN (FORMAT YAML) " + inline)}), ""), "NOTICE", "Strategy: top", "QUERY PLAN")
	c.sameTrace("a bad option", 0, query("EXPLAIN (NONSENSE) "+inline))
	wantMention(t, c.status()[0].Detail, "0 answered, 0 left")
}
