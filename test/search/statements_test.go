package search

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

const collections = `CREATE TABLE collections AS SELECT id, 'name ' || id % 4 AS name FROM generate_series(0, 14) id; ANALYZE collections`

func TestHybridStatements(t *testing.T) {
	harness.EachKind(t, func(t *testing.T, kind corpus.Type) {
		s := harness.NewSite(t).Docs(kind, 4000)
		s.Direct.Exec(collections + "; CREATE VIEW named AS SELECT * FROM collections WHERE lower(name) <> 'name 0'")
		c, queries := s.Serve().Searcher(), harness.NewVectors(kind, 2)
		const order = " ORDER BY sparse_ip(embedding, $1) LIMIT 10"
		for _, sql := range []string{
			"SELECT d.id, c.name FROM docs d JOIN collections c ON c.id = d.tenant_id WHERE c.name <> 'name 1'" + order,
			"SELECT d.id, c.name FROM named c, docs d WHERE c.id = d.tenant_id" + order,
			"SELECT d.id, c.name FROM docs d LEFT JOIN collections c ON c.id = d.tenant_id" + order,
			"SELECT d.id FROM collections c LEFT JOIN docs d ON c.id = d.tenant_id" + order,
			"SELECT id, unnest(tags || tags) FROM docs" + order,
			"SELECT *, sparse_ip(embedding, $1), 1 FROM docs ORDER BY 6 LIMIT 3",
			"SELECT id FROM docs ORDER BY (1 - sparse_ip(embedding, $1))::real DESC NULLS LAST LIMIT least(3, 4) * 2 OFFSET 1.5",
			"SELECT id FROM docs WHERE $1 <> '' ORDER BY sparse_ip(embedding, (SELECT embedding FROM docs WHERE id = 7)) LIMIT 10",
			"SELECT d.id FROM docs d JOIN docs q ON q.id = 7 WHERE d.id <> q.id AND $1 <> '' ORDER BY sparse_ip(q.embedding, d.embedding) LIMIT 10",
			"WITH q AS (SELECT $1::" + string(kind) + " AS v) SELECT id FROM docs, q ORDER BY sparse_ip(embedding, v) LIMIT 10",
			"SELECT count(*), min(id) FROM (SELECT id FROM docs" + order + ") top",
			"SELECT ARRAY(SELECT id FROM docs" + order + ")",
			"SELECT id FROM (SELECT *, sparse_ip(embedding, $1) FROM docs ORDER BY 6 LIMIT 3) top",
			"SELECT id FROM docs ORDER BY sparse_ip(embedding::" + string(kind) + ", $1) * -1::float8 DESC NULLS LAST LIMIT 3",
			// Computing all rows of the CTE would divide by zero.
			"WITH parts AS (SELECT id AS part, 9 / id AS n FROM collections) SELECT * FROM (" +
				"SELECT id, n FROM docs JOIN parts ON part = tenant_id WHERE part > 0" + order + ") top",
			`WITH sparse AS (SELECT id, rank() OVER (ORDER BY sparse_ip(embedding, $1)) AS place FROM docs` + order + `),
				words AS (SELECT id, row_number() OVER (ORDER BY id) AS place FROM collections ORDER BY place LIMIT 5)
			 SELECT id, coalesce(1.0 / (60 + sparse.place), 0) + coalesce(1.0 / (60 + words.place), 0) AS fused
			   FROM sparse FULL JOIN words USING (id) ORDER BY fused DESC, id`,
		} {
			for _, mode := range harness.QueryModes {
				c.Finds(sql, mode, queries.Next(40))
			}
			if read := c.Reads("docs", sql, queries.Next(40)); read > 400 {
				t.Errorf("%s read %d rows", sql, read)
			}
		}
	})
}

