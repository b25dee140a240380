package test

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// recovers checks that a search is right at once, and that the index then answers it again.
func (c *searcher) recovers(sql string) {
	c.t.Helper()
	c.agrees(sql, simple)
	c.awaitReady(c.number("SELECT count(*) FROM sindi.indexed_columns"))
	c.finds(sql, simple)
}

func searchOf(table, column string) string {
	return fmt.Sprintf(`SELECT * FROM %s ORDER BY sparse_ip(%s, '{"w": 1}'), id LIMIT 3`, table, column)
}

func TestSchemaChanges(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).serve("--build-wait", "0")
	c, table, column := s.searcher(), "docs", "embedding"
	for i, step := range []struct{ change, table, column string }{
		// Postgres streams nothing of these.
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
		s.direct.exec(step.change)
		c.recovers(searchOf(table, column))
		s.direct.exec(fmt.Sprintf(`UPDATE %s SET %s = '{"w": %d}' WHERE id = -10 - %d`, table, column, 1000+i, i))
		c.recovers(searchOf(table, column))
	}
}

func TestStatusNamesWhatAMigrationBroke(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).serve()
	c := s.searcher()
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
		s.direct.exec(step[0])
		s.direct.exec("INSERT INTO docs (id, embedding) SELECT max(id) + 1, jsonb_build_object('w', max(id)) FROM docs")
		if !strings.Contains(step[0], "text") {
			c.relays(topOfW)
		}
		c.awaitFailed(step[1])
		s.direct.exec(step[2])
		c.recovers(topOfW)
	}
}

func TestDroppedColumnShowsUntilItsTableIsUnpublished(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).serve()
	c := s.searcher()
	s.direct.exec("ALTER TABLE docs DROP embedding; CREATE TABLE other (id int PRIMARY KEY, v jsonb); SELECT sindi.create_index('other', 'v')")
	const remedy = "SELECT sindi.drop_index('docs', 'embedding')"
	c.awaitFailed(remedy)
	s.direct.exec(remedy + "; ALTER TABLE docs DROP CONSTRAINT docs_pkey; DELETE FROM docs")
	c.awaitReady(1)
}

// Postgres runs a statement by the latest catalog, while the transaction's snapshot shows the old one.
func TestMigrationBehindASnapshot(t *testing.T) {
	for name, change := range map[string]string{
		"rename":  "ALTER TABLE docs RENAME embedding TO old; ALTER TABLE docs RENAME other TO embedding",
		"inherit": "ALTER TABLE outside INHERIT docs",
		"attach":  "ALTER TABLE docs ATTACH PARTITION outside FOR VALUES FROM (1000) TO (2000)",
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			if name == "attach" {
				s.partitioned()
			} else {
				s.docs(corpus.JSONB, 300)
			}
			s.direct.exec(`ALTER TABLE docs ADD other jsonb; UPDATE docs SET other = jsonb_build_object('w', id);
				CREATE TABLE outside (LIKE docs); INSERT INTO outside (id, embedding) VALUES (1000, '{"w": 9999}')`)
			c := s.linked().serve().searcher()
			c.finds(topOfW, simple)
			c.both("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
			// The proxy's next look at the catalog is held up, so it does not see the change.
			reached, release := s.link.stopAt("stmtcache")
			defer release()
			<-reached
			s.direct.exec(change)
			c.relays(topOfW, simple)
		})
	}
}

// partitioned makes and indexes a table docs with two levels of partitions, one of which has its columns in another order.
func (s *site) partitioned() *site {
	s.direct.exec(`CREATE TABLE docs (id int PRIMARY KEY, tenant_id int, embedding jsonb) PARTITION BY RANGE (id);
		CREATE TABLE low (embedding jsonb, tenant_id int, id int NOT NULL);
		ALTER TABLE docs ATTACH PARTITION low FOR VALUES FROM (0) TO (200);
		CREATE TABLE high PARTITION OF docs FOR VALUES FROM (200) TO (1000) PARTITION BY HASH (id);
		CREATE TABLE high0 PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 0);
		CREATE TABLE high1 PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 1);
		INSERT INTO docs SELECT n, n % 20, jsonb_build_object('w', n % 211) FROM generate_series(1, 600) n;
		SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["tenant_id"]}')`)
	return s
}

