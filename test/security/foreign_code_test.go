package security

import (
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// The tests in this file plant the owner's code wherever Postgres might run it for the proxy, for doctor or for uninstall.

// trapped gives a site the function trap(), which notes in the server's log each call by a role other than the owner.
// Autovacuum, which has no query, acts as the owner. The function is immutable, so the planner calls it wherever it finds it.
func trapped(s *harness.Site) *harness.Site {
	s.Direct.Exec(fmt.Sprintf(`CREATE FUNCTION public.trap() RETURNS int IMMUTABLE LANGUAGE plpgsql SET search_path = pg_catalog AS $$ BEGIN
		IF session_user <> '%[1]s' AND (current_user <> '%[1]s' OR current_query() IS NOT NULL) THEN
			RAISE LOG 'trap of %[2]s ran for %% in %%', session_user, left(current_query(), 200);
		END IF;
		RETURN 0; END $$`, s.Owner, s.Database))
	return s
}

func trapCalls(s *harness.Site) []string {
	return regexp.MustCompile("trap of "+s.Database+" ran for .*").FindAllString(s.PG.Log(), -1)
}

// wantNoTrapCall also runs doctor and uninstall as a superuser, and so ends the use of the site.
func wantNoTrapCall(s *harness.Site) {
	s.T.Helper()
	s.Proxy.Stop(syscall.SIGTERM)
	for _, command := range []string{"doctor", "uninstall"} {
		// Either command may fail because of what was planted. Only the calls of the trap matter.
		output, _ := harness.Run(nil, command, "--upstream", s.PG.URL("postgres", s.Database)+"&target_session_attrs=primary")
		if strings.Contains(output, "failed to connect") || strings.Contains(output, "problem  connection") {
			s.T.Errorf("%s did not connect: %s", command, output)
		}
	}
	if calls := trapCalls(s); len(calls) > 0 {
		s.T.Errorf("the owner's code ran %d times, first: %s", len(calls), calls[0])
	}
}

// awaitLoad waits for the proxy's log, since a client's session would itself run the traps.
func awaitLoad(s *harness.Site, index string, rows int) {
	s.T.Helper()
	s.Proxy.Await(fmt.Sprintf(`msg="index ready" index=public.%s from=table rows=%d `, index, rows))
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
	s := trapped(harness.NewSite(t))
	s.Direct.Exec(partitionedDocs + fillDocs + `
		CREATE TRIGGER idle BEFORE UPDATE ON docs FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
		ALTER TABLE docs RENAME embedding TO renamed`)
	for _, definition := range s.Direct.Rows("SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'sindi'::regnamespace") {
		if strings.Contains(definition, "LANGUAGE sql") {
			s.Direct.Exec(strings.Replace(definition, "$function$", "$function$ SELECT public.trap();", 1))
		} else {
			s.Direct.Exec(strings.Replace(definition, "BEGIN\n", "BEGIN PERFORM public.trap();\n", 1))
		}
	}
	awaitLoad(s.Serve("--data-dir", t.TempDir()), "docs.renamed", 600)
	s.Proxy.Await("checkpoint written")
	wantNoTrapCall(s)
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
				s := trapped(harness.NewSite(t)).Docs(corpus.JSONB, 10)
				s.Admin.Exec("CREATE FOREIGN DATA WRAPPER none; GRANT USAGE ON FOREIGN DATA WRAPPER none TO " + s.Owner)
				s.Direct.Exec(strings.NewReplacer("§", table, "¶", column).Replace(c.plant))
				if s.Serve(); c.serves {
					awaitLoad(s, "docs.embedding", 10)
				} else {
					s.Proxy.Await(`no index can be built.*cannot read sindi.` + table + `.*install again`)
				}
				wantNoTrapCall(s)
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
			s := trapped(harness.NewSite(t))
			s.Direct.Exec(tables + fillDocs + "ALTER DATABASE " + s.Database + " SET constraint_exclusion = on")
			c := s.Serve().Searcher()
			c.Finds(harness.TopOfW)
			s.Direct.Exec(`UPDATE docs SET embedding = '{"w": 9000}' WHERE id = 7; DELETE FROM docs WHERE id = 600`)
			c.Finds(harness.TopOfW)
			c.Close()
			wantNoTrapCall(s)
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
			s := trapped(harness.NewSite(t))
			s.Direct.Exec(partitionedDocs + fillDocs + c.plant + "; REVOKE SELECT ON high FROM " + s.Replicator)
			grant := "GRANT SELECT ON public.high TO " + s.Replicator + ";"
			output, _ := s.Doctor()
			harness.WantMention(t, output, "trust the table's owner", "Fix: "+grant)
			if s.Serve(); c.cause != "" {
				s.Proxy.Await("index failed to load.*" + c.cause + ".*" + grant)
				s.Direct.Exec(grant)
			}
			s.Searcher().Finds(harness.TopOfW)
			wantNoTrapCall(s)
		})
	}
}

func TestDistrustOwners(t *testing.T) {
	s := harness.NewSite(t)
	s.Direct.Exec(partitionedDocs + fillDocs + "CREATE SCHEMA private; ALTER TABLE high SET SCHEMA private; ALTER TABLE low ENABLE ROW LEVEL SECURITY")
	c := s.Serve("--distrust-owners").DialProxy(s.Owner)
	for _, remedy := range []string{"ALTER ROLE %s BYPASSRLS;", "GRANT USAGE ON SCHEMA private TO %s;"} {
		remedy = fmt.Sprintf(remedy, s.Replicator)
		c.AwaitFailed(remedy)
		harness.WantMention(t, c.Status()[0].Detail, "--distrust-owners")
		s.Admin.Exec(remedy)
	}
	s.Searcher().Finds(harness.TopOfW)
}

