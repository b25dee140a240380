package test

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// tightSite has a proxy whose --max-memory is one and a half times its index, and a server that streams large transactions.
func tightSite(t *testing.T, kind corpus.Type, setUp string) (*site, *searcher) {
	s := ownSite(t, map[string]string{"logical_decoding_work_mem": "64kB"}).docs(kind, 4000)
	s.direct.exec(`ALTER TABLE docs ADD seen int; SELECT sindi.drop_index('docs', 'embedding'); ` + setUp +
		`; SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["tenant_id"]}')`)
	bytes := *s.serve().searcher().status()[0].Bytes
	s.proxy.stop(syscall.SIGTERM)
	return s, s.serve("--max-memory", fmt.Sprint(bytes*3/2)).searcher()
}

func (s *site) wantLoads(n int) {
	s.t.Helper()
	wantEqual(s.t, "loads", strings.Count(s.proxy.output.String(), "index ready"), n)
}

func TestUpdateOfAnotherColumnCostsNothing(t *testing.T) {
	eachKind(t, func(t *testing.T, kind corpus.Type) {
		source := newVectors(kind, 2)
		// Besides the rows without a vector, some have a TOASTed one, and some a weight that the index cannot score.
		s, c := tightSite(t, kind, fmt.Sprintf(`ALTER TABLE docs ALTER embedding SET STORAGE EXTERNAL;
			UPDATE docs SET embedding = '%s' WHERE id %% 100 = 1; UPDATE docs SET embedding = '%s' WHERE id %% 1000 = 2`,
			source.next(dimensions), one(kind, 1, 1e20)))
		query := source.next(30)
		for _, identity := range []string{"DEFAULT", "FULL"} {
			s.direct.exec("ALTER TABLE docs REPLICA IDENTITY " + identity)
			c.awaitReady(1)
			before, loads := *c.status()[0].Bytes, strings.Count(s.proxy.output.String(), "index ready")
			c.both("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
			s.direct.exec("UPDATE docs SET seen = 1 WHERE id % 10 < 3")
			s.direct.exec("UPDATE docs SET seen = coalesce(seen, 0) + 1, id = id, tenant_id = tenant_id")
			// The older snapshot needs none of those rows as candidates, and its filter sees the old values.
			s.searcher().finds("SELECT id FROM docs WHERE seen = 2 ORDER BY sparse_ip(embedding, $1), id LIMIT 10", query)
			c.finds("SELECT id FROM docs WHERE seen IS NULL ORDER BY sparse_ip(embedding, $1), id LIMIT 10", query)
			const fetched = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'docs'"
			start := c.number(fetched)
			c.finds(top, query)
			if rows := c.number(fetched) - start; rows > 500 {
				t.Errorf("a search under the older snapshot read %d rows", rows)
			}
			c.both("COMMIT")
			wantEqual(t, "the index's bytes", *c.status()[0].Bytes, before)
			s.wantLoads(loads)
			s.direct.exec("UPDATE docs SET seen = NULL")
		}
		s.direct.exec("UPDATE docs SET tenant_id = 77 WHERE id IN (1, 2, 3, 50)")
		wantEqual(t, "rows that were moved to another tenant",
			len(c.finds("SELECT id FROM docs WHERE tenant_id = 77 ORDER BY sparse_ip(embedding, $1), id LIMIT 10", query)), 4)
	})
}

// The commit makes another row the best, and changes only the title of the candidate.
func TestCommitWithAnUnchangedVectorCountsWhole(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).linked().serve()
	c, search := s.searcher(), strings.Replace(bestOfW, "SELECT id", "SELECT id, title", 1)
	s.direct.exec(weighByID)
	c.finds(search, simple)
	got := s.overtake(c, search, "pgsindi_score", `UPDATE docs SET title = 'new' WHERE id = 300; UPDATE docs SET embedding = '{"w": 999}' WHERE id = 1`)
	wantEqual(t, "the best row", got, "1|")
}

func TestReplacingEveryVectorFitsInLittleMemory(t *testing.T) {
	s, c := tightSite(t, corpus.Sparsevec, "")
	query := newVectors(corpus.Sparsevec, 2).next(30)
	const shift = "UPDATE docs d SET embedding = e.embedding FROM docs e WHERE e.id = d.id % 4000 + 1"
	s.direct.exec(shift)
	c.finds(top, query)
	s.direct.exec(shift + "; " + shift + "; UPDATE docs SET id = -id; UPDATE docs SET id = -id, tenant_id = tenant_id + 1")
	c.finds(top, query)
	s.direct.exec("CREATE TEMP TABLE kept AS TABLE docs; DELETE FROM docs; INSERT INTO docs TABLE kept")
	c.finds(top, query)
	for part := range 80 {
		s.direct.exec(shift+" AND d.id % 40 = $1", part%40)
	}
	c.finds(top, query)
	s.wantLoads(1)
}

func TestIndexComesBackAfterAPeakThatDoesNotFit(t *testing.T) {
	s, c := tightSite(t, corpus.JSONB, "")
	s.direct.exec("CREATE TABLE small (id int PRIMARY KEY, v jsonb); SELECT sindi.create_index('small', 'v')")
	c.awaitReady(2)
	s.direct.exec(`INSERT INTO docs (id, embedding) SELECT -id - n * 10000, embedding FROM docs, generate_series(1, 2) n;
		INSERT INTO small SELECT n, jsonb_build_object('w', n) FROM generate_series(1, 300) n; DELETE FROM docs WHERE id < 0`)
	s.proxy.await("index released.*does not fit")
	c.recovers(topOfW)
	s.wantLoads(3) // the small index has not suffered
}
