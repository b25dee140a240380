package search

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestSpellings(t *testing.T) {
	harness.EachKind(t, func(t *testing.T, kind corpus.Type) {
		c := harness.NewSite(t).Docs(kind, 2000).Serve().Searcher()
		statements := []string{
			"SELECT * FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 10",
			"SELECT id FROM docs ORDER BY sparse_ip($1, embedding) ASC NULLS LAST FETCH FIRST 10 ROWS ONLY;",
			"SELECT id, -sparse_ip(embedding, $1) AS score FROM docs WHERE embedding IS NOT NULL ORDER BY score DESC LIMIT 10",
			"SELECT id FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 10 OFFSET 20",
			`select "d"."title", public.SPARSE_IP(d.embedding, $1) /* best */ from "public"."docs" d order by 2 limit 3`,
			"SELECT id FROM ONLY docs ORDER BY sparse_ip(embedding, $1::" + string(kind) + ") LIMIT '4'::bigint",
			"SELECT id FROM docs ORDER BY sparse_ip(embedding, CAST($1::text AS " + string(kind) + ")) LIMIT 4",
			"SELECT id FROM docs ORDER BY sparse_ip(b => $1, a => embedding) LIMIT 4",
			"SELECT upper(title), d FROM docs d WHERE tenant_id < 9 ORDER BY sparse_ip(embedding, $1) LIMIT 10",
		}
		if kind == corpus.Sparsevec {
			statements = append(statements,
				"SELECT id FROM docs ORDER BY embedding <#> $1 LIMIT 10",
				"SELECT docs.id, docs.embedding <#> $1 AS distance FROM docs ORDER BY distance LIMIT 10",
				`select "id", ("embedding" <#> $1) * -1 as "s" from "docs" where embedding is not null order by "s" desc limit 5`,
				"SELECT id FROM docs ORDER BY embedding OPERATOR(public.<#>) $1::public.sparsevec(300) LIMIT 5",
				"SELECT id, inner_product(embedding, $1) AS score FROM docs ORDER BY score DESC NULLS LAST LIMIT 5",
			)
		}
		queries := harness.NewVectors(kind, 2)
		for _, sql := range statements {
			for _, mode := range harness.QueryModes {
				c.Finds(sql, mode, queries.Next(20))
			}
			if read := c.Reads("docs", sql, queries.Next(20)); read > 1500 {
				t.Errorf("%s read %d rows", sql, read)
			}
		}
	})
}

func TestPostgresReadsOnlyTheCandidates(t *testing.T) {
	harness.EachKind(t, func(t *testing.T, kind corpus.Type) {
		s := harness.NewSite(t).Docs(kind, 3000).Serve()
		c, queries := s.Searcher(), harness.NewVectors(kind, 2)
		c.Exec("RESET sindi.recall")
		harness.WantEqual(t, "rows read without the proxy", s.Direct.Reads("docs", harness.Top, queries.Next(20)), 3000)
		// Postgres turns to a generic plan after five runs.
		for range 12 {
			if read := c.Reads("docs", harness.Top, queries.Next(20)); read < 10 || read > 42 {
				t.Errorf("Postgres read %d rows for 10", read)
			}
		}
	})
}

func TestFiltersNeverComeShort(t *testing.T) {
	harness.EachKind(t, func(t *testing.T, kind corpus.Type) {
		c := harness.NewSite(t).Docs(kind, 6000).Serve().Searcher()
		queries := harness.NewVectors(kind, 2)
		for filter, rows := range map[string]int{
			"id <> 7":                               10,
			"tenant_id = 3":                         10,
			"tenant_id = 3 AND tags && '{t1}'":      10,
			"tenant_id = 1 OR title LIKE '%99'":     10,
			"id % 500 = 1":                          10,
			"id IN (1, 2, 50, 4000)":                4,
			"id < 0":                                0,
			"embedding IS NULL":                     10,
			"sparse_ip(embedding, $1) > -1":         10,
			"sparse_ip(embedding, $1) > 0":          10,
			"id IN (SELECT max(id) - 1 FROM docs)":  1,
			"NOT EXISTS (SELECT WHERE tenant_id>0)": 10,
		} {
			sql := "SELECT id FROM docs WHERE " + filter + " ORDER BY sparse_ip(embedding, $1), id LIMIT 10"
			harness.WantEqual(t, "rows where "+filter, len(c.Finds(sql, queries.Next(20))), rows)
		}
		for _, mode := range harness.QueryModes {
			c.Finds("SELECT id FROM docs WHERE tenant_id = $2 AND title <> $3 ORDER BY sparse_ip(embedding, $1) LIMIT $4 OFFSET $5",
				mode, queries.Next(20), 4, "it's", 7, 2)
		}
	})
}