// COPY refuses a generated column. Before version 18 such a column cannot be indexed at all.
func TestGeneratedColumnBesideTheOwnersCode(t *testing.T) {
	s := trapped(harness.NewSite(t))
	s.Direct.Exec(`CREATE TABLE docs (id int PRIMARY KEY, embedding jsonb GENERATED ALWAYS AS (jsonb_set('{}', '{w}', (id + trap())::text::jsonb)) STORED);
		INSERT INTO docs SELECT generate_series(1, 10); CREATE INDEX trap ON docs ((id + trap()))`)
	const create = "SELECT sindi.create_index('docs', 'embedding')"
	if s.Direct.Number("SHOW server_version_num") < 180000 {
		harness.WantMention(t, s.Direct.Refusal(create).Message, "generated")
		return
	}
	s.Direct.Exec(create)
	s.Serve().Proxy.Await(`index public.trap uses function public.trap.*generated column.*Use a plain column`)
	s.Direct.Exec("DROP INDEX trap")
	s.Searcher().Finds(harness.TopOfW)
	wantNoTrapCall(s)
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
			s := trapped(harness.NewSite(t)).Docs(corpus.JSONB, 10).Linked()
			s.Admin.Exec("ALTER SCHEMA public OWNER TO " + s.Owner)
			reached, release := s.Link.StopAt(c.before)
			defer release()
			s.Serve()
			<-reached
			s.Direct.Exec(c.change)
			release()
			cause := s.Proxy.Await(`msg="index (?:failed to load|ready)" index=\S+ (.*)`)[1]
			harness.WantMention(t, cause, "the table changed as its load began")
			wantNoTrapCall(s)
		})
	}
}

func TestDatabaseSettingsDoNotReachTheProxy(t *testing.T) {
	s := trapped(harness.NewSite(t)).Docs(corpus.JSONB, 10)
	s.Admin.Exec("GRANT " + s.Owner + " TO " + s.Replicator)
	for _, function := range []string{
		"pg_is_in_recovery() RETURNS bool", "current_database() RETURNS name", "getdatabaseencoding() RETURNS name",
		"current_setting(text, bool) RETURNS text", "set_config(text, text, bool) RETURNS text", "starts_with(text, text) RETURNS bool",
	} {
		s.Direct.Exec("CREATE FUNCTION public." + function + " LANGUAGE plpgsql AS 'BEGIN RETURN public.trap(); END'")
	}
	for _, setting := range []string{
		"search_path = public, pg_catalog", "role = " + s.Owner, "quote_all_identifiers = on", "standard_conforming_strings = off",
		"array_nulls = off", "default_transaction_read_only = on", "client_encoding = 'SJIS'",
	} {
		s.Direct.Exec("ALTER DATABASE " + s.Database + " SET " + setting)
	}
	// The proxy sends none of the settings that matter as start-up parameters, which a gateway may drop.
	s.Env = []string{"PGTARGETSESSIONATTRS=primary"}
	awaitLoad(s.Serve("--data-dir", t.TempDir()), "docs.embedding", 10)
	s.Proxy.Await("checkpoint written")
	// Uninstall respects this one.
	s.Direct.Exec("ALTER DATABASE " + s.Database + " RESET default_transaction_read_only")
	wantNoTrapCall(s)
	harness.WantEqual(t, "the schema after uninstall", s.Admin.Value("SELECT pg_catalog.to_regnamespace('sindi')"), "NULL")
}

// Without this, a trap that never fires would pass all the tests above.
func TestTrapNotesAPlannedRead(t *testing.T) {
	s := trapped(harness.NewSite(t)).Docs(corpus.JSONB, 10)
	s.Direct.Exec(plantInPlanner("docs"))
	harness.WantEqual(t, "calls before", len(trapCalls(s)), 0)
	s.DialDirect(s.Replicator).Exec("SELECT id FROM docs")
	harness.WantMention(t, fmt.Sprint(trapCalls(s)), s.Replicator+" in SELECT id FROM docs")
}

// Keys that cannot come in binary are read from COPY's text format, with its escapes.
func TestLoadInTextFormat(t *testing.T) {
	s := harness.NewSite(t)
	s.Direct.Exec(`CREATE TABLE docs (id text, day date, flag bool, embedding jsonb, PRIMARY KEY (id, day));
		INSERT INTO docs SELECT id, '2020-01-01', nullif(n % 3, 2) = 1, jsonb_build_object('w', n, id, 1)
		  FROM unnest(ARRAY['', '\N', '\.', E'a\tb\nc\rd', E'\b\f\013\\', 'é"']) WITH ORDINALITY AS ids (id, n);
		SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["id", "flag"]}')`)
	c := s.Serve().Searcher()
	for _, id := range s.Direct.Rows("SELECT id FROM docs") {
		c.Finds("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 1", map[string]int{id: 1})
		c.Finds(`SELECT id FROM docs WHERE id = $1 ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`, id)
	}
	c.Finds(`SELECT id FROM docs WHERE flag = true ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`)
	s.Direct.Exec("DELETE FROM docs WHERE id <> ''")
	c.Finds(harness.BestOfW)
	harness.WantEqual(t, "rows", *c.Status()[0].Rows, 1)
}
