package test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

const collections = `CREATE TABLE collections AS SELECT id, 'name ' || id % 4 AS name FROM generate_series(0, 14) id; ANALYZE collections`

func TestHybridStatements(t *testing.T) {
	eachKind(t, func(t *testing.T, kind corpus.Type) {
		s := newSite(t).docs(kind, 4000)
		s.direct.exec(collections + "; CREATE VIEW named AS SELECT * FROM collections WHERE lower(name) <> 'name 0'")
		c, queries := s.serve().searcher(), newVectors(kind, 2)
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
			for _, mode := range queryModes {
				c.finds(sql, mode, queries.next(40))
			}
			if read := c.reads("docs", sql, queries.next(40)); read > 400 {
				t.Errorf("%s read %d rows", sql, read)
			}
		}
	})
}

// A driver may send a parameter for each use of a value, and for each number.
func TestValuesThatThePlanTakesForGranted(t *testing.T) {
	c := newSite(t).docs(corpus.Sparsevec, 500).serve().searcher()
	source := newVectors(corpus.Sparsevec, 2)
	a, b := source.next(90), source.next(90)
	const ranked = "SELECT id, rank() OVER (ORDER BY embedding <#> $1) FROM docs ORDER BY embedding <#> $2 LIMIT 5"
	c.finds(ranked, a, a)
	c.relays(ranked, a, b)
	const scaled = "SELECT id FROM docs ORDER BY (embedding <#> $1) * $2 DESC NULLS LAST, id LIMIT 5"
	c.finds(scaled, a, -1)
	for _, factor := range []any{1, 0, nil} {
		c.relays(scaled, a, factor)
	}
	const threshold = "SELECT id FROM docs WHERE embedding <#> $1 < -5 ORDER BY embedding <#> $2, id LIMIT 50"
	c.finds(threshold, a, a)
	c.finds(threshold, a, b)
	c.relays("SELECT *, embedding <#> $1 FROM docs ORDER BY 1 LIMIT 3", a)
	c.relays("SELECT *, embedding <#> $1 FROM docs ORDER BY 3 LIMIT 3", a)
	c.relays("SELECT id FROM (SELECT *, embedding <#> $1 FROM docs ORDER BY 3 LIMIT 3) top", a)
	wantEqual(t, "strategy", c.explainJSON("SELECT *, embedding <#> $1 FROM docs ORDER BY 6 LIMIT 3", a).Sindi[0].Strategy, "top")
}

func TestReasonsOfNestedSearches(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 300)
	s.direct.exec(collections + "; CREATE VIEW sampled AS SELECT id FROM collections WHERE random() < 2; CREATE VIEW above AS TABLE sampled")
	c, query := s.serve().searcher(), newVectors(corpus.Sparsevec, 2).next(90)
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
		c.exec("RESET sindi.fallback")
		c.agrees(sql, query)
		c.exec("SET sindi.fallback = error")
		wantMention(t, c.refusal(sql, query).Message, cause)
	}
}

func query(sql string) *pgproto3.Query { return &pgproto3.Query{String: sql} }

// inline is a search whose vector is in its text.
const inline = "SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1,2:0.5}/300'), id LIMIT 3"

