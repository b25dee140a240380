package test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// A statement that went smoothly is next searched before its probe has answered,
// and shares a round trip with its commit. Each case here breaks that expectation.
func TestRepeatedSearch(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 2000).serve()
	c := s.searcher()
	const sql = "SELECT id, 1 / (id - $3) FROM docs WHERE tenant_id < $2 ORDER BY sparse_ip(embedding, $1), id LIMIT 3"
	vector := newVectors(corpus.Sparsevec, 2).next(20)
	best := c.oracle.value("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 1", vector)
	sync := &pgproto3.Sync{}
	c.sameTrace("prepare", 0, &pgproto3.Parse{Name: "s", Query: sql}, sync)

	bind := func(tenants, zero string) *pgproto3.Bind {
		return &pgproto3.Bind{PreparedStatement: "s", Parameters: [][]byte{[]byte(vector), []byte(tenants), []byte(zero)}}
	}
	for name, form := range map[string]func(tenants, zero string) script{
		"plain": func(tenants, zero string) script { return script{bind(tenants, zero), &pgproto3.Execute{}, sync} },
		"described": func(tenants, zero string) script {
			return script{bind(tenants, zero), &pgproto3.Describe{ObjectType: 'P'}, &pgproto3.Execute{}, sync}
		},
		"limited": func(tenants, zero string) script {
			return script{bind(tenants, zero), &pgproto3.Execute{MaxRows: 2}, &pgproto3.Execute{}, sync}
		},
	} {
		smooth := form("20", "0")
		for what, step := range map[string]struct {
			searches int
			messages script
		}{
			"again":         {1, smooth},
			"pipelined":     {2, append(form("20", "0"), smooth...)},
			"few rows pass": {1, form("1", "0")},
			"no row passes": {1, form("0", "0")},
			"it fails":      {0, form("20", best)},
			"a bad value":   {0, form("many", "0")},
		} {
			c.sameTrace(name, 1, smooth...)
			c.sameTrace(name+", "+what, step.searches, step.messages...)
		}
	}

	// Here the text stays the same, and what it meets changes.
	s.direct.exec("CREATE TABLE gate AS SELECT 20 AS tenants")
	simple := &pgproto3.Query{String: strings.NewReplacer("$1", "'"+vector+"'", "$2", "(SELECT tenants FROM gate)", "$3", "0").Replace(sql)}
	for _, change := range []string{
		"UPDATE gate SET tenants = 1", "UPDATE gate SET tenants = 20",
		"UPDATE docs SET embedding = NULL WHERE id = " + best,
		"INSERT INTO docs VALUES (5000, 0, '', '{}', '" + vector + "')",
	} {
		c.sameTrace("before "+change, 2, simple, simple)
		s.direct.exec(change)
		c.sameTrace(change, 1, simple)
	}
}

// Each path is taken once here, which also shows that the link tells them apart.
func TestPathsOfARepeatedSearch(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 2000).linked().serve()
	c := s.searcher()
	c.exec("RESET sindi.recall")
	const sql = "SELECT id, 1 / (id - $3) FROM docs WHERE id <> ALL ($2) ORDER BY sparse_ip(embedding, $1), id LIMIT 3"
	vector := newVectors(corpus.Sparsevec, 2).next(20)
	best := c.oracle.rows("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 40", vector)

	c.finds(sql, vector, "{}", 0)
	wantEqual(t, "the first search", s.link.paths(), paths{ordinary: 1})
	c.finds(sql, vector, "{}", 0)
	wantEqual(t, "the second", s.link.paths(), paths{shortCut: 1})
	wantEqual(t, "SQLSTATE", c.refusal(sql, vector, "{}", best[0]).Code, "22012")
	wantEqual(t, "a search that divides by zero", s.link.paths(), paths{failed: 1})
	c.finds(sql, vector, "{}", 0)
	c.finds(sql, vector, "{"+strings.Join(best, ",")+"}", 0)
	wantEqual(t, "a search, and one whose filter rejects all candidates", s.link.paths(), paths{ordinary: 1, turnedDown: 1})
}

func TestRepeatedSearchTimesOut(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 200).serve()
	s.direct.exec("CREATE FUNCTION nap(seconds float8) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(seconds); RETURN true; END'")
	c := s.searcher()
	const sql = "SELECT id FROM docs WHERE (SELECT nap($2)) ORDER BY sparse_ip(embedding, $1), id LIMIT 3"
	vector := newVectors(corpus.Sparsevec, 2).next(20)
	c.finds(sql, vector, 0)
	c.exec("SET statement_timeout = '1s'")
	wantEqual(t, "SQLSTATE", c.refusal(sql, vector, 60).Code, "57014")
	c.exec("RESET statement_timeout")
	c.finds(sql, vector, 0)
}

func TestRecallIsSteered(t *testing.T) {
	c := newSite(t).docs(corpus.Sparsevec, 3000).serve().searcher()
	c.exec("SET sindi.recall = 0.9; SET sindi.fallback = error")
	source := newVectors(corpus.Sparsevec, 3)
	const sql = "SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 10"
	c.rows(sql, source.next(20))
	wantMention(t, c.watcher.status()[0].Detail, "k = 10, target 0.9: recall 1 (exact)")

	var recall, effort float64
	pgtest.Eventually(t, "a steered effort", func() bool {
		for range 20 {
			c.rows(sql, source.next(20))
		}
		_, steering, _ := strings.Cut(c.watcher.status()[0].Detail, "target 0.9: ")
		n, _ := fmt.Sscanf(steering, "recall %f at effort %f", &recall, &effort)
		return n == 2
	})
	if recall < 0.9 || recall > 1 || effort < 1 {
		t.Errorf("recall %v at effort %v", recall, effort)
	}

	// The search that starts early, at the recall of last time, must not stand for an exact one.
	differ := 0
	for range 60 {
		query := source.next(20)
		c.exec("SET sindi.recall = 0.5")
		rough := c.rows(sql, query)
		c.exec("SET sindi.recall = 1")
		if !slices.Equal(rough, c.agrees(sql, query)) {
			differ++
		}
	}
	if differ == 0 {
		t.Error("recall 0.5 lost no row")
	}

	// A page bears the loss of the rows before it.
	c.exec("SET sindi.recall = 0.9")
	c.rows(sql+" OFFSET 90", source.next(20))
	wantMention(t, c.watcher.status()[0].Detail, "k = 100, target 0.99:")
}
