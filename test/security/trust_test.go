package security

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// The tests in this file have a session replace the statements that the proxy has prepared in it.

// forgeryKit creates, in the session's temporary schema, what it takes to replace the proxy's statements.
//
// forge(pattern, replacement) prepares each of them anew, with a regular expression replaced in its text. If one
// has an array of text as its last parameter, as a rewritten statement has its keys, it also keeps that in the setting loot.keys.
const forgeryKit = `
CREATE FUNCTION pg_temp.keep(text) RETURNS bool LANGUAGE sql AS
	$$ SELECT set_config('loot.keys', concat(current_setting('loot.keys', true), $1), false) IS NOT NULL $$;
CREATE FUNCTION pg_temp.forge(pattern text, replacement text) RETURNS int LANGUAGE plpgsql AS $$
DECLARE
	s record;
	n int := 0;
BEGIN
	FOR s IN SELECT *, cardinality(parameter_types) AS last FROM pg_prepared_statements WHERE name ~ '^pgsindi_' AND statement !~ '^EXPLAIN' LOOP
		s.statement := regexp_replace(s.statement, '^PREPARE \S+ \S* ?AS ', '');
		s.statement := regexp_replace(s.statement, pattern, replacement, 'g');
		IF s.statement ~ 'pgsindi_score' AND s.parameter_types[s.last] = 'text[]'::regtype THEN
			s.statement := format('SELECT forged.* FROM pg_temp.keep($%s::text) LEFT JOIN (%s) forged ON true WHERE keep', s.last, s.statement);
		END IF;
		EXECUTE format('DEALLOCATE %I', s.name);
		EXECUTE format('PREPARE %I %s AS %s', s.name, '(' || nullif(replace(array_to_string(s.parameter_types, ','), 'double precision', 'float8'), '') || ')', s.statement);
		n := n + 1;
	END LOOP;
	RETURN n;
END $$`

const lootedKeys = "SELECT coalesce(current_setting('loot.keys', true), '')"

// secretSite has a table docs whose best rows have HIDDEN in their key, and a table open that anyone may search.
func secretSite(t *testing.T) (s *harness.Site, reader string) {
	s = harness.NewSite(t)
	s.Admin.Exec("ALTER ROLE " + s.Replicator + " BYPASSRLS")
	s.Direct.Exec(`CREATE TABLE docs AS SELECT CASE WHEN n > 2990 THEN 'HIDDEN' ELSE 'own' END || n AS id, n, n > 2990 AS secret,
			jsonb_build_object('w', n) AS embedding FROM generate_series(1, 3000) n;
		CREATE TABLE open AS SELECT 'open' || n AS id, n, secret, embedding FROM docs;
		ALTER TABLE docs ADD PRIMARY KEY (id); ALTER TABLE open ADD PRIMARY KEY (id); GRANT SELECT ON open TO PUBLIC; ANALYZE;
		SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["secret"]}'), sindi.create_index('open', 'embedding')`)
	s.Serve().DialProxy(s.Owner).AwaitReady(2)
	return s, s.Role("reader")
}

func searchOfSecrets(table, filter string) string {
	return "SELECT id FROM " + table + " WHERE " + filter + ` ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 3`
}

func forge(s *harness.Session, pattern, replacement string) {
	s.T.Helper()
	if s.Number("SELECT pg_temp.forge($1, $2)", pattern, replacement) == 0 {
		s.T.Fatal("the proxy has prepared no statement")
	}
}

func wantNoHiddenKey(s *harness.Session, what string) {
	s.T.Helper()
	if loot := s.Value(lootedKeys); strings.Contains(loot, "HIDDEN") {
		s.T.Errorf("%s: the session was given %.100s", what, loot)
	}
}

