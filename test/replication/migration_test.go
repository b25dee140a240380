package replication

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func searchOf(table, column string) string {
	return fmt.Sprintf(`SELECT * FROM %s ORDER BY sparse_ip(%s, '{"w": 1}'), id LIMIT 3`, table, column)
}

func TestSchemaChanges(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve("--build-wait", "0")
	c, table, column := s.Searcher(), "docs", "embedding"
	for i, step := range []struct{ change, table, column string }{
		// The replication stream carries no message for these changes.
		{change: "ALTER TABLE docs ALTER embedding TYPE jsonb USING jsonb_build_object('w', id)"},
		{change: "ALTER TABLE docs ALTER id TYPE int USING -id"},
		{change: `ALTER PUBLICATION pgsindi DROP TABLE docs; UPDATE docs SET embedding = '{"w": 999}' WHERE id = -5; ALTER PUBLICATION pgsindi ADD TABLE docs`},
		{change: `ALTER PUBLICATION pgsindi SET (publish = insert); DELETE FROM docs WHERE id = -5;
			ALTER PUBLICATION pgsindi SET (publish = 'insert, update, delete, truncate')`},

		{change: "ALTER TABLE docs DROP tags, ADD more int DEFAULT 4, ADD other jsonb, ADD rights aclitem[] DEFAULT '{=r/postgres}'"},
		{change: "ALTER TABLE docs ADD noise float8 DEFAULT random()"},
		{change: "CLUSTER docs USING docs_pkey"},
		{change: "REINDEX TABLE CONCURRENTLY docs"},
		{change: "ALTER TABLE docs RENAME embedding TO v; ALTER TABLE docs RENAME other TO embedding", column: "v"},
		{change: "ALTER TABLE docs RENAME TO papers", table: "papers"},
		{change: "CREATE SCHEMA archive; GRANT USAGE ON SCHEMA archive TO PUBLIC; ALTER TABLE papers SET SCHEMA archive", table: "archive.papers"},
		{change: "ALTER TABLE archive.papers DROP CONSTRAINT docs_pkey, ADD PRIMARY KEY (tenant_id, title)"},
		{change: "ALTER TABLE archive.papers REPLICA IDENTITY FULL"},
		{change: "CREATE UNIQUE INDEX by_id ON archive.papers (id); ALTER TABLE archive.papers REPLICA IDENTITY USING INDEX by_id"},
		{change: `CREATE TABLE docs AS TABLE archive.papers; DROP TABLE archive.papers; ALTER TABLE docs ADD PRIMARY KEY (id);
			SELECT sindi.create_index('docs', 'v')`, table: "docs"},
		{change: "CREATE TABLE old AS TABLE docs; DROP TABLE docs; ALTER TABLE old RENAME TO docs; ALTER TABLE docs ADD PRIMARY KEY (id); " +
			"SELECT sindi.create_index('docs', 'v')"},
	} {
		if step.table != "" {
			table = step.table
		}
		if step.column != "" {
			column = step.column
		}
		s.Direct.Exec(step.change)
		c.Recovers(searchOf(table, column))
		s.Direct.Exec(fmt.Sprintf(`UPDATE %s SET %s = '{"w": %d}' WHERE id = -10 - %d`, table, column, 1000+i, i))
		c.Recovers(searchOf(table, column))
	}
}

func TestStatusNamesWhatAMigrationBroke(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve()
	c := s.Searcher()
	const again = "SELECT sindi.create_index('docs', 'embedding')"
	for _, step := range [][3]string{
		{"ALTER TABLE docs DROP CONSTRAINT docs_pkey", "no primary key", "ALTER TABLE docs ADD PRIMARY KEY (id)"},
		{"ALTER TABLE docs REPLICA IDENTITY NOTHING", "IDENTITY NOTHING", "ALTER TABLE docs REPLICA IDENTITY DEFAULT"},
		{"ALTER PUBLICATION pgsindi DROP TABLE docs", "not in publication", again},
		{"ALTER PUBLICATION pgsindi SET (publish = insert)", "leaves out changes", "ALTER PUBLICATION pgsindi SET (publish = 'insert, update, delete, truncate')"},
		{"DROP PUBLICATION pgsindi", "pgsindi install", "CREATE PUBLICATION pgsindi; " + again},
		{`CREATE TABLE child () INHERITS (docs); INSERT INTO child (id, embedding) VALUES (0, '{"w": 999}')`, "children", "DROP TABLE child"},
		{"ALTER TABLE docs ALTER embedding TYPE text", "has type text", "ALTER TABLE docs ALTER embedding TYPE jsonb USING embedding::jsonb"},
	} {
		s.Direct.Exec(step[0])
		s.Direct.Exec("INSERT INTO docs (id, embedding) SELECT max(id) + 1, jsonb_build_object('w', max(id)) FROM docs")
		if !strings.Contains(step[0], "text") {
			c.Relays(harness.TopOfW)
		}
		c.AwaitFailed(step[1])
		s.Direct.Exec(step[2])
		c.Recovers(harness.TopOfW)
	}
}

