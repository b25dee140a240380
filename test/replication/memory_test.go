package replication

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// tightSite has a proxy whose --max-memory is one and a half times its index, and a server that streams large transactions.
func tightSite(t *testing.T, kind corpus.Type, setUp string) (*harness.Site, *harness.Searcher) {
	s := harness.OwnSite(t, map[string]string{"logical_decoding_work_mem": "64kB"}).Docs(kind, 4000)
	s.Direct.Exec(`ALTER TABLE docs ADD seen int; SELECT sindi.drop_index('docs', 'embedding'); ` + setUp +
		`; SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["tenant_id"]}')`)
	bytes := *s.Serve().Searcher().Status()[0].Bytes
	s.Proxy.Stop(syscall.SIGTERM)
	return s, s.Serve("--max-memory", fmt.Sprint(bytes*3/2)).Searcher()
}

func wantLoads(s *harness.Site, n int) {
	s.T.Helper()
	harness.WantEqual(s.T, "loads", strings.Count(s.Proxy.Output.String(), "index ready"), n)
}

func TestUpdateOfAnotherColumnCostsNothing(t *testing.T) {
	harness.EachKind(t, func(t *testing.T, kind corpus.Type) {
		source := harness.NewVectors(kind, 2)
		// Besides the rows without a vector, some have a TOASTed one, and some a weight that the index cannot score.
		s, c := tightSite(t, kind, fmt.Sprintf(`ALTER TABLE docs ALTER embedding SET STORAGE EXTERNAL;
			UPDATE docs SET embedding = '%s' WHERE id %% 100 = 1; UPDATE docs SET embedding = '%s' WHERE id %% 1000 = 2`,
			source.Next(harness.Dimensions), harness.OneTerm(kind, 1, 1e20)))
		query := source.Next(30)
		for _, identity := range []string{"DEFAULT", "FULL"} {
			s.Direct.Exec("ALTER TABLE docs REPLICA IDENTITY " + identity)
			c.AwaitReady(1)
			before, loads := *c.Status()[0].Bytes, strings.Count(s.Proxy.Output.String(), "index ready")
			c.Both("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
			s.Direct.Exec("UPDATE docs SET seen = 1 WHERE id % 10 < 3")
			s.Direct.Exec("UPDATE docs SET seen = coalesce(seen, 0) + 1, id = id, tenant_id = tenant_id")
			// The older snapshot needs none of those rows as candidates, and its filter sees the old values.
			s.Searcher().Finds("SELECT id FROM docs WHERE seen = 2 ORDER BY sparse_ip(embedding, $1), id LIMIT 10", query)
			c.Finds("SELECT id FROM docs WHERE seen IS NULL ORDER BY sparse_ip(embedding, $1), id LIMIT 10", query)
			const fetched = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'docs'"
			start := c.Number(fetched)
			c.Finds(harness.Top, query)
			if rows := c.Number(fetched) - start; rows > 500 {
				t.Errorf("a search under the older snapshot read %d rows", rows)
			}
			c.Both("COMMIT")
			harness.WantEqual(t, "the index's bytes", *c.Status()[0].Bytes, before)
			wantLoads(s, loads)
			s.Direct.Exec("UPDATE docs SET seen = NULL")
		}
		s.Direct.Exec("UPDATE docs SET tenant_id = 77 WHERE id IN (1, 2, 3, 50)")
		harness.WantEqual(t, "rows that were moved to another tenant",
			len(c.Finds("SELECT id FROM docs WHERE tenant_id = 77 ORDER BY sparse_ip(embedding, $1), id LIMIT 10", query)), 4)
	})
}

// The commit makes another row the best, and changes only the title of the candidate.
func TestCommitWithAnUnchangedVectorCountsWhole(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Linked().Serve()
	c, search := s.Searcher(), strings.Replace(harness.BestOfW, "SELECT id", "SELECT id, title", 1)
	s.Direct.Exec(harness.WeighByID)
	c.Finds(search, harness.Simple)
	got := s.CommitDuringSearch(c, search, "pgsindi_score", `UPDATE docs SET title = 'new' WHERE id = 300; UPDATE docs SET embedding = '{"w": 999}' WHERE id = 1`)
	harness.WantEqual(t, "the best row", got, "1|")
}

func TestReplacingEveryVectorFitsInLittleMemory(t *testing.T) {
	s, c := tightSite(t, corpus.Sparsevec, "")
	query := harness.NewVectors(corpus.Sparsevec, 2).Next(30)
	const shift = "UPDATE docs d SET embedding = e.embedding FROM docs e WHERE e.id = d.id % 4000 + 1"
	s.Direct.Exec(shift)
	c.Finds(harness.Top, query)
	s.Direct.Exec(shift + "; " + shift + "; UPDATE docs SET id = -id; UPDATE docs SET id = -id, tenant_id = tenant_id + 1")
	c.Finds(harness.Top, query)
	s.Direct.Exec("CREATE TEMP TABLE kept AS TABLE docs; DELETE FROM docs; INSERT INTO docs TABLE kept")
	c.Finds(harness.Top, query)
	for part := range 80 {
		s.Direct.Exec(shift+" AND d.id % 40 = $1", part%40)
	}
	c.Finds(harness.Top, query)
	wantLoads(s, 1)
}

func TestIndexComesBackAfterAPeakThatDoesNotFit(t *testing.T) {
	s, c := tightSite(t, corpus.JSONB, "")
	s.Direct.Exec("CREATE TABLE small (id int PRIMARY KEY, v jsonb); SELECT sindi.create_index('small', 'v')")
	c.AwaitReady(2)
	s.Direct.Exec(`INSERT INTO docs (id, embedding) SELECT -id - n * 10000, embedding FROM docs, generate_series(1, 2) n;
		INSERT INTO small SELECT n, jsonb_build_object('w', n) FROM generate_series(1, 300) n; DELETE FROM docs WHERE id < 0`)
	s.Proxy.Await("index released.*does not fit")
	c.Recovers(harness.TopOfW)
	wantLoads(s, 3) // the small index still answers
}