// A driver may send a parameter for each use of a value, and for each number.
func TestValuesThatThePlanTakesForGranted(t *testing.T) {
	c := harness.NewSite(t).Docs(corpus.Sparsevec, 500).Serve().Searcher()
	source := harness.NewVectors(corpus.Sparsevec, 2)
	a, b := source.Next(90), source.Next(90)
	const ranked = "SELECT id, rank() OVER (ORDER BY embedding <#> $1) FROM docs ORDER BY embedding <#> $2 LIMIT 5"
	c.Finds(ranked, a, a)
	c.Relays(ranked, a, b)
	const scaled = "SELECT id FROM docs ORDER BY (embedding <#> $1) * $2 DESC NULLS LAST, id LIMIT 5"
	c.Finds(scaled, a, -1)
	for _, factor := range []any{1, 0, nil} {
		c.Relays(scaled, a, factor)
	}
	const threshold = "SELECT id FROM docs WHERE embedding <#> $1 < -5 ORDER BY embedding <#> $2, id LIMIT 50"
	c.Finds(threshold, a, a)
	c.Finds(threshold, a, b)
	c.Relays("SELECT *, embedding <#> $1 FROM docs ORDER BY 1 LIMIT 3", a)
	c.Relays("SELECT *, embedding <#> $1 FROM docs ORDER BY 3 LIMIT 3", a)
	c.Relays("SELECT id FROM (SELECT *, embedding <#> $1 FROM docs ORDER BY 3 LIMIT 3) top", a)
	harness.WantEqual(t, "strategy", explainJSON(c.Session, "SELECT *, embedding <#> $1 FROM docs ORDER BY 6 LIMIT 3", a).Sindi[0].Strategy, "top")
}

func TestReasonsOfNestedSearches(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 300)
	s.Direct.Exec(collections + "; CREATE VIEW sampled AS SELECT id FROM collections WHERE random() < 2; CREATE VIEW above AS TABLE sampled")
	c, query := s.Serve().Searcher(), harness.NewVectors(corpus.Sparsevec, 2).Next(90)
	const order = " ORDER BY embedding <#> $1, 1 LIMIT 2"
	for sql, cause := range map[string]string{
		"SELECT top.* FROM collections c, LATERAL (SELECT id FROM docs WHERE tenant_id = c.id" + order + ") top":                                                    "outer query",
		"SELECT (SELECT max(id) FROM (SELECT id FROM docs WHERE title <> name" + order + ") top) FROM collections":                                                  "outer query",
		"SELECT * FROM (SELECT id, unnest(tags) FROM docs" + order + ") top":                                                                                        "returns a set",
		"SELECT id FROM docs WHERE tenant_id IN (TABLE above)" + order:                                                                                              "volatile",
		"SELECT d.id FROM docs d, docs q WHERE q.id < 3 AND $1 <> '' ORDER BY d.embedding <#> q.embedding, 1 LIMIT 2":                                               "not the same for every row",
		"SELECT top.* FROM set_config('app.tenant', '3', true), (SELECT id FROM docs WHERE tenant_id::text = current_setting('app.tenant', true)" + order + ") top": "volatile",
		strings.Repeat("SELECT id FROM docs WHERE id IN (", 6) + "SELECT generate_series(1, 9)" + strings.Repeat(")"+order, 6):                                      "too deeply",
	} {
		c.Exec("RESET sindi.fallback")
		c.Agrees(sql, query)
		c.Exec("SET sindi.fallback = error")
		harness.WantMention(t, c.Refusal(sql, query).Message, cause)
	}
}

// inline is a search whose vector is in its text.
const inline = "SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1,2:0.5}/300'), id LIMIT 3"