func TestDroppedColumnShowsUntilItsTableIsUnpublished(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve()
	c := s.Searcher()
	s.Direct.Exec("ALTER TABLE docs DROP embedding; CREATE TABLE other (id int PRIMARY KEY, v jsonb); SELECT sindi.create_index('other', 'v')")
	const remedy = "SELECT sindi.drop_index('docs', 'embedding')"
	c.AwaitFailed(remedy)
	s.Direct.Exec(remedy + "; ALTER TABLE docs DROP CONSTRAINT docs_pkey; DELETE FROM docs")
	c.AwaitReady(1)
}

// Postgres runs a statement by the latest catalog, while the transaction's snapshot shows the old one.
func TestMigrationBehindASnapshot(t *testing.T) {
	for name, change := range map[string]string{
		"rename":  "ALTER TABLE docs RENAME embedding TO old; ALTER TABLE docs RENAME other TO embedding",
		"inherit": "ALTER TABLE outside INHERIT docs",
		"attach":  "ALTER TABLE docs ATTACH PARTITION outside FOR VALUES FROM (1000) TO (2000)",
	} {
		t.Run(name, func(t *testing.T) {
			s := harness.NewSite(t)
			if name == "attach" {
				s.Partitioned()
			} else {
				s.Docs(corpus.JSONB, 300)
			}
			s.Direct.Exec(`ALTER TABLE docs ADD other jsonb; UPDATE docs SET other = jsonb_build_object('w', id);
				CREATE TABLE outside (LIKE docs); INSERT INTO outside (id, embedding) VALUES (1000, '{"w": 9999}')`)
			c := s.Linked().Serve().Searcher()
			c.Finds(harness.TopOfW, harness.Simple)
			c.Both("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
			// The proxy's next look at the catalog is held up, so it does not see the change.
			reached, release := s.Link.StopAt("stmtcache")
			defer release()
			<-reached
			s.Direct.Exec(change)
			c.Relays(harness.TopOfW, harness.Simple)
		})
	}
}

func TestPartitions(t *testing.T) {
	s := harness.NewSite(t).Partitioned().Serve("--build-wait", "0")
	c := s.Searcher()
	for _, write := range []string{
		`UPDATE low SET embedding = '{"w": 500}' WHERE id = 3`, "UPDATE docs SET id = 903 WHERE id = 3", "DELETE FROM high WHERE id = 421",
	} {
		s.Direct.Exec(write)
		c.Finds(harness.TopOfW)
		c.Finds(`SELECT id FROM docs WHERE tenant_id = 3 AND id > 100 ORDER BY sparse_ip(embedding, '{"w": 1}'), id LIMIT 5`)
	}
	c.Relays(strings.Replace(harness.TopOfW, "FROM", "FROM ONLY", 1))
	c.Exec(`BEGIN; UPDATE low SET embedding = '{"w": 9999}' WHERE id = 4`)
	c.WantAnswers("after a write", 0, func() { harness.WantEqual(t, "the transaction's own row in a partition", c.Number(harness.BestOfW), 4) })
	c.Exec("ROLLBACK")
	c.Both("BEGIN ISOLATION LEVEL REPEATABLE READ")
	c.Finds(harness.TopOfW)
	c.Both("COMMIT")

	for _, change := range []string{
		`CREATE TABLE extra (LIKE docs); INSERT INTO extra VALUES (1000, 0, '{"w": 600}'); ALTER TABLE docs ATTACH PARTITION extra FOR VALUES FROM (1000) TO (2000)`,
		"ALTER TABLE docs DETACH PARTITION extra CONCURRENTLY",
		`INSERT INTO extra VALUES (1001, 0, '{"w": 601}'); ALTER TABLE docs ATTACH PARTITION extra FOR VALUES FROM (1000) TO (2000)`,
		`ALTER TABLE docs DETACH PARTITION extra; INSERT INTO extra VALUES (1002, 0, '{"w": 602}');
			ALTER TABLE docs ATTACH PARTITION extra FOR VALUES FROM (1000) TO (2000)`,
		`ALTER TABLE extra SET UNLOGGED; INSERT INTO extra VALUES (1003, 0, '{"w": 603}'); ALTER TABLE extra SET LOGGED`,
		"TRUNCATE extra",
		`CREATE TABLE rest PARTITION OF docs DEFAULT; INSERT INTO docs VALUES (-1, 0, '{"w": 700}')`,
		"DROP TABLE rest",
		`TRUNCATE docs; INSERT INTO docs SELECT n, 0, jsonb_build_object('w', n) FROM generate_series(190, 210) n`,
	} {
		s.Direct.Exec(change)
		c.Recovers(harness.TopOfW)
		harness.WantEqual(t, "rows after "+change, int(*c.Status()[0].Rows), s.Direct.Number("SELECT count(*) FROM docs"))
	}
}

func TestGeneratedColumn(t *testing.T) {
	s := harness.NewSite(t)
	s.Direct.Exec(`CREATE TABLE docs (id int PRIMARY KEY, n int, embedding jsonb GENERATED ALWAYS AS (jsonb_set('{}', '{w}', n::text::jsonb)) STORED)`)
	const create = "SELECT sindi.create_index('docs', 'embedding')"
	s.Direct.Exec("INSERT INTO docs SELECT n, n FROM generate_series(1, 99) n")
	if s.Direct.Number("SHOW server_version_num") < 180000 {
		harness.WantMention(t, s.Direct.Refusal(create).Message, "generated", "version 18")
		return
	}
	s.Direct.Exec("ALTER PUBLICATION pgsindi SET (publish_generated_columns = none); " + create)
	c := s.Serve().Searcher()
	for _, change := range []string{
		"UPDATE docs SET n = 500 WHERE id = 5", "ALTER TABLE docs REPLICA IDENTITY FULL; UPDATE docs SET n = 600 WHERE id = 6",
		`ALTER TABLE docs ALTER embedding SET EXPRESSION AS (jsonb_set('{}', '{w}', (-n)::text::jsonb))`,
	} {
		s.Direct.Exec(change)
		c.Recovers(harness.TopOfW)
	}
	s.Direct.Exec("CREATE TABLE virtual (id int PRIMARY KEY, a jsonb, b jsonb GENERATED ALWAYS AS (a) VIRTUAL)")
	harness.WantMention(t, s.Direct.Refusal("SELECT sindi.create_index('virtual', 'b')").Message, "generated", "STORED")
}

func TestDumpAndRestore(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300)
	s.Direct.Exec(harness.Promote + `7; ALTER TABLE docs DROP tags;
		CREATE TABLE renamed (id int PRIMARY KEY, a jsonb); INSERT INTO renamed SELECT id, embedding FROM docs;
		SELECT sindi.create_index('renamed', 'a'); ALTER TABLE renamed RENAME a TO b;
		CREATE TABLE lost (id int PRIMARY KEY, n int, a jsonb); SELECT sindi.create_index('lost', 'a');
		ALTER TABLE lost DROP n; ALTER TABLE lost RENAME a TO b`)
	c, url := s.Serve().Searcher(), s.PG.URL("postgres", s.Database)
	dump, err := exec.Command(s.PG.Bin("pg_dump"), "--clean", url).Output()
	if err != nil {
		t.Fatal(err)
	}
	s.Direct.Exec(harness.Promote + "8")
	psql := exec.Command(s.PG.Bin("psql"), "-X", "-v", "ON_ERROR_STOP=1", url)
	psql.Stdin = strings.NewReader(string(dump))
	if output, err := psql.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	c.AwaitFailed("renamed before a dump")
	s.Direct.Exec("SELECT sindi.create_index('lost', 'b')")
	c.AwaitReady(3)
	s.Direct.Exec(harness.Promote + "9")
	c.Finds(harness.TopOfW)
	c.Finds(searchOf("renamed", "b"))
}

func TestLoadGivesWayToAMigration(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Linked()
	reached, release := s.Link.StopAt("TO STDOUT")
	defer release()
	s.Serve()
	<-reached
	// The load holds its lock until the link releases the statement.
	altered := s.Direct.Begin("ALTER TABLE docs ADD more int")
	s.Proxy.Await("gave way")
	release()
	if _, err := altered(); err != nil {
		t.Fatal(err)
	}
	s.Searcher().Finds(harness.TopOfW)
}

// The exported snapshot would see the rewritten table as empty.
func TestRewriteAsALoadBegins(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Linked()
	reached, release := s.Link.StopAt("LOCK TABLE")
	s.Serve()
	<-reached
	s.Direct.Exec("ALTER TABLE docs ADD noise float8 DEFAULT random()")
	release()
	c := s.Searcher()
	c.Finds(harness.Top, `{"1": 1}`)
	harness.WantEqual(t, "rows", *c.Status()[0].Rows, 294)
}
