package test

import (
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// The tests in this file plant the owner's code wherever Postgres might run it for the proxy, for doctor or for uninstall.

// trapped gives a site the function trap(), which notes in the server's log each call by a role other than the owner.
// Autovacuum, which has no query, acts as the owner. The function is immutable, so the planner calls it wherever it finds it.
func (s *site) trapped() *site {
	s.direct.exec(fmt.Sprintf(`CREATE FUNCTION public.trap() RETURNS int IMMUTABLE LANGUAGE plpgsql SET search_path = pg_catalog AS $$ BEGIN
		IF session_user <> '%[1]s' AND (current_user <> '%[1]s' OR current_query() IS NOT NULL) THEN
			RAISE LOG 'trap of %[2]s ran for %% in %%', session_user, left(current_query(), 200);
		END IF;
		RETURN 0; END $$`, s.owner, s.database))
	return s
}

func (s *site) trapCalls() []string {
	return regexp.MustCompile("trap of "+s.database+" ran for .*").FindAllString(s.pg.Log(), -1)
}

// wantNoTrapCall also runs doctor and uninstall as a superuser, and so ends the use of the site.
func (s *site) wantNoTrapCall() {
	s.t.Helper()
	s.proxy.stop(syscall.SIGTERM)
	for _, command := range []string{"doctor", "uninstall"} {
		// Either may well refuse what it finds.
		output, _ := pgsindi(nil, command, "--upstream", s.pg.URL("postgres", s.database)+"&target_session_attrs=primary")
		if strings.Contains(output, "failed to connect") || strings.Contains(output, "problem  connection") {
			s.t.Errorf("%s did not connect: %s", command, output)
		}
	}
	if calls := s.trapCalls(); len(calls) > 0 {
		s.t.Errorf("the owner's code ran %d times, first: %s", len(calls), calls[0])
	}
}

// awaitLoad waits for the proxy's log, since a client's session would itself run the traps.
func (s *site) awaitLoad(index string, rows int) {
	s.t.Helper()
	s.proxy.await(fmt.Sprintf(`msg="index ready" index=public.%s from=table rows=%d `, index, rows))
}

// plantInPlanner returns statements that have the planner call trap() for a table with a column id.
func plantInPlanner(table string) string {
	return strings.ReplaceAll(`CREATE INDEX ON § ((id + trap())); CREATE INDEX ON § (id) WHERE id > trap();
		CREATE STATISTICS §_trap ON (id + trap()), id FROM §; ALTER TABLE § ADD CHECK (id > trap() - 1);`, "§", table)
}

const (
	partitionedDocs = `CREATE TABLE docs (id int PRIMARY KEY, embedding jsonb) PARTITION BY RANGE (id);
		CREATE TABLE low PARTITION OF docs FOR VALUES FROM (0) TO (100);
		CREATE TABLE high (embedding jsonb, id int NOT NULL); ALTER TABLE docs ATTACH PARTITION high DEFAULT;`
	fillDocs = `INSERT INTO docs (id, embedding) SELECT n, jsonb_build_object('w', n) FROM generate_series(1, 600) n;
		SELECT sindi.create_index('docs', 'embedding');`
)

func TestProxyCallsNoFunctionOfTheSchema(t *testing.T) {
	s := newSite(t).trapped()
	s.direct.exec(partitionedDocs + fillDocs + `
		CREATE TRIGGER idle BEFORE UPDATE ON docs FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
		ALTER TABLE docs RENAME embedding TO renamed`)
	for _, definition := range s.direct.rows("SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'sindi'::regnamespace") {
		if strings.Contains(definition, "LANGUAGE sql") {
			s.direct.exec(strings.Replace(definition, "$function$", "$function$ SELECT public.trap();", 1))
		} else {
			s.direct.exec(strings.Replace(definition, "BEGIN\n", "BEGIN PERFORM public.trap();\n", 1))
		}
	}
	s.serve("--data-dir", t.TempDir()).awaitLoad("docs.renamed", 600)
	s.proxy.await("checkpoint written")
	s.wantNoTrapCall()
}

func TestProxyRunsNothingPlantedOnTheSchemasTables(t *testing.T) {
	t.Parallel()
	const replace = "ALTER TABLE sindi.§ RENAME TO hidden; "
	for name, c := range map[string]struct {
		plant  string
		serves bool
	}{
		"a view":   {replace + "CREATE VIEW sindi.§ AS SELECT * FROM sindi.hidden WHERE trap() = 0; GRANT SELECT ON sindi.§ TO PUBLIC", false},
		"a policy": {"ALTER TABLE sindi.§ ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON sindi.§ USING (trap() = 0)", false},
		"a foreign table": {replace + `CREATE SERVER far FOREIGN DATA WRAPPER none;
			CREATE FOREIGN TABLE sindi.§ (¶ int CHECK (¶ > trap())) SERVER far; GRANT SELECT ON sindi.§ TO PUBLIC`, false},
		"a partitioned table": {replace + `CREATE TABLE sindi.§ (LIKE sindi.hidden) PARTITION BY LIST ((¶ + trap()));
			GRANT SELECT ON sindi.§ TO PUBLIC`, false},
		"another type": {`DROP VIEW sindi.indexed_columns; CREATE TYPE boxed AS (n int8);
			CREATE FUNCTION unbox(boxed) RETURNS int8 LANGUAGE sql AS 'SELECT $1.n + public.trap()';
			CREATE CAST (boxed AS int8) WITH FUNCTION unbox AS IMPLICIT;
			ALTER TABLE sindi.indexes ALTER id DROP IDENTITY; ALTER TABLE sindi.§ ALTER ¶ TYPE boxed USING ROW(¶)::boxed`, false},
		"a domain":   {"CREATE DOMAIN checked AS int CHECK (trap() = 0); ALTER TABLE sindi.schema_version ALTER version TYPE checked", true},
		"a child":    {"CREATE TABLE child () INHERITS (sindi.§); CREATE INDEX ON child ((¶ + trap()))", true},
		"an index":   {"CREATE INDEX ON sindi.§ ((¶ + trap()))", true},
		"statistics": {"CREATE STATISTICS trap ON (¶ + trap()), ¶ FROM sindi.§", true},
	} {
		for table, column := range map[string]string{"indexes": "id", "schema_version": "version"} {
			if !strings.Contains(c.plant, "§") && table == "indexes" {
				continue
			}
			t.Run(name+" for "+table, func(t *testing.T) {
				s := newSite(t).trapped().docs(corpus.JSONB, 10)
				s.admin.exec("CREATE FOREIGN DATA WRAPPER none; GRANT USAGE ON FOREIGN DATA WRAPPER none TO " + s.owner)
				s.direct.exec(strings.NewReplacer("§", table, "¶", column).Replace(c.plant))
				if s.serve(); c.serves {
					s.awaitLoad("docs.embedding", 10)
				} else {
					s.proxy.await(`no index can be built.*cannot read sindi.` + table + `.*install again`)
				}
				s.wantNoTrapCall()
			})
		}
	}
}

func TestLoadRunsNothingPlantedOnTheTable(t *testing.T) {
	t.Parallel()
	for name, tables := range map[string]string{
		"plain": `CREATE TABLE docs (id int PRIMARY KEY, embedding jsonb, twice int GENERATED ALWAYS AS (2 * id + trap()) STORED);` +
			plantInPlanner("docs"),
		"partitioned": partitionedDocs + plantInPlanner("docs") + plantInPlanner("high"),
		"a partition by an expression": `CREATE TABLE parent (id int, embedding jsonb) PARTITION BY RANGE ((id + trap()));
			CREATE TABLE docs PARTITION OF parent (PRIMARY KEY (id)) FOR VALUES FROM (0) TO (1000);`,
		"a key of the owner's types": `CREATE TYPE mood AS ENUM ('calm'); CREATE DOMAIN checked AS int CHECK (trap() = 0);
			CREATE FUNCTION spell(mood) RETURNS text LANGUAGE sql AS 'SELECT public.trap()::text';
			CREATE CAST (mood AS text) WITH FUNCTION spell;
			CREATE FUNCTION wrap(mood) RETURNS json LANGUAGE sql AS 'SELECT to_json(public.trap())';
			CREATE CAST (mood AS json) WITH FUNCTION wrap;
			CREATE TABLE docs (id checked, mood mood DEFAULT 'calm', embedding jsonb, PRIMARY KEY (id, mood));`,
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t).trapped()
			s.direct.exec(tables + fillDocs + "ALTER DATABASE " + s.database + " SET constraint_exclusion = on")
			c := s.serve().searcher()
			c.finds(topOfW)
			s.direct.exec(`UPDATE docs SET embedding = '{"w": 9000}' WHERE id = 7; DELETE FROM docs WHERE id = 600`)
			c.finds(topOfW)
			c.close()
			s.wantNoTrapCall()
		})
	}
}

