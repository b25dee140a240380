package operations

import (
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

const indexCount = "SELECT (SELECT count(*) FROM sindi.indexes), (SELECT count(*) FROM pg_publication_tables)"

func TestSparseIP(t *testing.T) {
	s := harness.NewSite(t)
	for call, want := range map[string]string{
		`'{1:2,3:4}/5'::sparsevec, '{1:0.5,2:7,3:-2}/5'`:         "7",
		`'{"a": 2, "b": 4}'::jsonb, '{"a": 0.5, "c": 7}'`:        "-1",
		`'{"a": "2", "b": 1, "c": [1]}'::jsonb, '{"a":1,"b":3}'`: "-3",
		`'[1]'::jsonb, '{"0": 1}'`:                               "0",
		`'{"a": 1e300}'::jsonb, '{"a": 1e300}'`:                  "-Infinity",
		`NULL::jsonb, '{}'`:                                      "NULL",
		`NULL::sparsevec, '{}/1'`:                                "NULL",
	} {
		harness.WantEqual(t, call, s.Direct.Value("SELECT sparse_ip("+call+")"), want)
	}
	harness.WantEqual(t, "strict, immutable, parallel safe and float8", s.Direct.Value(`SELECT count(*) FROM pg_proc WHERE proname = 'sparse_ip'
		AND proisstrict AND provolatile = 'i' AND proparallel = 's' AND prorettype = 'float8'::regtype`), "2")
}

func TestInstallIsSafeToRepeat(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 100).Serve()
	c := s.Searcher()
	s.Install()
	harness.WantEqual(t, "indexes and published tables", s.Direct.Value(indexCount), "1|1")
	c.Finds(harness.Top, `{"1": 1}`)

	s.Direct.Exec("UPDATE sindi.schema_version SET version = 2")
	output, _ := harness.Run(nil, "install", "--upstream", s.PG.URL(s.Owner, s.Database))
	harness.WantMention(t, output, "version 2", "newer pgsindi")
	c.AwaitFailed("newer pgsindi")
}

func TestInstallFromAMigration(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.Cluster)
	s.Admin.Exec("DROP EXTENSION vector")
	s.Direct.Exec(`CREATE SCHEMA "It's $install$"`)
	script, err := harness.Run([]string{"PGSINDI_SCHEMA=It's $install$"}, "install", "--print")
	if err != nil {
		t.Fatal(err, script)
	}
	psql := exec.Command(s.PG.Bin("psql"), "-X1", "-v", "ON_ERROR_STOP=1", s.PG.URL(s.Owner, s.Database))
	psql.Stdin = strings.NewReader(script)
	if output, err := psql.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	c := s.Docs(corpus.JSONB, 100).Serve().Searcher()
	c.Finds(`SELECT id FROM docs ORDER BY "It's $install$".sparse_ip(embedding, '{"1": 1}'), id LIMIT 3`)
}

func TestInstallNamesTheMissingRight(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.Cluster)
	migrator := s.Role("migrator")
	s.Admin.Exec("REVOKE CREATE ON SCHEMA public FROM PUBLIC; GRANT CREATE ON SCHEMA public TO " + s.Owner)
	for _, grant := range []string{"GRANT CREATE ON DATABASE " + s.Database, "GRANT CREATE ON SCHEMA public"} {
		grant += " TO " + migrator + ";"
		output, err := harness.Run(nil, "install", "--upstream", s.PG.URL(migrator, s.Database))
		harness.WantMention(t, fmt.Sprint(output, err), grant, "exit status 1")
		harness.WantEqual(t, "the schema", s.Admin.Value("SELECT to_regnamespace('sindi')"), "NULL")
		s.Admin.Exec(grant)
	}
	s.Install("--upstream", s.PG.URL(migrator, s.Database))

	const create = "SELECT sindi.create_index('docs', 'v')"
	s.Direct.Exec("CREATE TABLE docs (id int PRIMARY KEY, v jsonb)")
	harness.WantMention(t, s.DialDirect(migrator).Refusal(create).Hint, "its owner, "+s.Owner)
	s.Admin.Exec(strings.TrimPrefix(s.Direct.Refusal(create).Hint, "Run: "))
	s.Direct.Exec(create)
	harness.WantEqual(t, "indexes and published tables", s.Direct.Value(indexCount), "1|1")
	harness.WantEqual(t, "dropping another's index", s.DialDirect(s.Role("stranger")).Refusal("SELECT sindi.drop_index('docs', 'v')").Code, "42501")
}