func TestStatementsThatRunOnce(t *testing.T) {
	c := harness.NewSite(t).Docs(corpus.Sparsevec, 500).Serve().Searcher()
	c.Both("CREATE TEMP TABLE log (id int PRIMARY KEY, n serial); CREATE TEMP SEQUENCE calls")
	logged, sync := harness.Query("SELECT id + 0, n + 0 FROM log ORDER BY 1"), &pgproto3.Sync{}
	extended := func(sql string) harness.Script {
		return harness.Script{&pgproto3.Parse{Query: sql}, &pgproto3.Bind{ResultFormatCodes: []int16{1}}, &pgproto3.Describe{ObjectType: 'P'},
			&pgproto3.Execute{MaxRows: 2}, &pgproto3.Execute{}, sync}
	}
	for _, sql := range []string{
		"INSERT INTO log " + inline + " RETURNING id + n",
		"INSERT INTO log " + inline, // which fails
		"UPDATE log SET n = nextval('calls') WHERE id IN (" + inline + " OFFSET 1) RETURNING -n",
		"WITH gone AS (DELETE FROM log WHERE id IN (" + inline + ") RETURNING id) SELECT count(*) FROM gone",
		"SELECT nextval('calls'), id FROM docs WHERE id % 40 = 1 ORDER BY sparse_ip(embedding, '{1:1}/300'), id LIMIT 10 OFFSET 1",
		"CREATE TEMP TABLE IF NOT EXISTS copy AS " + inline,
	} {
		c.SameTrace(sql, 1, harness.Query(sql), logged)
		c.SameTrace(sql+", extended", 1, append(extended(sql)[:3:3], &pgproto3.Execute{}, sync, logged)...)
	}
	c.SameTrace("row limits", 1, extended("SELECT * FROM ("+inline+") top")...)

	const declare = "DECLARE c SCROLL CURSOR FOR " + inline
	c.SameTrace("a cursor outside a block", 0, harness.Query(declare))
	c.SameTrace("a cursor", 2, harness.Query("BEGIN"), harness.Query(declare), harness.Query("FETCH 2 c"), harness.Query("FETCH BACKWARD ALL c"), harness.Query(declare), harness.Query("ROLLBACK"))
	c.SameTrace("a cursor with hold", 1, harness.Query("DECLARE held CURSOR WITH HOLD FOR "+inline), harness.Query("FETCH ALL held"))
}

// The keys are fetched at Bind, and the cursor takes its snapshot at Execute.
func TestKeysFetchedFirstThatGoStale(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 500).Serve()
	c := s.Searcher()
	for _, change := range []string{
		"DELETE FROM docs WHERE id = %s",
		"UPDATE docs SET embedding = '{1:-9}/300' WHERE id = %s",
		"UPDATE docs SET embedding = NULL WHERE id = %s",
	} {
		before := c.Answered()
		c.Trace(harness.Script{harness.Query("BEGIN"), &pgproto3.Parse{Query: "DECLARE c CURSOR FOR " + inline}, &pgproto3.Bind{}, &pgproto3.Sync{}})
		harness.WantEqual(t, "searches whose keys were fetched first", c.Answered()-before, 1)
		s.Direct.Exec(fmt.Sprintf(change, s.Direct.Rows(inline)[0]))
		c.Trace(harness.Script{&pgproto3.Execute{}, &pgproto3.Sync{}})
		harness.WantEqual(t, "rows after "+change, c.Value("FETCH ALL c", pgx.QueryExecModeSimpleProtocol), s.Direct.Value(inline))
		c.Exec("COMMIT")
	}
}

// The rewritten statement contains a full scan, for when its keys are stale. That scan must not count
// toward the plan's cost, which decides on JIT compilation.
func TestStatementsWithKeysFetchedFirstLookCheap(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 500).Serve()
	c := s.Searcher()
	c.Both("SET seq_page_cost = 1e4; SET cpu_tuple_cost = 0.01")
	const sql = `SELECT * FROM (SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"1": 1}'), title LIMIT 3) top`
	cost := func(s *harness.Session) float64 { return explainJSON(s, sql).Plan.TotalCost }
	if ours, theirs := cost(c.Session), cost(c.Oracle); ours > theirs/3 {
		t.Errorf("the statement that is restricted to fetched keys costs %v, and a scan %v", ours, theirs)
	}
}