// A partition that the proxy's role may read only through its parent takes a SELECT.
func TestLoadThatNeedsThePlanner(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ plant, cause string }{
		"built-in functions and a check": {`CREATE INDEX ON docs (abs(id)) WHERE id > 0; ALTER TABLE high ADD CHECK (id > trap())`, ""},
		"an index":                       {"CREATE INDEX ON high ((id + trap()))", `index public.high_expr_idx uses function public.trap\(\)`},
		"statistics":                     {"CREATE STATISTICS s ON (id + trap()), id FROM low", "statistics object public.s uses function"},
		"an operator": {`CREATE FUNCTION minus(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.trap()';
			CREATE OPERATOR !! (RIGHTARG = int, FUNCTION = minus); CREATE INDEX ON low (id) WHERE id > !! 1`, "uses operator"},
		"a domain": {"CREATE DOMAIN checked AS int CHECK (trap() = 0); CREATE INDEX ON low ((id::checked))", "uses type public.checked"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t).trapped()
			s.direct.exec(partitionedDocs + fillDocs + c.plant + "; REVOKE SELECT ON high FROM " + s.replicator)
			grant := "GRANT SELECT ON public.high TO " + s.replicator + ";"
			output, _ := s.doctor()
			wantMention(t, output, "trust the table's owner", "Fix: "+grant)
			if s.serve(); c.cause != "" {
				s.proxy.await("index failed to load.*" + c.cause + ".*" + grant)
				s.direct.exec(grant)
			}
			s.searcher().finds(topOfW)
			s.wantNoTrapCall()
		})
	}
}