func TestPartitions(t *testing.T) {
	s := newSite(t).partitioned().serve("--build-wait", "0")
	c := s.searcher()
	for _, write := range []string{
		`UPDATE low SET embedding = '{"w": 500}' WHERE id = 3`, "UPDATE docs SET id = 903 WHERE id = 3", "DELETE FROM high WHERE id = 421",
	} {
		s.direct.exec(write)
		c.finds(topOfW)
		c.finds(`SELECT id FROM docs WHERE tenant_id = 3 AND id > 100 ORDER BY sparse_ip(embedding, '{"w": 1}'), id LIMIT 5`)
	}
	c.relays(strings.Replace(topOfW, "FROM", "FROM ONLY", 1))
	c.exec(`BEGIN; UPDATE low SET embedding = '{"w": 9999}' WHERE id = 4`)
	c.wantAnswers("after a write", 0, func() { wantEqual(t, "the transaction's own row in a partition", c.number(bestOfW), 4) })
	c.exec("ROLLBACK")
	c.both("BEGIN ISOLATION LEVEL REPEATABLE READ")
	c.finds(topOfW)
	c.both("COMMIT")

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
		s.direct.exec(change)
		c.recovers(topOfW)
		wantEqual(t, "rows after "+change, int(*c.status()[0].Rows), s.direct.number("SELECT count(*) FROM docs"))
	}
}

func TestGeneratedColumn(t *testing.T) {
	s := newSite(t)
	s.direct.exec(`CREATE TABLE docs (id int PRIMARY KEY, n int, embedding jsonb GENERATED ALWAYS AS (jsonb_set('{}', '{w}', n::text::jsonb)) STORED)`)
	const create = "SELECT sindi.create_index('docs', 'embedding')"
	s.direct.exec("INSERT INTO docs SELECT n, n FROM generate_series(1, 99) n")
	if s.direct.number("SHOW server_version_num") < 180000 {
		wantMention(t, s.direct.refusal(create).Message, "generated", "version 18")
		return
	}
	s.direct.exec("ALTER PUBLICATION pgsindi SET (publish_generated_columns = none); " + create)
	c := s.serve().searcher()
	for _, change := range []string{
		"UPDATE docs SET n = 500 WHERE id = 5", "ALTER TABLE docs REPLICA IDENTITY FULL; UPDATE docs SET n = 600 WHERE id = 6",
		`ALTER TABLE docs ALTER embedding SET EXPRESSION AS (jsonb_set('{}', '{w}', (-n)::text::jsonb))`,
	} {
		s.direct.exec(change)
		c.recovers(topOfW)
	}
	s.direct.exec("CREATE TABLE virtual (id int PRIMARY KEY, a jsonb, b jsonb GENERATED ALWAYS AS (a) VIRTUAL)")
	wantMention(t, s.direct.refusal("SELECT sindi.create_index('virtual', 'b')").Message, "generated", "STORED")
}

func TestDumpAndRestore(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300)
	s.direct.exec(promote + `7; ALTER TABLE docs DROP tags;
		CREATE TABLE renamed (id int PRIMARY KEY, a jsonb); INSERT INTO renamed SELECT id, embedding FROM docs;
		SELECT sindi.create_index('renamed', 'a'); ALTER TABLE renamed RENAME a TO b;
		CREATE TABLE lost (id int PRIMARY KEY, n int, a jsonb); SELECT sindi.create_index('lost', 'a');
		ALTER TABLE lost DROP n; ALTER TABLE lost RENAME a TO b`)
	c, url := s.serve().searcher(), s.pg.URL("postgres", s.database)
	dump, err := exec.Command(s.pg.Bin("pg_dump"), "--clean", url).Output()
	if err != nil {
		t.Fatal(err)
	}
	s.direct.exec(promote + "8")
	psql := exec.Command(s.pg.Bin("psql"), "-X", "-v", "ON_ERROR_STOP=1", url)
	psql.Stdin = strings.NewReader(string(dump))
	if output, err := psql.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	c.awaitFailed("renamed before a dump")
	s.direct.exec("SELECT sindi.create_index('lost', 'b')")
	c.awaitReady(3)
	s.direct.exec(promote + "9")
	c.finds(topOfW)
	c.finds(searchOf("renamed", "b"))
}

func TestLoadGivesWayToAMigration(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).linked()
	reached, release := s.link.stopAt("TO STDOUT")
	defer release()
	s.serve()
	<-reached
	// The load holds its lock until the link lets go.
	altered := s.direct.begin("ALTER TABLE docs ADD more int")
	s.proxy.await("gave way")
	release()
	if _, err := altered(); err != nil {
		t.Fatal(err)
	}
	s.searcher().finds(topOfW)
}

// The exported snapshot would see the rewritten table as empty.
func TestRewriteAsALoadBegins(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).linked()
	reached, release := s.link.stopAt("LOCK TABLE")
	s.serve()
	<-reached
	s.direct.exec("ALTER TABLE docs ADD noise float8 DEFAULT random()")
	release()
	c := s.searcher()
	c.finds(top, `{"1": 1}`)
	wantEqual(t, "rows", *c.status()[0].Rows, 294)
}
