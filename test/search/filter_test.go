package search

import (
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestStrategyFollowsTheFilter(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 20_000).Serve()
	c, vector := s.Searcher(), harness.NewVectors(corpus.Sparsevec, 2).Next(90)
	const sql = "SELECT id FROM docs WHERE id < $2 ORDER BY sparse_ip(embedding, $1), id LIMIT 10"
	for _, step := range []struct {
		passing, mostRead int
		strategy          string
	}{{15_000, 100, "widen"}, {200, 300, "rank"}, {6, 20, "rank"}, {0, 5, "rank"}} {
		harness.WantEqual(t, fmt.Sprint("strategy for ", step.passing), explainJSON(c.Session, sql, vector, step.passing).Sindi[0].Strategy, step.strategy)
		c.Finds(sql, vector, step.passing)
		if read := c.Reads("docs", sql, vector, step.passing); read > step.mostRead {
			t.Errorf("with %d rows passing, Postgres read %d", step.passing, read)
		}
	}

	// Postgres expects most rows to pass, but none of the best 500 does.
	s.Direct.Exec("UPDATE docs SET tenant_id = -1 WHERE id IN (SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 500)", vector)
	const against = "SELECT id FROM docs WHERE tenant_id >= 0 ORDER BY sparse_ip(embedding, $1), id LIMIT 10"
	rounds := func() int { return explainJSON(c.Session, "ANALYZE "+against, vector).Sindi[0].Rounds }
	if first, second := rounds(), rounds(); first < 2 || second != 1 {
		t.Errorf("it took %d rounds, and then %d", first, second)
	}
	c.Finds(against, vector)
}

// From its sixth run, Postgres may plan a statement for the average value, which here a third of the rows have.
func TestRareValueKeepsItsBTree(t *testing.T) {
	const rows = 20_000
	s := harness.NewSite(t).Docs(corpus.Sparsevec, rows)
	s.Direct.Exec("UPDATE docs SET tenant_id = CASE WHEN id % 100 = 1 THEN 2 ELSE id % 2 END; CREATE INDEX ON docs (tenant_id); ANALYZE docs")
	c, vector := s.Serve().Searcher(), harness.NewVectors(corpus.Sparsevec, 2).Next(90)
	const sql = "SELECT id FROM docs WHERE tenant_id = $2 ORDER BY sparse_ip(embedding, $1), id LIMIT 10"
	for run := range 8 {
		if read := c.Reads("docs", sql, vector, 2); read > rows/2 {
			t.Errorf("in run %d, Postgres read %d rows", run, read)
		}
	}
	c.Finds(sql, vector, 2)
	harness.WantEqual(t, "searches that the index answered", c.Answered(), 9)
}

func TestThresholdTakesNoScan(t *testing.T) {
	c := harness.NewSite(t).Docs(corpus.Sparsevec, 3000).Serve().Searcher()
	c.Exec("RESET sindi.recall")
	vector := harness.NewVectors(corpus.Sparsevec, 2).Next(90)
	fourth := c.Oracle.Value("SELECT embedding <#> $1 FROM docs ORDER BY 1 LIMIT 1 OFFSET 3", vector)
	const sql = "SELECT id FROM docs WHERE embedding <#> $1 <= $2 ORDER BY embedding <#> $1 LIMIT 10"
	harness.WantEqual(t, "rows", len(c.Finds(sql, vector, fourth)), 4)
	if read := c.Reads("docs", sql, vector, fourth); read > 100 {
		t.Errorf("Postgres read %d rows", read)
	}
}

// labeledDocs makes the table docs with a filter column of each type. Its vectors are TOASTed.
func labeledDocs(s *harness.Site) *harness.Site {
	s.Direct.Exec(`CREATE TABLE docs (id int PRIMARY KEY, small int2, big int8, name text, code varchar(9), owner uuid, live bool, embedding jsonb);
		ALTER TABLE docs ALTER embedding SET STORAGE EXTERNAL, ALTER name SET STORAGE EXTERNAL;
		INSERT INTO docs SELECT n, n % 50 - 5, n % 70 + 5e9, (ARRAY['', 'NULL', 'a "b\', 'é', NULL])[n % 100 + 1], n % 60, md5((n % 80)::text)::uuid,
			n % 90 = 0, CASE WHEN n % 7 > 0 THEN jsonb_build_object('w', n, 'pad', repeat('x', 3000 * (n < 9)::int)) END FROM generate_series(1, 2000) n;
		SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["small", "big", "name", "code", "owner", "live"]}')`)
	return s
}