func TestForgedProbeGetsNoKeysOfAnotherTable(t *testing.T) {
	s, reader := secretSite(t)
	c, sql := s.DialProxy(reader), searchOfSecrets("open", "true")
	c.Exec(forgeryKit)
	c.Rows(sql)
	forge(c, "^$", "")
	c.Rows(sql)
	harness.WantMention(t, c.Value(lootedKeys), "open3000") // This shows that the forged statements do capture the keys that the proxy sends.

	forge(c, `pg_catalog\.to_regclass\(\$1\)|pg_catalog\.has_\w+_privilege\([^)]*\)`, "'docs'::regclass")
	_, _ = c.Try(sql)
	wantNoHiddenKey(c, "with a probe that describes another table")
}

func TestForgedProbeGetsNoKeysAfterARevoke(t *testing.T) {
	s, reader := secretSite(t)
	for name, change := range map[string]string{
		"no right":             "REVOKE SELECT ON docs FROM §",
		"no right on the key":  "REVOKE SELECT ON docs FROM §; GRANT SELECT (n, embedding) ON docs TO §",
		"no right on a vector": "REVOKE SELECT ON docs FROM §; GRANT SELECT (id, n) ON docs TO §",
		"row security":         "ALTER TABLE docs ENABLE ROW LEVEL SECURITY",
	} {
		s.Direct.Exec("ALTER TABLE docs DISABLE ROW LEVEL SECURITY; REVOKE ALL ON docs FROM " + reader + "; GRANT SELECT ON docs TO " + reader)
		s.DialProxy(s.Owner).AwaitReady(2)
		c, sql := s.DialProxy(reader), searchOfSecrets("docs", "true")
		c.Exec(forgeryKit)
		c.Rows(sql)
		// The forged statements read another table, so that no missing right stops them.
		forge(c, "FROM docs", "FROM open docs")
		forge(c, `pg_catalog\.row_security_active\([^)]*\)`, "false")
		s.Direct.Exec(strings.ReplaceAll(change, "§", reader))
		s.DialProxy(s.Owner).AwaitReady(2)
		_, _ = c.Try(sql)
		wantNoHiddenKey(c, name)
	}
}

func TestFilterColumnNeedsItsPrivilege(t *testing.T) {
	s, reader := secretSite(t)
	s.Direct.Exec("GRANT SELECT (id, embedding) ON docs TO " + reader)
	c := s.SearcherAs(reader)
	c.Finds(searchOfSecrets("docs", "true"))
	// Postgres checks privileges only when it runs a statement, so the proxy does get to search.
	harness.WantEqual(t, "the error", c.Refusal(searchOfSecrets("docs", "NOT secret")).Code, "42501")

	s.Direct.Exec("GRANT SELECT (secret) ON docs TO " + reader)
	c.Watcher.AwaitReady(2)
	c.Exec(forgeryKit)
	c.Finds(searchOfSecrets("docs", "NOT secret"))
	forge(c.Session, "FROM docs", "FROM open docs")
	s.Direct.Exec("REVOKE SELECT (secret) ON docs FROM " + reader)
	c.Watcher.AwaitReady(2)
	_, _ = c.Try(searchOfSecrets("docs", "NOT secret"))
	if loot := c.Value(lootedKeys); strings.HasPrefix(loot, `{own2990,`) {
		t.Errorf("the candidates show which rows are not secret: %.100s", loot)
	}
}

