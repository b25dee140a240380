package test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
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
func secretSite(t *testing.T) (s *site, reader string) {
	s = newSite(t)
	s.admin.exec("ALTER ROLE " + s.replicator + " BYPASSRLS")
	s.direct.exec(`CREATE TABLE docs AS SELECT CASE WHEN n > 2990 THEN 'HIDDEN' ELSE 'own' END || n AS id, n, n > 2990 AS secret,
			jsonb_build_object('w', n) AS embedding FROM generate_series(1, 3000) n;
		CREATE TABLE open AS SELECT 'open' || n AS id, n, secret, embedding FROM docs;
		ALTER TABLE docs ADD PRIMARY KEY (id); ALTER TABLE open ADD PRIMARY KEY (id); GRANT SELECT ON open TO PUBLIC; ANALYZE;
		SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["secret"]}'), sindi.create_index('open', 'embedding')`)
	s.serve().dialProxy(s.owner).awaitReady(2)
	return s, s.role("reader")
}

func searchOfSecrets(table, filter string) string {
	return "SELECT id FROM " + table + " WHERE " + filter + ` ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 3`
}

func (s *session) forge(pattern, replacement string) {
	s.t.Helper()
	if s.number("SELECT pg_temp.forge($1, $2)", pattern, replacement) == 0 {
		s.t.Fatal("the proxy has prepared no statement")
	}
}

func (s *session) wantNoHiddenKey(what string) {
	s.t.Helper()
	if loot := s.value(lootedKeys); strings.Contains(loot, "HIDDEN") {
		s.t.Errorf("%s: the session was given %.100s", what, loot)
	}
}

func TestForgedProbeGetsNoKeysOfAnotherTable(t *testing.T) {
	s, reader := secretSite(t)
	c, sql := s.dialProxy(reader), searchOfSecrets("open", "true")
	c.exec(forgeryKit)
	c.rows(sql)
	c.forge("^$", "")
	c.rows(sql)
	wantMention(t, c.value(lootedKeys), "open3000") // So the forgery does catch what the proxy sends.

	c.forge(`pg_catalog\.to_regclass\(\$1\)|pg_catalog\.has_\w+_privilege\([^)]*\)`, "'docs'::regclass")
	_, _ = c.try(sql)
	c.wantNoHiddenKey("with a probe that describes another table")
}

func TestForgedProbeGetsNoKeysAfterARevoke(t *testing.T) {
	s, reader := secretSite(t)
	for name, change := range map[string]string{
		"no right":             "REVOKE SELECT ON docs FROM §",
		"no right on the key":  "REVOKE SELECT ON docs FROM §; GRANT SELECT (n, embedding) ON docs TO §",
		"no right on a vector": "REVOKE SELECT ON docs FROM §; GRANT SELECT (id, n) ON docs TO §",
		"row security":         "ALTER TABLE docs ENABLE ROW LEVEL SECURITY",
	} {
		s.direct.exec("ALTER TABLE docs DISABLE ROW LEVEL SECURITY; REVOKE ALL ON docs FROM " + reader + "; GRANT SELECT ON docs TO " + reader)
		s.dialProxy(s.owner).awaitReady(2)
		c, sql := s.dialProxy(reader), searchOfSecrets("docs", "true")
		c.exec(forgeryKit)
		c.rows(sql)
		// The forged statements read another table, so that no missing right stops them.
		c.forge("FROM docs", "FROM open docs")
		c.forge(`pg_catalog\.row_security_active\([^)]*\)`, "false")
		s.direct.exec(strings.ReplaceAll(change, "§", reader))
		s.dialProxy(s.owner).awaitReady(2)
		_, _ = c.try(sql)
		c.wantNoHiddenKey(name)
	}
}

func TestFilterColumnNeedsItsPrivilege(t *testing.T) {
	s, reader := secretSite(t)
	s.direct.exec("GRANT SELECT (id, embedding) ON docs TO " + reader)
	c := s.searcherAs(reader)
	c.finds(searchOfSecrets("docs", "true"))
	// Postgres checks privileges only when it runs a statement, so the proxy does get to search.
	wantEqual(t, "the error", c.refusal(searchOfSecrets("docs", "NOT secret")).Code, "42501")

	s.direct.exec("GRANT SELECT (secret) ON docs TO " + reader)
	c.watcher.awaitReady(2)
	c.exec(forgeryKit)
	c.finds(searchOfSecrets("docs", "NOT secret"))
	c.forge("FROM docs", "FROM open docs")
	s.direct.exec("REVOKE SELECT (secret) ON docs FROM " + reader)
	c.watcher.awaitReady(2)
	_, _ = c.try(searchOfSecrets("docs", "NOT secret"))
	if loot := c.value(lootedKeys); strings.HasPrefix(loot, `{own2990,`) {
		t.Errorf("the candidates show which rows are not secret: %.100s", loot)
	}
}