func TestSeveralStatementsInAMessage(t *testing.T) {
	c := harness.NewSite(t).Docs(corpus.Sparsevec, 500).Serve().Searcher()
	c.Both("CREATE TEMP TABLE log (n int)")
	after := harness.Query("SELECT count(*), current_setting('work_mem') FROM log")
	for message, searches := range map[string]int{
		"BEGIN; SET LOCAL sindi.recall = 1; §; COMMIT;":                                 1,
		";§;; /* é */ § -- the end":                                                     2,
		"SET LOCAL work_mem = '7MB'; LOCK log; §; SHOW work_mem":                        1,
		"INSERT INTO log VALUES (1); §; INSERT INTO log VALUES (2)":                     1,
		"INSERT INTO log VALUES (1); §; SELECT 'é', nonsense; §":                        1,
		"SELECT 'é'; SELECT nonsense FROM docs ORDER BY embedding <#> '{}/300' LIMIT 1": 0,
		"§; SELECT id FROM docs ORDER BY embedding <#> '{1:x}/300' LIMIT 1":             1,
		"SET work_mem = '9MB'; §; BEGIN; §; ROLLBACK; §":                                3,
		"BEGIN; SAVEPOINT a; §; ROLLBACK TO a; §; SELECT 1 / 0; COMMIT":                 2,
		"BEGIN; INSERT INTO log VALUES (1); COMMIT; §; BEGIN":                           1,
		"DECLARE c CURSOR FOR §; FETCH 2 c":                                             1,
		"PREPARE p AS §; EXECUTE p; DEALLOCATE p":                                       1,
		"§; BEGIN ISOLATION LEVEL SERIALIZABLE":                                         1,
		"COMMIT; §":                                                                     1,
		"§; COMMIT; §":                                                                  0,
		"§; SAVEPOINT a":                                                                0,
		"§; VACUUM log":                                                                 1,
		"§; COPY log TO STDOUT":                                                         0,
		"§; INSERT INTO log VALUES (;":                                                  0,
	} {
		c.SameTrace(message, searches, harness.Query(strings.ReplaceAll(message, "§", inline)), harness.Query("ROLLBACK"), after)
	}
	c.SameTrace("inside a block", 2, harness.Query("BEGIN"), harness.Query(inline+"; COMMIT; "+inline), after)
	c.SameTrace("as one prepared statement", 0, &pgproto3.Parse{Query: inline + "; " + inline}, &pgproto3.Bind{}, &pgproto3.Sync{})
}

func TestPrepareAndExecute(t *testing.T) {
	c := harness.NewSite(t).Docs(corpus.Sparsevec, 500).Serve().Searcher()
	c.Both("PREPARE top (sparsevec, int, text, char(3)) AS SELECT id, $3, $4 FROM docs WHERE id > $2 ORDER BY sparse_ip(embedding, $1), id LIMIT 3")
	for args, searches := range map[string]int{
		"'{1:1}/300', '7', 'a', 'bcde'":                                   1,
		"'{2:1}/300'::sparsevec, 99.5, 1 + 1, NULL":                       1,
		"concat('{3:1}', '/300')::sparsevec, abs(-2.5), current_date, ''": 1,
		"'{1:1}/300', max(1), '', ''":                                     0,
		"'{1:1}/300', true, '', ''":                                       0,
		"'{1:x}/300', 1, '', ''":                                          0,
		"'{1:1}/7', 1, '', ''":                                            0,
		"'{1:1}/300', 'x', '', ''":                                        0,
		"'{1:1}/300', floor(random()), '', ''":                            0,
		"'{1:1}/300'::text, 1, '', ''":                                    0,
		"'{1:1}/300', (SELECT 1), '', ''":                                 0,
		"'{1:1}/300', 1, '', '', 'one more than it has'":                  0,
	} {
		sql := "EXECUTE top (" + args + ")"
		c.SameTrace(args, 2*searches, harness.Query(sql), &pgproto3.Parse{Query: sql}, &pgproto3.Bind{}, &pgproto3.Execute{}, &pgproto3.Sync{})
	}
	c.Exec("SET sindi.fallback = error")
	harness.WantMention(t, c.Refusal("EXECUTE top ('{1:1}/300', floor(random()), '', '')").Message, "volatile")
	// The proxy does not see what a function prepares.
	c.Both("DO $$ BEGIN DEALLOCATE top; PREPARE top AS SELECT 'another'; END $$")
	c.SameTrace("another statement under the name", 0, harness.Query("EXECUTE top"), harness.Query("DEALLOCATE top"), harness.Query("EXECUTE top"))
}