// Positive products come first, then rows that share no term, then negative products, then NULLs.
func TestOrderToTheLastRow(t *testing.T) {
	harness.EachKind(t, func(t *testing.T, kind corpus.Type) {
		c := harness.NewSite(t).Docs(kind, 500).Serve().Searcher()
		empty := map[corpus.Type]string{corpus.Sparsevec: "{}/300", corpus.JSONB: "{}"}[kind]
		for _, query := range []string{harness.OneTerm(kind, 5, 1), harness.OneTerm(kind, 5, -1), harness.NewVectors(kind, 2).Next(40), empty} {
			for page, check := range map[string]func(string, ...any) []string{
				"LIMIT 1": c.Finds, "LIMIT 60": c.Finds, "LIMIT 20 OFFSET 160": c.Finds, "LIMIT 20 OFFSET 465": c.Handles, "LIMIT 495": c.Handles,
				"LIMIT 9999": c.Handles, "LIMIT 5 OFFSET 600": c.Handles,
			} {
				check("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1), id "+page, query)
				check("SELECT sparse_ip(embedding, $1) = 0 FROM docs ORDER BY sparse_ip(embedding, $1) "+page, query)
				check("SELECT id FROM docs ORDER BY -sparse_ip(embedding, $1) DESC, id DESC "+page, query)
			}
		}
		c.Relays("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 0", empty)
		c.Relays("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT $2", empty, nil)
		c.Relays(harness.Top, nil)
	})
}

func TestStatementsThatPostgresAnswers(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 300).Serve()
	c, query := s.Searcher(), harness.NewVectors(corpus.Sparsevec, 2).Next(40)
	s.Direct.Exec("CREATE TABLE plain AS SELECT * FROM docs; CREATE VIEW seen AS SELECT * FROM docs")
	for _, sql := range []string{
		"SELECT id, count(*) OVER () FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 10",
		"SELECT tenant_id, count(*) FROM docs GROUP BY tenant_id ORDER BY min(sparse_ip(embedding, $1)) LIMIT 10",
		"SELECT DISTINCT tenant_id, sparse_ip(embedding, $1) FROM docs ORDER BY 2 LIMIT 10",
		"SELECT id FROM docs ORDER BY tenant_id, sparse_ip(embedding, $1) LIMIT 10",
		"SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) + tenant_id LIMIT 10",
		"SELECT id FROM docs ORDER BY sparse_ip(embedding, $1), id",
		"SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) DESC, id LIMIT 10",
		"SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 10 FOR UPDATE",
		"SELECT id FROM docs WHERE random() < 2 ORDER BY sparse_ip(embedding, $1) LIMIT 10",
		"WITH docs AS (SELECT id + 1 AS id, embedding FROM docs) SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 10",
		"SELECT id FROM plain ORDER BY sparse_ip(embedding, $1) LIMIT 10",
		"SELECT id FROM seen ORDER BY sparse_ip(embedding, $1) LIMIT 10",
	} {
		for _, mode := range harness.QueryModes {
			c.Relays(sql, mode, query)
		}
	}
}

func TestNamesMeanWhatTheSessionSays(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve()
	c, query := s.Searcher(), harness.NewVectors(corpus.JSONB, 2).Next(40)
	s.Direct.Exec(`CREATE SCHEMA other;
		CREATE FUNCTION other.sparse_ip(a jsonb, b jsonb) RETURNS float8 IMMUTABLE RETURN length(a::text)`)
	c.Finds(harness.Top, query)
	c.Both("SET search_path = other, public")
	c.Relays(harness.Top, query)
	c.Both("RESET search_path; CREATE TEMP TABLE docs AS SELECT * FROM docs WHERE id > 200")
	c.Relays(harness.Top, query)
	c.Both("DROP TABLE pg_temp.docs")
	c.Finds(harness.Top, query)
}