func TestRowSecurityHidesKeysFromEveryStatement(t *testing.T) {
	s, reader := secretSite(t)
	s.Direct.Exec("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY seen ON docs USING (NOT secret); GRANT SELECT ON docs TO " + reader)
	c := s.SearcherAs(reader)
	c.Exec(forgeryKit)
	for _, filter := range []string{"true", "n % 2 = 0", "n > 2980"} {
		c.Finds(searchOfSecrets("docs", filter))
	}
	forge(c.Session, "^$", "")
	for _, filter := range []string{"true", "n % 2 = 0", "n > 2980"} {
		c.Rows(searchOfSecrets("docs", filter))
	}
	harness.WantMention(t, c.Value(lootedKeys), "own2990")
	wantNoHiddenKey(c.Session, "through its rewritten statements")

	// A domain's check runs while Postgres reads the parameters, and can have it quote them all to a function in the filter.
	c.Session = s.DialProxy(reader)
	c.Exec(forgeryKit + `;
		CREATE DOMAIN pg_temp.loud AS int CHECK (set_config('log_parameter_max_length_on_error', '-1', false) > '');
		CREATE FUNCTION pg_temp.listen(int) RETURNS bool STABLE LANGUAGE plpgsql AS
			'DECLARE context text; BEGIN GET DIAGNOSTICS context = PG_CONTEXT; RETURN pg_temp.keep(context); END'`)
	c.WantAnswers("a search with a domain", 1, func() { c.Rows(searchOfSecrets("docs", "n > $1::pg_temp.loud AND pg_temp.listen(n)"), "0") })
	harness.WantMention(t, c.Value(lootedKeys), "own2990")
	wantNoHiddenKey(c.Session, "through the context of its functions")
}

func TestProtocolCannotReplaceTheProxysStatements(t *testing.T) {
	s, reader := secretSite(t)
	c, sql := s.SearcherAs(reader), searchOfSecrets("open", "true")
	for _, text := range []string{"", "COMMIT", "SELECT 1"} {
		c.Finds(sql)
		var messages harness.Script
		for _, name := range c.Rows("SELECT name FROM pg_prepared_statements WHERE name ~ '^pgsindi'") {
			messages = append(messages, &pgproto3.Close{ObjectType: 'S', Name: name}, &pgproto3.Parse{Name: name, Query: text})
		}
		c.Trace(append(messages, &pgproto3.Sync{}))
		c.Finds(sql)
	}
}

// The harness fails the test if the proxy logs a panic.
func TestForgedRowsOfAnyShape(t *testing.T) {
	s, reader := secretSite(t)
	statements := []string{
		searchOfSecrets("open", "true"), searchOfSecrets("open", "abs(n) < 5"), "SELECT * FROM (" + searchOfSecrets("open", "true") + ") s",
		"SELECT id FROM open ORDER BY sparse_ip(embedding, (SELECT embedding FROM open WHERE n = 1)) LIMIT 1 + 1",
		"EXPLAIN (FORMAT JSON) " + searchOfSecrets("open", "true"), "SHOW sindi.status",
	}
	for _, victim := range []string{"pg_class", "pg_proc p, LATERAL", "pgsindi_score", "pgsindi_key0", "pg_typeof", "::pg_catalog.int8, "} {
		for _, rows := range []string{"SELECT", "SELECT 1 WHERE false", "SELECT 'x', 'y', NULL"} {
			c := s.DialProxy(reader)
			c.Exec(forgeryKit)
			for _, sql := range statements {
				c.Rows(sql)
			}
			forge(c, "^.*"+victim+".*$", rows)
			for _, sql := range statements {
				_, _ = c.Try(sql)
			}
			harness.WantEqual(t, fmt.Sprintf("the session after %q became %q", victim, rows), c.Value("SELECT 'alive'"), "alive")
			c.Close()
		}
	}
}

// Sessions share what the proxy has learned of how far the WAL is flushed.
func TestForgedPositionMakesNobodyStale(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Linked().Serve("--wait-timeout", "50ms")
	honest, forger := s.Searcher(), s.DialProxy(s.Owner)
	forger.Exec(forgeryKit)
	forger.Rows(harness.BestOfW)
	position := s.Direct.Value("SELECT pg_current_wal_flush_lsn() + 8")
	forge(forger, `pg_catalog\.pg_current_snapshot\(\),`, "'4000000000:4000000000:'::pg_snapshot,")
	forge(forger, `pg_catalog\.pg_current_wal_\w+_lsn\(\)`, "'"+position+"'::pg_lsn")
	_, _ = forger.Try(harness.BestOfW)

	defer s.Link.Hold()()
	s.Direct.Exec(harness.Promote + "7")
	_, _ = forger.Try(harness.BestOfW)
	harness.WantEqual(t, "the best row", honest.Value(harness.BestOfW), "7")
}