func TestPagesFitTogether(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 600)
	s.Direct.Exec("UPDATE docs SET embedding = '{1:1}/300' WHERE id % 6 = 1")
	c := s.Serve().Searcher()
	c.Exec("SET sindi.fallback = error")
	for _, sql := range []string{
		"SELECT id FROM docs ORDER BY §",
		"SELECT id FROM docs ORDER BY -§ DESC",
		"SELECT id, rank() OVER (ORDER BY §) FROM docs ORDER BY §",
		"SELECT id, dense_rank() OVER w, row_number() OVER w AS n FROM docs WINDOW w AS (ORDER BY §) ORDER BY n",
	} {
		var ids []string
		answered, handled := c.Answered(), c.Handled()
		for offset := 0; offset < 630; offset += 35 {
			for _, row := range c.Rows(strings.ReplaceAll(sql, "§", "(embedding <#> '{1:1}/300')")+" LIMIT 35 OFFSET $1", offset) {
				columns := strings.Split(row, "|")
				if ids = append(ids, columns[0]); len(columns) == 3 {
					harness.WantEqual(t, "row number", columns[2], fmt.Sprint(len(ids)))
				}
			}
		}
		// The last pages need all rows, so the proxy may choose a scan for them.
		harness.WantEqual(t, "pages that the proxy handled", c.Handled()-handled, 630/35)
		if n := c.Answered() - answered; n < 3 {
			t.Errorf("the index answered only %d pages", n)
		}
		harness.WantEqual(t, "rows", len(ids), 600)
		harness.WantEqual(t, "distinct rows", len(slices.Compact(slices.Sorted(slices.Values(ids)))), 600)
	}
}

// A word that few rows have fills the page with rows that score zero, and any of those may win the tie.
func TestTiesAtZeroTakeNoScan(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 5000)
	s.Direct.Exec(`UPDATE docs SET embedding = '{"rare": 1}' WHERE id IN (4000, 4001); UPDATE docs SET embedding = NULL WHERE id % 4 = 2; ANALYZE docs`)
	c := s.Serve().Searcher()
	for _, order := range []string{`sparse_ip(embedding, '{"rare": 1}'), id DESC`, `sparse_ip(embedding, '{}'), id`, `-sparse_ip(embedding, '{"rare": 1}') DESC, id`} {
		sql := "SELECT id FROM docs ORDER BY " + order + " LIMIT 10"
		c.Finds(sql)
		if read := c.Reads("docs", sql); read > 500 {
			t.Errorf("%s read %d rows", sql, read)
		}
	}
}

// The session prints these keys with too few digits to find them by.
func TestTiesAtZeroWithRoundedKeys(t *testing.T) {
	s := harness.NewSite(t)
	s.Direct.Exec(`CREATE TABLE docs AS SELECT n / (1 + 2 * (n = 700)::int)::float8 AS id, n, jsonb_build_object('w' || n, 1) AS embedding
		FROM generate_series(1, 900) n; ALTER TABLE docs ADD PRIMARY KEY (id); SELECT sindi.create_index('docs', 'embedding')`)
	c := s.Serve().Searcher()
	c.Both("SET extra_float_digits = 0")
	c.Handles(`SELECT n FROM docs ORDER BY sparse_ip(embedding, '{"w700": 1}'), n LIMIT 5`)
}

// The short cut handles a result of 1 MB differently from a small one, and no path can buffer a result of 30 MB.
func TestResultTooLargeToHold(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 1000).Linked().Serve()
	// Because of this function's cost, Postgres calls it only for the rows that it returns.
	s.Direct.Exec("CREATE FUNCTION long(text, int) RETURNS text STABLE COST 1000 LANGUAGE plpgsql AS 'BEGIN RETURN repeat($1, $2); END'")
	const sql = "SELECT id, long(title, $2) FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 10"
	for recall, want := range map[string]harness.Paths{harness.Exact: {Ordinary: 3}, harness.NearlyExact: {Ordinary: 1, ShortCut: 1, TurnedDown: 1}} {
		c := s.Searcher()
		c.Exec("SET sindi.recall = " + recall)
		for _, copies := range []int{1, 10_000, 300_000} {
			c.Finds(sql, harness.OneTerm(corpus.Sparsevec, 1, 1), copies)
		}
		harness.WantEqual(t, "the paths at recall "+recall, s.Link.Paths(), want)
	}
}

func TestWorstFirstGetsANotice(t *testing.T) {
	c := harness.NewSite(t).Docs(corpus.Sparsevec, 100).Serve().Searcher()
	replies := c.Trace(harness.Script{harness.Query(worstFirst)})
	harness.WantMention(t, replies[0], "NOTICE", "least similar", "ascending")
	harness.WantEqual(t, "the rest", fmt.Sprint(replies[1:]), fmt.Sprint(c.Oracle.Trace(harness.Script{harness.Query(worstFirst)})))
	c.Both("SET client_min_messages = warning")
	c.SameTrace("without notices", 0, harness.Query(worstFirst))
}