func filteredBy(filter string) string {
	return "SELECT id FROM docs WHERE " + filter + ` ORDER BY sparse_ip(embedding, '{"w": 1}'), id LIMIT 25`
}

func TestFilterColumns(t *testing.T) {
	c := labeledDocs(harness.NewSite(t)).Serve().Searcher()
	c.Exec("SET enable_seqscan = off") // otherwise so small a table would be scanned
	const owner = "C4CA4238A0B923820DCC509A6F75849B"
	for filter, args := range map[string][]any{
		"small = -3":                   nil,
		"small = $1":                   {7},
		"$1::int8 = small AND id <> 3": {7},
		"small = 777":                  nil,
		"small = $1::int2":             {nil},
		"big IN (5000000001, ' +5000000002', NULL)": nil,
		"big = ANY ($1)":                       {[]int64{5e9, 5e9 + 9}},
		"small = ANY ('{}')":                   nil,
		"name = ''":                            nil,
		"name = ANY ($1)":                      {[]string{"NULL", `a "b\`, "é"}},
		"code = ANY (ARRAY['7', $1])":          {"8"},
		"owner = '{" + owner + "}'":            nil,
		"owner = $1 AND NOT live":              {owner},
		"live":                                 nil,
		"live = $1 AND small = ANY ('{5,15}')": {true},
	} {
		sql := filteredBy(filter)
		for _, mode := range harness.QueryModes {
			c.Finds(sql, append([]any{mode}, args...)...)
		}
		if read := c.Reads("docs", sql, args...); read > 70 || len(explainJSON(c.Session, sql, args...).Sindi[0].FilterColumns) == 0 {
			t.Errorf("%s: Postgres read %d rows: %+v", filter, read, explainJSON(c.Session, sql, args...).Sindi)
		}
	}
	// The index must not compare these filters with the text of the column's values.
	for _, filter := range []string{"small = 7.0", "small = 6.5::int", "code = 7e0::text", "code = '7 '::bpchar", "live = 'yes'", "small = true::int"} {
		if len(c.Finds(filteredBy(filter))) == 0 {
			t.Errorf("no row passes %s", filter)
		}
	}
	c.Oracle.Exec(`CREATE FUNCTION same(varchar, varchar) RETURNS bool IMMUTABLE RETURN left($1, 1) OPERATOR(pg_catalog.=) left($2, 1);
		CREATE OPERATOR = (FUNCTION = same, LEFTARG = varchar, RIGHTARG = varchar)`)
	c.Finds(filteredBy("code = '1'"))
}

func TestFilterColumnsFollowTheTable(t *testing.T) {
	s := labeledDocs(harness.NewSite(t)).Serve()
	c := s.Searcher()
	long := strings.Repeat("long ", 1000)
	for _, change := range []string{
		"UPDATE docs SET small = 99 WHERE id < 9",
		"UPDATE docs SET name = '" + long + "' WHERE id < 5",
		`UPDATE docs SET embedding = '{"w": 5}' WHERE id = 1`,
		"UPDATE docs SET embedding = NULL WHERE id = 2",
		"UPDATE docs SET id = -id, small = 98 WHERE id IN (3, 6)",
		"ALTER TABLE docs ALTER small TYPE int USING small + 1",
		"ALTER TABLE docs RENAME small TO old; ALTER TABLE docs RENAME big TO small; UPDATE docs SET small = 99 WHERE id = 77",
		"ALTER TABLE docs ALTER small TYPE numeric; UPDATE docs SET small = 99.0 WHERE id = 78",
	} {
		s.Direct.Exec(change)
		c.Watcher.AwaitReady(1)
		for _, filter := range []string{"small = 99", "small = 98", "name = '" + long + "'"} {
			c.Finds(filteredBy(filter))
		}
	}
}

func TestBadFilterColumns(t *testing.T) {
	s := harness.NewSite(t)
	s.Direct.Exec("CREATE TABLE docs (id int PRIMARY KEY, at date, twice int GENERATED ALWAYS AS (2 * id) STORED, embedding jsonb)")
	for columns, want := range map[string]string{
		`"id"`: "array", `[1]`: "array", `["ID"]`: `no column "ID"`, `["ctid"]`: "no column", `["at"]`: "type date", `["twice"]`: "generated",
	} {
		refusal := s.Direct.Refusal("SELECT sindi.create_index('docs', 'embedding', $1)", `{"filter_columns": `+columns+"}")
		harness.WantMention(t, refusal.Message+refusal.Hint, want)
	}
}

// Each commit takes one row out of the filter and puts another in.
func TestShortPagesBesideWrites(t *testing.T) {
	s := labeledDocs(harness.NewSite(t))
	s.Direct.Exec("UPDATE docs SET small = 99, big = 99 WHERE id IN (11, 12, 14); CREATE INDEX ON docs (big)")
	c := s.Serve().Searcher()
	s.Churn("UPDATE docs SET small = 99 * (id = 14 + $1 % 2)::int, big = 99 * (id = 14 + $1 % 2)::int WHERE id IN (14, 15)")
	c.Exec("SET sindi.fallback = error")
	for i := 0; i < 60 && !t.Failed(); i++ {
		for _, sql := range []string{filteredBy("small = 99"), filteredBy("big + 0 = 99"), "SELECT * FROM (" + filteredBy("small = 99") + ") s"} {
			harness.WantEqual(t, sql, len(c.Rows(sql)), 3)
		}
	}
	// If concurrent commits spoil several attempts in a row, the search ends in a scan.
	harness.WantEqual(t, "searches that the proxy handled", c.Handled(), 3*60)
	if answered := c.Answered(); answered < 2*60 {
		t.Errorf("the index answered only %d searches", answered)
	}
}

// The best rows are hidden by a policy. Their keys contain a marker, which must not appear in anything that the client receives.
func TestRowSecurityRevealsNothing(t *testing.T) {
	s := harness.NewSite(t)
	s.Admin.Exec("ALTER ROLE " + s.Replicator + " BYPASSRLS")
	reader := s.Role("reader")
	s.Direct.Exec(`CREATE TABLE docs AS SELECT CASE WHEN n % 2 = 0 THEN 'HIDDEN' ELSE 'own' END || n AS id, n,
			jsonb_build_object('w', n + 9999 * (n % 2 = 0 AND n > 2990)::int) AS embedding FROM generate_series(1, 3000) n;
		ALTER TABLE docs ADD PRIMARY KEY (id), ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON docs USING (id < 'HIDDEN' OR id >= 'own'); ANALYZE docs;
		CREATE FUNCTION tell(text) RETURNS bool STABLE COST 0.001 LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''%'', $1; RETURN true; END';
		CREATE FUNCTION nap(float8) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep($1); RETURN true; END';
		CREATE FUNCTION keep_context(int) RETURNS bool STABLE LANGUAGE plpgsql AS 'DECLARE stack text; BEGIN GET DIAGNOSTICS stack = PG_CONTEXT;
			RETURN set_config(''app.contexts'', left(concat(current_setting(''app.contexts'', true), translate(stack, chr(10), '' '')), 9000), false) > ''''; END';
		SELECT sindi.create_index('docs', 'embedding'); GRANT SELECT ON docs TO ` + reader)
	c := s.Linked().Serve().SearcherAs(reader)
	const order = ` ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 3`
	c.Exec("SET enable_seqscan = off") // otherwise so small a table would be scanned
	c.Finds("SELECT id FROM docs" + order)
	if read := c.Reads("docs", "SELECT id FROM docs"+order); read > 1000 {
		t.Errorf("Postgres read %d rows", read)
	}

	s.Admin.Exec("ALTER ROLE " + reader + " SET log_statement = 'all'")
	c.Session = s.DialProxy(reader)
	c.Exec("SET log_parameter_max_length_on_error = -1; SET client_min_messages = debug1; SET debug_print_plan = on; SET sindi.recall = 0.9")
	amidPipeline := func(sql string) harness.Script {
		return harness.Script{&pgproto3.Parse{Query: "SELECT"}, &pgproto3.Bind{}, &pgproto3.Execute{},
			&pgproto3.Parse{Query: sql}, &pgproto3.Bind{}, &pgproto3.Execute{}, &pgproto3.Sync{}}
	}
	for want, messages := range map[string]harness.Script{
		"Strategy: row security": {harness.Query("EXPLAIN (ANALYZE, VERBOSE) SELECT id FROM docs WHERE n > 0" + order)},
		"own2999":                {harness.Query("SELECT id FROM docs WHERE tell(id)" + order)},
		"function keep_context":  {harness.Query("SELECT id FROM docs WHERE keep_context(n)" + order), harness.Query("SHOW app.contexts")},
		`"text":"-1"`:            {harness.Query("BEGIN"), harness.Query("SELECT id FROM docs" + order), harness.Query("SHOW log_parameter_max_length_on_error"), harness.Query("END")},
		"division by zero":       {harness.Query("SELECT 1 / (n - n) FROM docs" + order)},
		"invalid input syntax":   {harness.Query("SELECT id FROM docs WHERE id::int IS NOT NULL" + order)},
		"escape character":       amidPipeline(`SELECT id FROM docs WHERE id LIKE 'own\'` + order),
		"statement timeout":      {harness.Query("BEGIN; SET LOCAL statement_timeout = '1s'"), harness.Query("SELECT id FROM docs WHERE nap(n)" + order), harness.Query("END")},
	} {
		s.Link.Paths()
		replies := strings.Join(c.Trace(messages), "\n")
		harness.WantMention(t, replies, want)
		// Amid a pipeline, a filter that could fail is left to Postgres. All others get keys from the index.
		harness.WantEqual(t, want+": it was given keys", s.Link.Paths().Ordinary == 1, want != "escape character")
		// The policy's own text contains the marker too, but without the digit that follows it in a key.
		for _, leak := range []string{"HIDDEN2", "HIDDEN3", "Candidates", "Rounds"} {
			if strings.Contains(replies, leak) {
				t.Errorf("%s: the replies have %s", want, leak)
			}
		}
	}
	harness.WantEqual(t, "the status tells of k", strings.Contains(c.Status()[0].Detail, "k = "), false)

	s.Direct.Exec("CREATE FUNCTION anyone() RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN true; END'; CREATE POLICY more ON docs TO " + s.Replicator + " USING (anyone())")
	c.Finds("SELECT id FROM docs"+order, pgx.QueryExecModeExec)
	s.Direct.Exec("ALTER POLICY more ON docs TO PUBLIC")
	c.Relays("SELECT id FROM docs"+order, pgx.QueryExecModeExec)
}

func TestRecallAmongTheRowsThatPass(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 6000)
	s.Direct.Exec(`SELECT sindi.drop_index('docs', 'embedding'), sindi.create_index('docs', 'embedding', '{"filter_columns": ["tenant_id"]}')`)
	c, source := s.Serve().Searcher(), harness.NewVectors(corpus.Sparsevec, 3)
	c.Exec("SET sindi.recall = 0.9; SET sindi.fallback = error")
	for filter, calibration := range map[string]string{"id % 2 = 0": "target 0.9: recall 0.", "tenant_id IN (1, 2, 3)": "filter columns, target 0.9: recall 0."} {
		sql := "SELECT id FROM docs WHERE " + filter + " ORDER BY sparse_ip(embedding, $1) LIMIT 10"
		pgtest.Eventually(t, calibration, func() bool {
			for range 20 {
				c.Rows(sql, source.Next(20))
			}
			return strings.Contains(c.Watcher.Status()[0].Detail, calibration)
		})
		found, before := 0, c.Answered()
		for range 100 {
			vector := source.Next(20)
			got, want := c.Rows(sql, vector), "\n"+c.Oracle.Value(sql, vector)+"\n"
			harness.WantEqual(t, "rows", len(got), 10)
			for _, id := range got {
				found += strings.Count(want, "\n"+id+"\n")
			}
		}
		harness.WantEqual(t, "searches that the index answered", c.Answered()-before, 100)
		if found < 880 {
			t.Errorf("where %s, %d of 1000 rows were found", filter, found)
		}
	}
}