func TestCreateIndexRefusesWithARemedy(t *testing.T) {
	s := harness.NewSite(t)
	for _, c := range []struct{ setup, options, cause, remedy string }{
		{"CREATE TABLE t (id int, v jsonb)", "{}", "no primary key", "ADD PRIMARY KEY"},
		{"CREATE TABLE t (id int UNIQUE NOT NULL, v jsonb); ALTER TABLE t REPLICA IDENTITY FULL", "{}", "no primary key", "USING INDEX"},
		{"CREATE TABLE t (id int PRIMARY KEY DEFERRABLE, v jsonb)", "{}", "deferrable", "NOT DEFERRABLE"},
		{"CREATE TABLE t (id int PRIMARY KEY, v jsonb); ALTER TABLE t REPLICA IDENTITY NOTHING", "{}", "NOTHING", "IDENTITY DEFAULT"},
		{"CREATE TABLE t (id int PRIMARY KEY, v vector(3))", "{}", "has type public.vector(3)", "sparsevec"},
		{"CREATE TABLE t (id int PRIMARY KEY, w jsonb)", "{}", `no column "v"`, "exact name"},
		{"CREATE UNLOGGED TABLE t (id int PRIMARY KEY, v jsonb)", "{}", "unlogged", "SET LOGGED"},
		{"CREATE TABLE t (id int PRIMARY KEY, v jsonb); CREATE TABLE child () INHERITS (t)", "{}", "children", "children"},
		{"CREATE TABLE t (id int, v jsonb) PARTITION BY HASH (id)", "{}", "no primary key", "its partitions"},
		{"CREATE TABLE t (id int PRIMARY KEY, v jsonb) PARTITION BY LIST (id); CREATE UNLOGGED TABLE p PARTITION OF t DEFAULT", "{}", "p is unlogged", "SET LOGGED"},
		{"CREATE TABLE t (id int PRIMARY KEY, v jsonb) PARTITION BY LIST (id); CREATE TABLE p PARTITION OF t DEFAULT; ALTER TABLE p REPLICA IDENTITY NOTHING",
			"{}", "p has REPLICA IDENTITY NOTHING", "IDENTITY DEFAULT"},
		{"CREATE VIEW t AS SELECT '{}'::jsonb AS v", "{}", "not a table", "table"},
		{"CREATE TABLE t (id int PRIMARY KEY, v jsonb)", `{"alpha": 0}`, `"alpha"`, "above 0"},
		{"CREATE TABLE t (id int PRIMARY KEY, v jsonb)", `{"gama": 9}`, `"gama"`, "gamma"},
		{"CREATE TABLE t (id int PRIMARY KEY, v jsonb)", `[]`, "JSON object", "alpha"},
	} {
		s.Direct.Exec("BEGIN; " + c.setup + "; SAVEPOINT before")
		refusal := s.Direct.Refusal("SELECT sindi.create_index('t', 'v', $1)", c.options)
		harness.WantMention(t, refusal.Message, c.cause)
		harness.WantMention(t, refusal.Hint, c.remedy)
		s.Direct.Exec("ROLLBACK TO before")
		harness.WantEqual(t, "indexes and published tables", s.Direct.Value(indexCount), "0|0")
		s.Direct.Exec("ROLLBACK")
	}
}

func TestCreateAndDropAreTransactional(t *testing.T) {
	s := harness.NewSite(t)
	s.Direct.Exec("CREATE TABLE t (id int PRIMARY KEY, a jsonb, b sparsevec)")
	for _, step := range [][2]string{
		{"BEGIN; SELECT sindi.create_index('t', 'a'); ROLLBACK", "0|0"},
		{"SELECT sindi.create_index('t', 'a'), sindi.create_index('t', 'a'), sindi.create_index('t', 'b')", "2|1"},
		{"BEGIN; SELECT sindi.drop_index('t', 'a'); ROLLBACK", "2|1"},
		{"SELECT sindi.drop_index('t', 'a')", "1|1"},
		{"SELECT sindi.drop_index('t', 'b')", "0|0"},
	} {
		s.Direct.Exec(step[0])
		harness.WantEqual(t, step[0], s.Direct.Value(indexCount), step[1])
	}
	harness.WantMention(t, s.Direct.Refusal("SELECT sindi.drop_index('t', 'a')").Message, "has no index")
	harness.WantMention(t, s.Direct.Refusal(`SELECT sindi.create_index('t', 'a'), sindi.create_index('t', 'a', '{"beta": 1}')`).Hint, "drop_index")
}

// Most tests run on a copy of a template database, which must not differ from a database in which install has run.
func TestCopyOfTheTemplateIsLikeAFreshInstall(t *testing.T) {
	dump := func(s *harness.Site) []string {
		text, err := exec.Command(s.PG.Bin("pg_dump"), s.PG.URL("postgres", s.Database)).Output()
		harness.Must(t, err)
		// The key of \restrict is random.
		text = regexp.MustCompile(`(?m)^\\(un)?restrict .*`).ReplaceAll(text, nil)
		// The lines are sorted because the two databases got their grants in different orders.
		return slices.Sorted(strings.SplitSeq(strings.ReplaceAll(string(text), s.Database+"_", "site_"), "\n"))
	}
	copied, fresh := dump(harness.NewSite(t)), dump(harness.EmptySite(t, harness.Cluster).Install())
	harness.WantMention(t, strings.Join(fresh, "\n"), "ALTER PUBLICATION pgsindi OWNER TO site_owner", "TO site_replicator")
	harness.WantEqual(t, "the difference between the dumps", harness.Difference(copied, fresh), "")
}
