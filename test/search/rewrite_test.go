package search

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestSideEffectsHappenOnce(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 1000).Serve()
	c := s.Searcher()
	c.Exec("CREATE SEQUENCE calls")
	c.Rows("SELECT nextval('calls') FROM docs WHERE id % 90 = 1 ORDER BY sparse_ip(embedding, $1) LIMIT 10", harness.OneTerm(corpus.Sparsevec, 1, 1))
	harness.WantEqual(t, "calls", c.Number("SELECT currval('calls')"), 10)
	c.Exec("CREATE FUNCTION tick(docs) RETURNS int8 RETURN nextval('calls')")
	c.Rows("SELECT docs.tick FROM docs WHERE id % 90 = 1 ORDER BY sparse_ip(embedding, $1) LIMIT 10", harness.OneTerm(corpus.Sparsevec, 1, 1))
	harness.WantEqual(t, "calls written as a column", c.Number("SELECT currval('calls')"), 20)
	harness.WantEqual(t, "searches that the index answered", c.Answered(), 2)
}

// An HNSW scan returns at most hnsw.ef_search rows, so a rewritten statement that used it would come short.
func TestBesideAnHNSWIndex(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 2000).Serve()
	c, query := s.Searcher(), harness.NewVectors(corpus.Sparsevec, 2).Next(40)
	want := s.Direct.Value("SELECT id FROM docs ORDER BY embedding <#> $1 LIMIT 300", query)
	s.Direct.Exec(`ALTER TABLE docs ALTER embedding TYPE sparsevec(300);
		CREATE INDEX ON docs USING hnsw (embedding sparsevec_ip_ops) WITH (m = 4, ef_construction = 8)`)
	c.AwaitReady(1)
	c.Exec("SET enable_sort = off; SET sindi.fallback = error")
	harness.WantEqual(t, "rows", c.Value("SELECT id FROM docs ORDER BY embedding <#> $1 LIMIT 300", query), want)
	harness.WantEqual(t, "searches that the index answered", c.Answered(), 1)
}

func TestRewrittenStatementIsParsedAgainWithTheClients(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 500)
	s.Direct.Exec(`ALTER TABLE docs ADD at timestamptz; UPDATE docs SET at = '2024-01-01 00:00Z'::timestamptz + id * interval '3 min';
		CREATE TABLE allowed AS SELECT generate_series(1, 300) AS id`)
	c, query := s.Serve().Searcher(), harness.NewVectors(corpus.Sparsevec, 2).Next(90)
	c.Both("SET TimeZone = UTC; CREATE TEMP TABLE first_of_the_session ()")
	for filter, change := range map[string]string{
		"at < '2024-01-01 12:00'":        "SET TimeZone = 'Asia/Tokyo'",
		"at <= 'now'":                    "UPDATE docs SET at = now() WHERE id > 400",
		"id IN (SELECT id FROM allowed)": "CREATE TEMP TABLE allowed AS SELECT generate_series(200, 500) AS id",
	} {
		sql := "SELECT id FROM docs WHERE " + filter + " ORDER BY sparse_ip(embedding, $1) LIMIT 20"
		for _, step := range []string{"SELECT", change} {
			c.Both(step)
			c.Finds(sql, pgx.QueryExecModeSimpleProtocol, query)
			c.Finds(sql, pgx.QueryExecModeExec, query)
		}
	}
}

func TestRewrittenStatementFollowsTheTablesName(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve()
	s.Direct.Exec("CREATE SCHEMA nearer; GRANT USAGE ON SCHEMA nearer TO " + s.Replicator)
	c := s.Searcher()
	c.Both("SET search_path = nearer, public")
	const sql = `SELECT tenant_id + 0 FROM docs ORDER BY sparse_ip(embedding, '{"1": 1}') LIMIT 3`
	c.Finds(sql, pgx.QueryExecModeSimpleProtocol)
	s.Direct.Exec(`CREATE TABLE nearer.docs (LIKE docs INCLUDING ALL); INSERT INTO nearer.docs SELECT id, -id, title, tags, embedding FROM docs;
		SELECT sindi.create_index('nearer.docs', 'embedding')`)
	c.AwaitReady(2)
	c.Finds(sql, pgx.QueryExecModeSimpleProtocol)
}

// Postgres's own plan casts only the rows that the index on tenant_id finds, and a fetch by key casts others.
func TestRewrittenStatementThatFailsAlone(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 2000)
	s.Direct.Exec("UPDATE docs SET title = '7', tenant_id = 99 WHERE id < 9; CREATE INDEX ON docs (tenant_id); ANALYZE docs")
	c := s.Serve().Searcher()
	c.Both("SET DateStyle = German") // in which the proxy does not rank the keys that pass
	const order = " ORDER BY sparse_ip(embedding, '{1:1}/300'), id LIMIT 3"
	const sql = "SELECT id FROM docs WHERE tenant_id IN (91, 92, 93, 94, 95, 96, 97, 99) AND title::int > 5" + order
	c.Relays(sql)
	harness.WantMention(t, c.Status()[0].Detail, "1 left to Postgres", "raised an error")

	second := func(sql string) harness.Script {
		return harness.Script{
			&pgproto3.Parse{Query: "SELECT 1"}, &pgproto3.Bind{}, &pgproto3.Execute{},
			&pgproto3.Parse{Query: sql}, &pgproto3.Bind{}, &pgproto3.Execute{}, &pgproto3.Sync{},
		}
	}
	c.SameTrace("amid a pipeline", 0, second(sql)...)
	c.SameTrace("a filter that cannot fail", 1, second("SELECT id FROM docs WHERE tenant_id < 15"+order)...)
}

func TestRewrittenStatementFetchesByKey(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 3000)
	// The statistics have never seen the tenant that has every row, and the key's index has its own collation.
	s.Direct.Exec(`ALTER TABLE docs SET (autovacuum_enabled = off), ALTER title SET NOT NULL; CREATE INDEX ON docs (tenant_id);
		CREATE UNIQUE INDEX by_title ON docs (title COLLATE "POSIX"); ALTER TABLE docs REPLICA IDENTITY USING INDEX by_title;
		UPDATE docs SET tenant_id = 777`)
	c, query := s.Serve().Searcher(), harness.NewVectors(corpus.Sparsevec, 2).Next(90)
	const sql = "SELECT id FROM docs WHERE tenant_id = 777 ORDER BY sparse_ip(embedding, $1) LIMIT 10"
	c.Finds(sql, query)
	if read := c.Reads("docs", sql, query); read > 100 {
		t.Errorf("Postgres read %d rows", read)
	}
}