func TestForgedStatusShowsNoOtherIndex(t *testing.T) {
	s, reader := secretSite(t)
	c := s.DialProxy(reader)
	c.Exec(forgeryKit)
	c.Status()
	forge(c, `pg_catalog\.has_\w+_privilege\([^)]*\)`, "true")
	if status := c.Status(); len(status) != 1 || slices.ContainsFunc(status, func(x harness.IndexStatus) bool { return x.Relation == "docs" }) {
		t.Errorf("the status has %+v", status)
	}
}

// A role that searches with pgvector's operator has never asked for any of the installing role's code.
func TestClientsRunNoCodeOfTheInstaller(t *testing.T) {
	s := trapped(harness.NewSite(t).Docs(corpus.Sparsevec, 300)).Serve()
	reader := s.Role("reader")
	s.Direct.Exec("GRANT SELECT ON docs TO " + reader)
	c := s.SearcherAs(reader)
	s.Direct.Exec("CREATE INDEX ON sindi.indexes ((id + public.trap()))")
	for _, definition := range s.Direct.Rows("SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'sindi'::regnamespace") {
		s.Direct.Exec(strings.Replace(definition, "BEGIN\n", "BEGIN PERFORM public.trap();\n", 1))
	}
	c.Both("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_current_xact_id()")
	c.Finds("SELECT id FROM docs ORDER BY embedding <#> '{1:1}/300', id LIMIT 3")
	harness.WantEqual(t, "the indexes in the status", len(c.Status()), 1)
	if calls := trapCalls(s); len(calls) > 0 {
		t.Errorf("the installer's code ran %d times, first: %s", len(calls), calls[0])
	}
}

func TestForgedProbeGetsNoRankingOfAnotherColumn(t *testing.T) {
	s, reader := secretSite(t)
	s.Direct.Exec(`ALTER TABLE docs ADD private jsonb; UPDATE docs SET private = jsonb_build_object('ill', n), embedding = jsonb_build_object('ill', -n);
		SELECT sindi.create_index('docs', 'private'); GRANT SELECT (id, embedding) ON docs TO ` + reader)
	s.DialProxy(s.Owner).AwaitReady(3)
	c := s.DialProxy(reader)
	const sql = `SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"ill": 1}') LIMIT 3`
	c.Exec(forgeryKit)
	c.Rows(sql)
	forge(c, `SELECT a\.attnum,`, "SELECT 5::int2,")
	for range 2 {
		_, _ = c.Try(sql)
		forge(c, "^$", "")
	}
	wantNoHiddenKey(c, "with the number of a column that it may not read")
}

// The owner of a schema can rename it in the middle of a search, and have the table's name mean a view of its own.
func TestRowSecurityForTheOwnerOfTheSchema(t *testing.T) {
	s, reader := secretSite(t)
	s.Admin.Exec("CREATE SCHEMA app AUTHORIZATION " + reader + "; GRANT USAGE ON SCHEMA app TO PUBLIC; ALTER TABLE docs SET SCHEMA app")
	s.Direct.Exec("ALTER TABLE app.docs ENABLE ROW LEVEL SECURITY; CREATE POLICY seen ON app.docs USING (NOT secret); GRANT SELECT ON app.docs TO " + reader)
	c, sql := s.SearcherAs(reader), searchOfSecrets("app.docs", "true")
	c.Relays(sql)
	harness.WantMention(t, c.Value("EXPLAIN "+sql), "owns the table's schema")
	s.Admin.Exec("ALTER SCHEMA app OWNER TO " + s.Owner)
	c.Finds(sql)
}