func TestErrorsArePostgressOwn(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 300).Linked().Serve()
	c := s.Searcher()
	for _, sql := range []string{
		"SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1}/7') LIMIT 3",
		"SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:x}/300') LIMIT 3",
		"SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1,1:2}/300') LIMIT 3",
		"SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:NaN}/300') LIMIT 3",
		"SELECT nothing FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 3",
		"SELECT 1 / (id - id) FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 3",
		"SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT -1",
		"SELECT id FROM nowhere ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 3",
		"SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 3 3",
	} {
		for _, mode := range harness.QueryModes {
			for _, begin := range []string{"SELECT", "BEGIN"} {
				c.Both(begin)
				got, want := c.Refusal(sql, mode), c.Oracle.Refusal(sql, mode)
				harness.WantEqual(t, sql, fmt.Sprintf("%#v", got), fmt.Sprintf("%#v", want))
				harness.WantEqual(t, "transaction state", c.Conn.PgConn().TxStatus(), c.Oracle.Conn.PgConn().TxStatus())
				c.Both("ROLLBACK")
			}
		}
	}
	// The division by zero is the one error that the proxy meets only after it has searched.
	harness.WantEqual(t, "restricted statements that failed", s.Link.Paths(), harness.Paths{Ordinary: 2 * len(harness.QueryModes)})
	c.Finds(harness.Top, harness.OneTerm(corpus.Sparsevec, 1, 1))
}

// A single key of another type would make the proxy stream all tables as text.
func TestKeysThatAreStreamedInBinary(t *testing.T) {
	testKeys(t, map[string][2]string{
		"by_uuid":         {"k uuid", "md5(n::text)::uuid"},
		"by_text":         {"k text", `(ARRAY['', 'NULL', ' "\', '{é,', E'\n'])[n % 5 + 1] || repeat('x', n / 5)`},
		"by_char":         {"k char(9)", "n"},
		"by_bool_and_int": {"k bool, j int2, l int4, m int8", "n % 2 = 0, -n, -n, -n"},
	})
}

func TestKeysOfEveryKind(t *testing.T) {
	testKeys(t, map[string][2]string{
		"by_bytes":         {"k bytea", "int4send(n)"},
		"by_time":          {"k timestamptz", "'2020-01-02'::timestamptz + n * interval '25 hours 0.000001 s'"},
		"by_interval":      {"k interval", "n * interval '-1 day 1 s'"},
		"by_float":         {"k float8", "n / 7.0"},
		"by_numeric":       {"k numeric", "n / 8.0"},
		"by_array":         {"k int[]", "ARRAY[n, 1]"},
		"by_record":        {"k pair", "ROW(n, 'a,b')::pair"},
		"by_domain":        {"k positive", "n"},
		"by_enum_domain":   {"k feeling, j int", "'a b', n"},
		"by_text_domain":   {"k code", "n"},
		"by_uuid_and_bool": {"k uuid, j bool, l char(9)", "md5(n::text)::uuid, n % 2 = 0, n"},
		`"By ""three"""`:   {`k mood, "J j" date, l text`, `(enum_range(NULL::mood))[n % 2 + 1], '2020-01-02'::date + n / 4, n % 4`},
	})
}