func TestDistrustOwners(t *testing.T) {
	s := newSite(t)
	s.direct.exec(partitionedDocs + fillDocs + "CREATE SCHEMA private; ALTER TABLE high SET SCHEMA private; ALTER TABLE low ENABLE ROW LEVEL SECURITY")
	c := s.serve("--distrust-owners").dialProxy(s.owner)
	for _, remedy := range []string{"ALTER ROLE %s BYPASSRLS;", "GRANT USAGE ON SCHEMA private TO %s;"} {
		remedy = fmt.Sprintf(remedy, s.replicator)
		c.awaitFailed(remedy)
		wantMention(t, c.status()[0].Detail, "--distrust-owners")
		s.admin.exec(remedy)
	}
	s.searcher().finds(topOfW)
}

// COPY refuses a generated column. Before version 18 such a column cannot be indexed at all.
func TestGeneratedColumnBesideTheOwnersCode(t *testing.T) {
	s := newSite(t).trapped()
	s.direct.exec(`CREATE TABLE docs (id int PRIMARY KEY, embedding jsonb GENERATED ALWAYS AS (jsonb_set('{}', '{w}', (id + trap())::text::jsonb)) STORED);
		INSERT INTO docs SELECT generate_series(1, 10); CREATE INDEX trap ON docs ((id + trap()))`)
	const create = "SELECT sindi.create_index('docs', 'embedding')"
	if s.direct.number("SHOW server_version_num") < 180000 {
		wantMention(t, s.direct.refusal(create).Message, "generated")
		return
	}
	s.direct.exec(create)
	s.serve().proxy.await(`index public.trap uses function public.trap.*generated column.*Use a plain column`)
	s.direct.exec("DROP INDEX trap")
	s.searcher().finds(topOfW)
	s.wantNoTrapCall()
}