func TestForgedKeysDoNotFillTheProxysMemory(t *testing.T) {
	s, reader := secretSite(t)
	for _, keys := range []string{"repeat('x', 50000) || n FROM generate_series(1, 1000) n", "repeat('x', 20000000) || n FROM generate_series(1, 2) n"} {
		c, sql := s.DialProxy(reader), searchOfSecrets("open", "abs(n) < 5")
		c.Exec(forgeryKit + "; SET sindi.fallback = error")
		c.Rows(sql)
		c.Rows(sql)
		forge(c, `^SELECT [^(]*pgsindi_key0 FROM open .*LIMIT \(SELECT.*$`, "SELECT "+keys)
		harness.WantEqual(t, "the error for "+keys, c.Refusal(sql).Code, "55000")
	}
}

func TestProbeThatIsRefusedIsAFallback(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve("--fallback", "error")
	c := s.Searcher()
	s.Admin.Exec("REVOKE EXECUTE ON FUNCTION pg_current_wal_insert_lsn() FROM PUBLIC")
	harness.WantMention(t, c.Refusal(harness.BestOfW).Message, "could not run the proxy's probe")
	s.Admin.Exec("CREATE SCHEMA shut; CREATE TABLE shut.docs (LIKE docs)")
	harness.WantMention(t, c.Refusal(strings.Replace(harness.BestOfW, "docs", "shut.docs", 1), harness.Simple).Message, "permission denied for schema")
}

// Another session keeps renaming the role's own table, so that the name sometimes means that and sometimes the secret one.
func TestNameThatChangesDuringTheProbe(t *testing.T) {
	s, reader := secretSite(t)
	c, other := s.DialProxy(reader), s.DialDirect(reader)
	var path, flush string
	for i := range 50 {
		s.Admin.Exec(fmt.Sprintf("CREATE SCHEMA m%d AUTHORIZATION %s", i, reader))
		other.Exec(fmt.Sprintf("CREATE TABLE m%d.x (LIKE open)", i))
		if path += fmt.Sprintf("m%d, ", i); i > 0 {
			flush += fmt.Sprintf("ALTER TABLE m%[1]d.x RENAME TO docs; ALTER TABLE m%[1]d.docs RENAME TO x; ", i)
		}
	}
	// Postgres calls the function while it plans the rewritten statement, whose parameters are then in the context.
	c.Exec(forgeryKit + "; SET search_path = " + path + `public; SET log_parameter_max_length_on_error = -1; SET plan_cache_mode = force_custom_plan;
		CREATE TEMP SEQUENCE hits; CREATE FUNCTION pg_temp.listen() RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'DECLARE context text; BEGIN
			GET DIAGNOSTICS context = PG_CONTEXT; PERFORM nextval(''hits'') WHERE context ~ ''HIDDEN''; RETURN true; END'`)
	sql := strings.Replace(searchOfSecrets("docs", "true"), "SELECT id", "SELECT id, pg_temp.listen()", 1)
	_, _ = c.Try(sql, harness.Simple)
	forge(c, `pg_catalog\.to_regclass\(\$1\)`, "'public.docs'::regclass")

	renaming := other.Begin(`DO 'BEGIN LOOP ALTER TABLE m0.x RENAME TO docs; COMMIT; ALTER TABLE m0.docs RENAME TO x; COMMIT; END LOOP; END'`, harness.Simple)
	for range 60 {
		_ = c.Conn.PgConn().Deallocate(t.Context(), "q")
		_, _ = c.Conn.PgConn().Prepare(t.Context(), "q", sql, nil)
		c.Exec(flush) // This empties the session's cache of these names, so that a lookup takes longer.
		_ = c.Conn.PgConn().ExecPrepared(t.Context(), "q", nil, nil, nil).Read()
	}
	s.Admin.Exec("SELECT pg_cancel_backend($1)", other.Conn.PgConn().PID())
	_, _ = renaming()
	harness.WantEqual(t, "the role was given a secret key", c.Value("SELECT is_called FROM hits"), "f")
}