func TestStatementsThatRunOnce(t *testing.T) {
	c := newSite(t).docs(corpus.Sparsevec, 500).serve().searcher()
	c.both("CREATE TEMP TABLE log (id int PRIMARY KEY, n serial); CREATE TEMP SEQUENCE calls")
	logged, sync := query("SELECT id + 0, n + 0 FROM log ORDER BY 1"), &pgproto3.Sync{}
	extended := func(sql string) script {
		return script{&pgproto3.Parse{Query: sql}, &pgproto3.Bind{ResultFormatCodes: []int16{1}}, &pgproto3.Describe{ObjectType: 'P'},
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
		c.sameTrace(sql, 1, query(sql), logged)
		c.sameTrace(sql+", extended", 1, append(extended(sql)[:3:3], &pgproto3.Execute{}, sync, logged)...)
	}
	c.sameTrace("row limits", 1, extended("SELECT * FROM ("+inline+") top")...)

	const declare = "DECLARE c SCROLL CURSOR FOR " + inline
	c.sameTrace("a cursor outside a block", 0, query(declare))
	c.sameTrace("a cursor", 2, query("BEGIN"), query(declare), query("FETCH 2 c"), query("FETCH BACKWARD ALL c"), query(declare), query("ROLLBACK"))
	c.sameTrace("a cursor with hold", 1, query("DECLARE held CURSOR WITH HOLD FOR "+inline), query("FETCH ALL held"))
}

// The keys are settled at Bind, and the cursor takes its snapshot at Execute.
func TestSettledKeysThatGoStale(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 500).serve()
	c := s.searcher()
	for _, change := range []string{
		"DELETE FROM docs WHERE id = %s",
		"UPDATE docs SET embedding = '{1:-9}/300' WHERE id = %s",
		"UPDATE docs SET embedding = NULL WHERE id = %s",
	} {
		before := c.answered()
		c.trace(script{query("BEGIN"), &pgproto3.Parse{Query: "DECLARE c CURSOR FOR " + inline}, &pgproto3.Bind{}, &pgproto3.Sync{}})
		wantEqual(t, "searches settled", c.answered()-before, 1)
		s.direct.exec(fmt.Sprintf(change, s.direct.rows(inline)[0]))
		c.trace(script{&pgproto3.Execute{}, &pgproto3.Sync{}})
		wantEqual(t, "rows after "+change, c.value("FETCH ALL c", pgx.QueryExecModeSimpleProtocol), s.direct.value(inline))
		c.exec("COMMIT")
	}
}

// The guard's full scan must not count toward the plan's cost, which decides on JIT compilation.
func TestSettledStatementsLookCheap(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 500).serve()
	c := s.searcher()
	c.both("SET seq_page_cost = 1e4; SET cpu_tuple_cost = 0.01")
	const sql = `SELECT * FROM (SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"1": 1}'), title LIMIT 3) top`
	cost := func(s *session) float64 { return s.explainJSON(sql).Plan.TotalCost }
	if ours, theirs := cost(c.session), cost(c.oracle); ours > theirs/3 {
		t.Errorf("the settled statement costs %v, and a scan %v", ours, theirs)
	}
}

func TestSeveralStatementsInAMessage(t *testing.T) {
	c := newSite(t).docs(corpus.Sparsevec, 500).serve().searcher()
	c.both("CREATE TEMP TABLE log (n int)")
	after := query("SELECT count(*), current_setting('work_mem') FROM log")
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
		c.sameTrace(message, searches, query(strings.ReplaceAll(message, "§", inline)), query("ROLLBACK"), after)
	}
	c.sameTrace("inside a block", 2, query("BEGIN"), query(inline+"; COMMIT; "+inline), after)
	c.sameTrace("as one prepared statement", 0, &pgproto3.Parse{Query: inline + "; " + inline}, &pgproto3.Bind{}, &pgproto3.Sync{})
}

func TestPrepareAndExecute(t *testing.T) {
	c := newSite(t).docs(corpus.Sparsevec, 500).serve().searcher()
	c.both("PREPARE top (sparsevec, int, text, char(3)) AS SELECT id, $3, $4 FROM docs WHERE id > $2 ORDER BY sparse_ip(embedding, $1), id LIMIT 3")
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
		c.sameTrace(args, 2*searches, query(sql), &pgproto3.Parse{Query: sql}, &pgproto3.Bind{}, &pgproto3.Execute{}, &pgproto3.Sync{})
	}
	c.exec("SET sindi.fallback = error")
	wantMention(t, c.refusal("EXECUTE top ('{1:1}/300', floor(random()), '', '')").Message, "volatile")
	// The proxy does not see what a function prepares.
	c.both("DO $$ BEGIN DEALLOCATE top; PREPARE top AS SELECT 'another'; END $$")
	c.sameTrace("another statement under the name", 0, query("EXECUTE top"), query("DEALLOCATE top"), query("EXECUTE top"))
}