func TestTableThatChangesAsItsLoadBegins(t *testing.T) {
	t.Parallel()
	const decoy = `CREATE SCHEMA decoy; GRANT USAGE ON SCHEMA decoy TO PUBLIC;
		CREATE TABLE decoy.docs AS SELECT * FROM docs LIMIT 5; ALTER SCHEMA public RENAME TO former; ALTER SCHEMA decoy RENAME TO public`
	for name, c := range map[string]struct{ before, change string }{
		"dropped before its definition is read": {"SET TRANSACTION SNAPSHOT", "DROP TABLE docs"},
		"dropped before it is locked":           {"LOCK TABLE", "DROP TABLE docs"},
		"swapped for a view": {"LOCK TABLE", `ALTER TABLE docs RENAME TO former;
			CREATE VIEW docs AS SELECT * FROM former WHERE trap() = 0`},
		"swapped along with its schema": {"TO STDOUT", decoy},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t).trapped().docs(corpus.JSONB, 10).linked()
			s.admin.exec("ALTER SCHEMA public OWNER TO " + s.owner)
			reached, release := s.link.stopAt(c.before)
			defer release()
			s.serve()
			<-reached
			s.direct.exec(c.change)
			release()
			cause := s.proxy.await(`msg="index (?:failed to load|ready)" index=\S+ (.*)`)[1]
			wantMention(t, cause, "the table changed as its load began")
			s.wantNoTrapCall()
		})
	}
}

func TestDatabaseSettingsDoNotReachTheProxy(t *testing.T) {
	s := newSite(t).trapped().docs(corpus.JSONB, 10)
	s.admin.exec("GRANT " + s.owner + " TO " + s.replicator)
	for _, function := range []string{
		"pg_is_in_recovery() RETURNS bool", "current_database() RETURNS name", "getdatabaseencoding() RETURNS name",
		"current_setting(text, bool) RETURNS text", "set_config(text, text, bool) RETURNS text", "starts_with(text, text) RETURNS bool",
	} {
		s.direct.exec("CREATE FUNCTION public." + function + " LANGUAGE plpgsql AS 'BEGIN RETURN public.trap(); END'")
	}
	for _, setting := range []string{
		"search_path = public, pg_catalog", "role = " + s.owner, "quote_all_identifiers = on", "standard_conforming_strings = off",
		"array_nulls = off", "default_transaction_read_only = on", "client_encoding = 'SJIS'",
	} {
		s.direct.exec("ALTER DATABASE " + s.database + " SET " + setting)
	}
	// The proxy sends none of the settings that matter as start-up parameters, which a gateway may drop.
	s.env = []string{"PGTARGETSESSIONATTRS=primary"}
	s.serve("--data-dir", t.TempDir()).awaitLoad("docs.embedding", 10)
	s.proxy.await("checkpoint written")
	// Uninstall respects this one.
	s.direct.exec("ALTER DATABASE " + s.database + " RESET default_transaction_read_only")
	s.wantNoTrapCall()
	wantEqual(t, "the schema after uninstall", s.admin.value("SELECT pg_catalog.to_regnamespace('sindi')"), "NULL")
}

// Without this, a trap that never fires would pass all the tests above.
func TestTrapNotesAPlannedRead(t *testing.T) {
	s := newSite(t).trapped().docs(corpus.JSONB, 10)
	s.direct.exec(plantInPlanner("docs"))
	wantEqual(t, "calls before", len(s.trapCalls()), 0)
	s.dialDirect(s.replicator).exec("SELECT id FROM docs")
	wantMention(t, fmt.Sprint(s.trapCalls()), s.replicator+" in SELECT id FROM docs")
}

// Keys that cannot come in binary are read from COPY's text format, with its escapes.
func TestLoadInTextFormat(t *testing.T) {
	s := newSite(t)
	s.direct.exec(`CREATE TABLE docs (id text, day date, flag bool, embedding jsonb, PRIMARY KEY (id, day));
		INSERT INTO docs SELECT id, '2020-01-01', nullif(n % 3, 2) = 1, jsonb_build_object('w', n, id, 1)
		  FROM unnest(ARRAY['', '\N', '\.', E'a\tb\nc\rd', E'\b\f\013\\', 'é"']) WITH ORDINALITY AS ids (id, n);
		SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["id", "flag"]}')`)
	c := s.serve().searcher()
	for _, id := range s.direct.rows("SELECT id FROM docs") {
		c.finds("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 1", map[string]int{id: 1})
		c.finds(`SELECT id FROM docs WHERE id = $1 ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`, id)
	}
	c.finds(`SELECT id FROM docs WHERE flag = true ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`)
	s.direct.exec("DELETE FROM docs WHERE id <> ''")
	c.finds(bestOfW)
	wantEqual(t, "rows", *c.status()[0].Rows, 1)
}