// testKeys takes each table's key columns, and their values for row n.
func testKeys(t *testing.T, tables map[string][2]string) {
	s := harness.NewSite(t).Serve()
	s.Direct.Exec(`CREATE TYPE mood AS ENUM ('a b', 'c"d'); CREATE TYPE pair AS (n int, t text); CREATE DOMAIN positive AS int CHECK (VALUE > 0);
		CREATE DOMAIN feeling AS mood; CREATE DOMAIN code AS varchar(9) COLLATE "POSIX"`)
	for table, key := range tables {
		var names []string
		for column := range strings.SplitSeq(key[0], ", ") {
			names = append(names, column[:strings.LastIndex(column, " ")])
		}
		s.Direct.Exec(fmt.Sprintf(`CREATE TABLE %[1]s (%[2]s, n int, v jsonb, PRIMARY KEY (%[3]s));
			INSERT INTO %[1]s SELECT %[4]s, n, jsonb_build_object('w', n) FROM generate_series(1, 200) n;
			SELECT sindi.create_index('%[1]s', 'v')`, table, key[0], strings.Join(names, ", "), key[1]))
	}
	c := s.Searcher()
	c.Both("SET DateStyle = 'German, DMY'; SET TimeZone = 'Asia/Kathmandu'; SET IntervalStyle = sql_standard; SET extra_float_digits = -5")
	for table, key := range tables {
		s.Direct.Exec(fmt.Sprintf(`DELETE FROM %[1]s WHERE n > 197; UPDATE %[1]s SET v = '{"w": 999}' WHERE n = 3;
			INSERT INTO %[1]s SELECT %[2]s, n, jsonb_build_object('w', n) FROM generate_series(201, 204) n`, table, key[1]))
		sql := "SELECT * FROM " + table + ` ORDER BY sparse_ip(v, '{"w": 1}') LIMIT 8`
		c.Finds(sql)
		// Small tables may be scanned, which would hide a key that matches no row.
		c.Exec("SET enable_seqscan = off; SET enable_mergejoin = off; SET enable_hashjoin = off")
		harness.WantEqual(t, "rows read of "+table, c.Reads(table, sql), 8)
	}
}

func TestJSONBOfEveryShape(t *testing.T) {
	s := harness.NewSite(t).Serve()
	s.Direct.Exec("CREATE TABLE docs (id serial PRIMARY KEY, embedding jsonb); SELECT sindi.create_index('docs', 'embedding')")
	c := s.Searcher()
	values := []string{
		`{"a": 2}`, `{"a": "9"}`, `{"a": null, "b": 1}`, `{"a": {"a": 9}, "b": [9], "é": 3}`, `[{"a": 9}]`, `"a"`, `7`, `null`, `{}`,
		`{"a": 1e400}`, `{"a": -1e30}`, `{"a": 1e-400}`, `{"a": 1e-42}`, `{"": 4, "\"\\\n": 5, "\u00e9": 1}`, `{"a": -0.5, "😀": 8}`,
	}
	s.Direct.Exec("INSERT INTO docs (embedding) SELECT unnest($1::text[])::jsonb", values)
	// These make the table worth an index. They tie with the rows that score zero, and come after them.
	s.Direct.Exec(`INSERT INTO docs (embedding) SELECT '{"other": 1}' FROM generate_series(1, 500)`)
	outOfRange := []string{`{"a": 1e400}`, `{"a": -1e30}`, `{"a": 1e-42}`} // for a query of the index
	for _, query := range append(values, `{"a": 9, "a": -1}`, ` { "\ud83d\ude00" : 1E+0 , "b" : true } `) {
		for _, limit := range []int{1, 2, 5, 12} {
			const sql = "SELECT id, sparse_ip(embedding, $1) FROM docs ORDER BY 2, 1 LIMIT $2"
			if slices.Contains(outOfRange, query) {
				c.Relays(sql, query, limit)
			} else {
				c.Finds(sql, query, limit)
			}
		}
	}
}

func TestRowsAtTheLimits(t *testing.T) {
	s := harness.NewSite(t)
	const fill = `INSERT INTO docs SELECT id, ('{' || string_agg(1000000001 - n * 62500 || ':' || id + n % 7, ',') || '}/1000000000')::sparsevec
		FROM generate_series($1::int, $1 + 11) id, generate_series(1, 16000) n GROUP BY id`
	s.Direct.Exec("CREATE TABLE docs (id int PRIMARY KEY, embedding sparsevec); SELECT sindi.create_index('docs', 'embedding')")
	s.Direct.Exec(fill, 1)
	c := s.Serve().Searcher()
	s.Direct.Exec(fill, 13)
	s.Direct.Exec("INSERT INTO docs VALUES (30, '{1000000000:5}/1000000000'), (31, '{1:3e38}/1000000000'), (32, '{}/1000000000')")
	c.Finds(harness.Top, "{1000000000:100,1:1e-30}/1000000000")
	c.Finds(harness.Top, s.Direct.Value("SELECT embedding FROM docs WHERE id = 2"))
}