func TestPagesFitTogether(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 600)
	s.direct.exec("UPDATE docs SET embedding = '{1:1}/300' WHERE id % 6 = 1")
	c := s.serve().searcher()
	c.exec("SET sindi.fallback = error")
	for _, sql := range []string{
		"SELECT id FROM docs ORDER BY §",
		"SELECT id FROM docs ORDER BY -§ DESC",
		"SELECT id, rank() OVER (ORDER BY §) FROM docs ORDER BY §",
		"SELECT id, dense_rank() OVER w, row_number() OVER w AS n FROM docs WINDOW w AS (ORDER BY §) ORDER BY n",
	} {
		var ids []string
		answered, handled := c.answered(), c.handled()
		for offset := 0; offset < 630; offset += 35 {
			for _, row := range c.rows(strings.ReplaceAll(sql, "§", "(embedding <#> '{1:1}/300')")+" LIMIT 35 OFFSET $1", offset) {
				columns := strings.Split(row, "|")
				if ids = append(ids, columns[0]); len(columns) == 3 {
					wantEqual(t, "row number", columns[2], fmt.Sprint(len(ids)))
				}
			}
		}
		// The last pages need all rows, so the proxy may choose a scan for them.
		wantEqual(t, "pages that the proxy handled", c.handled()-handled, 630/35)
		if n := c.answered() - answered; n < 3 {
			t.Errorf("the index answered only %d pages", n)
		}
		wantEqual(t, "rows", len(ids), 600)
		wantEqual(t, "distinct rows", len(slices.Compact(slices.Sorted(slices.Values(ids)))), 600)
	}
}

// A word that few rows have fills the page with rows that score zero, and any of those may win the tie.
func TestTiesAtZeroTakeNoScan(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 5000)
	s.direct.exec(`UPDATE docs SET embedding = '{"rare": 1}' WHERE id IN (4000, 4001); UPDATE docs SET embedding = NULL WHERE id % 4 = 2; ANALYZE docs`)
	c := s.serve().searcher()
	for _, order := range []string{`sparse_ip(embedding, '{"rare": 1}'), id DESC`, `sparse_ip(embedding, '{}'), id`, `-sparse_ip(embedding, '{"rare": 1}') DESC, id`} {
		sql := "SELECT id FROM docs ORDER BY " + order + " LIMIT 10"
		c.finds(sql)
		if read := c.reads("docs", sql); read > 500 {
			t.Errorf("%s read %d rows", sql, read)
		}
	}
}

// The session prints these keys with too few digits to find them by.
func TestTiesAtZeroWithRoundedKeys(t *testing.T) {
	s := newSite(t)
	s.direct.exec(`CREATE TABLE docs AS SELECT n / (1 + 2 * (n = 700)::int)::float8 AS id, n, jsonb_build_object('w' || n, 1) AS embedding
		FROM generate_series(1, 900) n; ALTER TABLE docs ADD PRIMARY KEY (id); SELECT sindi.create_index('docs', 'embedding')`)
	c := s.serve().searcher()
	c.both("SET extra_float_digits = 0")
	c.handles(`SELECT n FROM docs ORDER BY sparse_ip(embedding, '{"w700": 1}'), n LIMIT 5`)
}

// The short cut passes a result of 1 MB on in another way than a small one, and no path can hold 30 MB.
func TestResultTooLargeToHold(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 1000).linked().serve()
	// Because of this function's cost, Postgres calls it only for the rows that it returns.
	s.direct.exec("CREATE FUNCTION long(text, int) RETURNS text STABLE COST 1000 LANGUAGE plpgsql AS 'BEGIN RETURN repeat($1, $2); END'")
	const sql = "SELECT id, long(title, $2) FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 10"
	for recall, want := range map[string]paths{exact: {ordinary: 3}, nearlyExact: {ordinary: 1, shortCut: 1, turnedDown: 1}} {
		c := s.searcher()
		c.exec("SET sindi.recall = " + recall)
		for _, copies := range []int{1, 10_000, 300_000} {
			c.finds(sql, one(corpus.Sparsevec, 1, 1), copies)
		}
		wantEqual(t, "the paths at recall "+recall, s.link.paths(), want)
	}
}

func TestWorstFirstGetsANotice(t *testing.T) {
	c := newSite(t).docs(corpus.Sparsevec, 100).serve().searcher()
	replies := c.trace(script{query(worstFirst)})
	wantMention(t, replies[0], "NOTICE", "least similar", "ascending")
	wantEqual(t, "the rest", fmt.Sprint(replies[1:]), fmt.Sprint(c.oracle.trace(script{query(worstFirst)})))
	c.both("SET client_min_messages = warning")
	c.sameTrace("without notices", 0, query(worstFirst))
}
