package security

import (
	"testing"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// The tests in this file try to read the parameters of the statement that sets the hidden keys aside.

// listener creates a function that keeps the error context in which it is called.
const listener = `; SET log_parameter_max_length_on_error = -1; CREATE FUNCTION pg_temp.listen() RETURNS bool LANGUAGE plpgsql AS
	'DECLARE context text; BEGIN GET DIAGNOSTICS context = PG_CONTEXT; RETURN pg_temp.keep(left(context, 1000)); END'`

// The policy's function names a type without its schema, so the session can have its own code run within the policy.
func TestCodeWithinAPolicyGetsNoHiddenKey(t *testing.T) {
	s, reader := secretSite(t)
	s.Direct.Exec(`CREATE FUNCTION open_today() RETURNS bool STABLE LANGUAGE plpgsql AS 'DECLARE d date := current_date; BEGIN RETURN d IS NOT NULL; END';
		ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY seen ON docs USING (NOT secret AND open_today()); GRANT SELECT ON docs TO ` + reader)
	c := s.SearcherAs(reader)
	c.Exec(forgeryKit + listener + "; CREATE DOMAIN pg_temp.date AS pg_catalog.date CHECK (pg_temp.listen())")
	c.Finds(searchOfSecrets("docs", "true"))
	harness.WantMention(t, c.Value(lootedKeys), "open_today")
	wantNoHiddenKey(c.Session, "within a policy")
}

// In LATIN1, the bytes of the table's name are those of the session's own view.
func TestAnotherEncodingGetsNoHiddenKey(t *testing.T) {
	s, reader := secretSite(t)
	s.Direct.Exec(`ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY seen ON docs USING (NOT secret); GRANT SELECT ON docs TO ` + reader +
		`; ALTER TABLE docs RENAME TO "é"`)
	s.Admin.Exec("GRANT CREATE ON SCHEMA public TO " + reader)
	c, sql := s.SearcherAs(reader), searchOfSecrets(`"é"`, "true")
	c.Exec(forgeryKit + `; CREATE VIEW public."Ã©" AS SELECT 'HIDDEN' || n AS id FROM generate_series(1, 3000) n`)
	c.Finds(sql)
	forge(c.Session, `^WITH RECURSIVE reached.*$`, `SELECT 'a', 'b' WHERE set_config('client_encoding', 'LATIN1', true) = ''`)
	_, _ = c.Try(sql)
	wantNoHiddenKey(c.Session, "with another encoding")
}

// The owner of a schema can rename it in the middle of a search, and put an operator of its own in the place of the key's.
func TestRowSecurityForTheOwnerOfTheKeysType(t *testing.T) {
	s, reader := secretSite(t)
	s.Admin.Exec("CREATE SCHEMA ext AUTHORIZATION " + reader + "; GRANT USAGE ON SCHEMA ext TO PUBLIC; ALTER EXTENSION vector SET SCHEMA ext")
	s.Direct.Exec("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY seen ON docs USING (NOT secret); GRANT SELECT ON docs TO " + reader)
	c, sql := s.SearcherAs(reader), searchOfSecrets("docs", "true")
	c.Finds(sql, harness.Simple)
	s.Direct.Exec("ALTER TABLE docs ALTER id TYPE ext.vector USING ARRAY[hashtext(id) / 65536, hashtext(id) % 65536]")
	c.Watcher.AwaitReady(2)
	c.Relays(sql, harness.Simple)
	harness.WantMention(t, c.Value("EXPLAIN "+sql), "its key's type")
}

// In SJIS, the literal's first character takes a backslash with it, so the literal ends early and its rest runs as SQL.
// In the statement that lists the passing keys, that SQL could name a hidden key.
func TestAnotherEncodingAddsNoPassingKey(t *testing.T) {
	s, reader := secretSite(t)
	s.Direct.Exec("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY seen ON docs USING (NOT secret); GRANT SELECT ON docs TO " + reader)
	c := s.SearcherAs(reader)
	c.Finds(searchOfSecrets("docs", "true"))
	c.Exec(`SET backslash_quote = on; CREATE TEMP SEQUENCE calls; CREATE FUNCTION pg_temp.bound() RETURNS int STABLE LANGUAGE plpgsql AS
		$$BEGIN RETURN length(set_config('client_encoding', 'SJIS', true)); END$$`)
	for _, closing := range []string{"", ")", "))"} {
		_, _ = c.Try(searchOfSecrets("docs", `n < pg_temp.bound() AND id <> 'ぁ\''`+closing+` AND nextval($$calls$$) > 0 --'`))
	}
	harness.WantEqual(t, "the literal has run as SQL", c.Value("SELECT is_called::text FROM calls"), "false")
}