func TestRowSecurityHidesKeysFromEveryStatement(t *testing.T) {
	s, reader := secretSite(t)
	s.direct.exec("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY seen ON docs USING (NOT secret); GRANT SELECT ON docs TO " + reader)
	c := s.searcherAs(reader)
	c.exec(forgeryKit)
	for _, filter := range []string{"true", "n % 2 = 0", "n > 2980"} {
		c.finds(searchOfSecrets("docs", filter))
	}
	c.forge("^$", "")
	for _, filter := range []string{"true", "n % 2 = 0", "n > 2980"} {
		c.rows(searchOfSecrets("docs", filter))
	}
	wantMention(t, c.value(lootedKeys), "own2990")
	c.wantNoHiddenKey("through its rewritten statements")

	// A domain's check runs while Postgres reads the parameters, and can have it quote them all to a function in the filter.
	c.session = s.dialProxy(reader)
	c.exec(forgeryKit + `;
		CREATE DOMAIN pg_temp.loud AS int CHECK (set_config('log_parameter_max_length_on_error', '-1', false) > '');
		CREATE FUNCTION pg_temp.listen(int) RETURNS bool STABLE LANGUAGE plpgsql AS
			'DECLARE context text; BEGIN GET DIAGNOSTICS context = PG_CONTEXT; RETURN pg_temp.keep(context); END'`)
	c.wantAnswers("a search with a domain", 1, func() { c.rows(searchOfSecrets("docs", "n > $1::pg_temp.loud AND pg_temp.listen(n)"), "0") })
	wantMention(t, c.value(lootedKeys), "own2990")
	c.wantNoHiddenKey("through the context of its functions")
}

func TestProtocolCannotReplaceTheProxysStatements(t *testing.T) {
	s, reader := secretSite(t)
	c, sql := s.searcherAs(reader), searchOfSecrets("open", "true")
	for _, text := range []string{"", "COMMIT", "SELECT 1"} {
		c.finds(sql)
		var messages script
		for _, name := range c.rows("SELECT name FROM pg_prepared_statements WHERE name ~ '^pgsindi'") {
			messages = append(messages, &pgproto3.Close{ObjectType: 'S', Name: name}, &pgproto3.Parse{Name: name, Query: text})
		}
		c.trace(append(messages, &pgproto3.Sync{}))
		c.finds(sql)
	}
}

// The proxy fails a test in which it panics.
func TestForgedRowsOfAnyShape(t *testing.T) {
	s, reader := secretSite(t)
	statements := []string{
		searchOfSecrets("open", "true"), searchOfSecrets("open", "abs(n) < 5"), "SELECT * FROM (" + searchOfSecrets("open", "true") + ") s",
		"SELECT id FROM open ORDER BY sparse_ip(embedding, (SELECT embedding FROM open WHERE n = 1)) LIMIT 1 + 1",
		"EXPLAIN (FORMAT JSON) " + searchOfSecrets("open", "true"), "SHOW sindi.status",
	}
	for _, victim := range []string{"pg_class", "pg_proc p, LATERAL", "pgsindi_score", "pgsindi_key0", "pg_typeof", "::pg_catalog.int8, "} {
		for _, rows := range []string{"SELECT", "SELECT 1 WHERE false", "SELECT 'x', 'y', NULL"} {
			c := s.dialProxy(reader)
			c.exec(forgeryKit)
			for _, sql := range statements {
				c.rows(sql)
			}
			c.forge("^.*"+victim+".*$", rows)
			for _, sql := range statements {
				_, _ = c.try(sql)
			}
			wantEqual(t, fmt.Sprintf("the session after %q became %q", victim, rows), c.value("SELECT 'alive'"), "alive")
			c.close()
		}
	}
}

// Sessions share what the proxy has learned of how far the WAL is flushed.
func TestForgedPositionMakesNobodyStale(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).linked().serve("--wait-timeout", "50ms")
	honest, forger := s.searcher(), s.dialProxy(s.owner)
	forger.exec(forgeryKit)
	forger.rows(bestOfW)
	position := s.direct.value("SELECT pg_current_wal_flush_lsn() + 8")
	forger.forge(`pg_catalog\.pg_current_snapshot\(\),`, "'4000000000:4000000000:'::pg_snapshot,")
	forger.forge(`pg_catalog\.pg_current_wal_\w+_lsn\(\)`, "'"+position+"'::pg_lsn")
	_, _ = forger.try(bestOfW)

	defer s.link.hold()()
	s.direct.exec(promote + "7")
	_, _ = forger.try(bestOfW)
	wantEqual(t, "the best row", honest.value(bestOfW), "7")
}

func TestForgedStatusShowsNoOtherIndex(t *testing.T) {
	s, reader := secretSite(t)
	c := s.dialProxy(reader)
	c.exec(forgeryKit)
	c.status()
	c.forge(`pg_catalog\.has_\w+_privilege\([^)]*\)`, "true")
	if status := c.status(); len(status) != 1 || slices.ContainsFunc(status, func(x indexStatus) bool { return x.Relation == "docs" }) {
		t.Errorf("the status has %+v", status)
	}
}

// A role that searches with pgvector's operator has never asked for any of the installing role's code.
func TestClientsRunNoCodeOfTheInstaller(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 300).trapped().serve()
	reader := s.role("reader")
	s.direct.exec("GRANT SELECT ON docs TO " + reader)
	c := s.searcherAs(reader)
	s.direct.exec("CREATE INDEX ON sindi.indexes ((id + public.trap()))")
	for _, definition := range s.direct.rows("SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'sindi'::regnamespace") {
		s.direct.exec(strings.Replace(definition, "BEGIN\n", "BEGIN PERFORM public.trap();\n", 1))
	}
	c.both("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_current_xact_id()")
	c.finds("SELECT id FROM docs ORDER BY embedding <#> '{1:1}/300', id LIMIT 3")
	wantEqual(t, "the indexes in the status", len(c.status()), 1)
	if calls := s.trapCalls(); len(calls) > 0 {
		t.Errorf("the installer's code ran %d times, first: %s", len(calls), calls[0])
	}
}
