package citus

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// A mockNode is a plain Postgres with as much of Citus's catalog as pgsindi reads. It is a
// coordinator that holds shards itself. Table docs is distributed, and rows has what its shards get.
type mockNode struct{ *harness.Site }

const mockCatalog = `SET allow_system_table_mods = on;
	CREATE TABLE pg_catalog.pg_dist_partition (logicalrelid regclass);
	CREATE TABLE pg_catalog.pg_dist_shard (logicalrelid regclass, shardid int8);
	CREATE TABLE pg_catalog.pg_dist_placement (shardid int8, groupid int, shardstate int DEFAULT 1);
	CREATE TABLE pg_catalog.pg_dist_local_group AS SELECT 0 AS groupid;
	CREATE TABLE pg_catalog.pg_dist_node (nodeid int, groupid int, nodename text, nodeport int, isactive bool, noderole text);
	CREATE TABLE pg_catalog.pg_dist_poolinfo (nodeid int, poolinfo text);
	GRANT ALL ON pg_dist_partition, pg_dist_shard, pg_dist_placement, pg_dist_local_group, pg_dist_node, pg_dist_poolinfo TO PUBLIC;
	CREATE FUNCTION pg_catalog.shard_name(regclass, int8) RETURNS text LANGUAGE sql AS
		$$ SELECT format('%s.%I', relnamespace::regnamespace, relname || '_' || $2) FROM pg_class WHERE oid = $1 $$;
	CREATE FUNCTION pg_catalog.run_command_on_workers(text) RETURNS TABLE (nodename text, nodeport int, success bool, result text)
		LANGUAGE sql AS $$ SELECT '', 0, true, '' WHERE false $$`

func newMockNode(t *testing.T) mockNode {
	t.Parallel()
	return mockNodeOn(t, harness.Cluster)
}

func mockNodeOn(t *testing.T, pg *pgtest.Server) mockNode {
	s := harness.EmptySite(t, pg)
	s.Admin.Exec(mockCatalog)
	s.Install().Direct.Exec(`CREATE TABLE docs (id int8 PRIMARY KEY, tenant_id int, kind varchar(9), v sparsevec(300), j jsonb);
		CREATE TABLE rows (LIKE docs)`)
	vectors, tokens := harness.NewVectors(corpus.Sparsevec, 1), harness.NewVectors(corpus.JSONB, 1)
	for id := range 600 {
		s.Direct.Exec("INSERT INTO rows VALUES ($1::int, $1 % 20, 'k' || $1 % 3, $2, $3)", id, vectors.Next(15), tokens.Next(15))
	}
	return mockNode{s}
}

func (n mockNode) distribute() {
	n.Direct.Exec("CREATE TRIGGER any_trigger BEFORE UPDATE ON docs FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()")
	n.Admin.Exec("INSERT INTO pg_dist_partition VALUES ('docs')")
}

// place gives the node some shards.
func (n mockNode) place(table string, shards ...int) {
	for _, shard := range shards {
		n.Direct.Exec(fmt.Sprintf("CREATE TABLE %[1]s_%[2]d (LIKE %[1]s INCLUDING ALL); INSERT INTO %[1]s_%[2]d TABLE rows; ANALYZE %[1]s_%[2]d", table, shard))
		n.Admin.Exec(fmt.Sprintf("INSERT INTO pg_dist_shard VALUES ('%s', %d); INSERT INTO pg_dist_placement VALUES (%[2]d, 0)", table, shard))
	}
}

// awaitIndexes waits until exactly these columns have an index, and all of those indexes are ready.
func awaitIndexes(s *harness.Session, names ...string) {
	s.T.Helper()
	pgtest.Eventually(s.T, fmt.Sprint("the indexes ", names), func() bool {
		rows, _ := s.Try("SHOW sindi.status") // it fails until a worker's proxy has made its tables
		return slices.EqualFunc(rows, names, func(row, name string) bool {
			return strings.HasPrefix(row, strings.Replace(name, ".", "|", 1)+"|ready|")
		})
	})
}

const published = "SELECT coalesce(string_agg(tablename, ' ' ORDER BY tablename), '') FROM pg_publication_tables WHERE pubname = 'pgsindi'"

func TestProxyFollowsTheShards(t *testing.T) {
	n := newMockNode(t)
	n.Direct.Exec(`INSERT INTO docs TABLE rows; SELECT sindi.create_index('docs', 'v', '{"filter_columns": ["kind"]}')`)
	c := n.Serve().Searcher()
	search := func(table, column string) string {
		return fmt.Sprintf("SELECT id FROM %s ORDER BY %s <#> '{7:1,9:2}/300', id LIMIT 10", table, column)
	}
	c.Finds(search("docs", "v"))
	n.distribute()
	c.Relays(search("docs", "v"))

	n.place("docs", 1, 2)
	awaitIndexes(c.Session, "docs_1.v", "docs_2.v")
	c.Finds(search("docs_1", "v"))

	// One shard leaves and another arrives, after the table and the column have been renamed.
	n.Direct.Exec("ALTER TABLE docs RENAME v TO w; ALTER TABLE docs_1 RENAME v TO w; ALTER TABLE docs_2 RENAME v TO w")
	n.Direct.Exec("ALTER TABLE docs RENAME TO texts; ALTER TABLE docs_1 RENAME TO texts_1; ALTER TABLE docs_2 RENAME TO texts_2")
	n.Admin.Exec("UPDATE pg_dist_placement SET groupid = 5 WHERE shardid = 1")
	n.place("texts", 3)
	awaitIndexes(c.Session, "texts_2.w", "texts_3.w")
	c.Relays(search("texts_1", "w"))
	n.Direct.Exec("UPDATE texts_3 SET w = '{7:99}/300' WHERE id = 5")
	harness.WantEqual(t, "the best row", c.Finds(search("texts_3", "w"))[0], "5")
	harness.WantEqual(t, "what is published", n.Direct.Value(published), "texts texts_2 texts_3")
	output, _ := n.Doctor()
	harness.WantMention(t, output, "shards: 2,", "about 1,2", `renamed`, `SELECT sindi.create_index('public.texts', 'w', '{"filter_columns": ["kind"]}');`)

	n.Direct.Exec("SELECT sindi.rebuild_index('texts', 'w')")
	n.Proxy.Await(`index released.*texts_3.w.*rebuilt`)
	n.Direct.Exec("SELECT sindi.create_index('texts', 'j'); SELECT sindi.drop_index('texts', 'w'); DROP TABLE texts_2")
	awaitIndexes(c.Session, "texts_3.j")

	// Citus puts a new table in the place of one that stops being distributed.
	n.Direct.Exec("DELETE FROM sindi.indexes WHERE relation = 'texts'::regclass")
	n.Admin.Exec("DELETE FROM pg_dist_partition")
	awaitIndexes(c.Session, "texts.j", "texts_3.j")
	n.Admin.Exec("INSERT INTO pg_dist_partition VALUES ('texts')")

	// Where no proxy runs, drop_index removes the shards' indexes itself.
	n.Proxy.Stop(syscall.SIGTERM)
	n.Admin.Until("SELECT count(*) = 0 FROM pg_replication_slots WHERE database = current_database()")
	n.Direct.Exec("SELECT sindi.drop_index('texts', 'j')")
	harness.WantEqual(t, "what is published", n.Direct.Value(published), "")
	harness.WantEqual(t, "what is listed or announced", n.Direct.Value("SELECT id FROM sindi.indexes UNION SELECT id FROM sindi.announcements()"), "")
}

func TestDozensOfShardsShareAStream(t *testing.T) {
	n := newMockNode(t)
	n.distribute()
	n.Direct.Exec("DELETE FROM rows WHERE id > 50; SELECT sindi.create_index('docs', 'j')")
	const shards = 48
	for shard := range shards {
		n.place("docs", shard)
	}
	n.Serve().DialProxy(n.Owner).AwaitReady(shards)
	n.Admin.Until("SELECT count(*) = 1 FROM pg_replication_slots WHERE database = current_database()")
	c := &harness.Searcher{Session: n.DialProxy(n.Owner), Oracle: n.Direct, Watcher: n.DialProxy(n.Owner)}
	for shard := range shards {
		n.Direct.Exec(fmt.Sprintf(`INSERT INTO docs_%d (id, j) VALUES (99, '{"new": 1}')`, shard))
		c.Finds(fmt.Sprintf(`SELECT id FROM docs_%d ORDER BY sparse_ip(j, '{"new": 1}') LIMIT 1`, shard))
	}
}

func TestShardsComeToNoHarm(t *testing.T) {
	n := newMockNode(t)
	n.distribute()
	n.place("docs", 1, 2, 3)
	n.Direct.Exec("ALTER TABLE docs_1 DROP CONSTRAINT docs_1_pkey; SELECT sindi.create_index('docs', 'j')")
	migration := n.DialDirect(n.Owner)
	migration.Exec("BEGIN; LOCK docs_2 IN SHARE MODE")
	c := n.Serve().DialProxy(n.Owner)
	c.AwaitFailed("no primary key")
	n.Proxy.Await("cannot list some shards.*lock timeout")
	harness.WantEqual(t, "what is published", n.Direct.Value(published), "docs docs_3")
	n.Direct.Exec("UPDATE docs_1 SET kind = 'x'; ALTER TABLE docs_1 ADD PRIMARY KEY (id)")
	n.Admin.Until(`SELECT sindi.is_published('pgsindi', 'docs_1'::regclass)`)
	migration.Exec("COMMIT")
	awaitIndexes(c, "docs_1.j", "docs_2.j", "docs_3.j")

	stranger := n.Role("stranger")
	harness.WantMention(t, n.DialDirect(stranger).Refusal("SELECT sindi.follow_shard('docs_1'::regclass)").Message, "may not replicate")
	n.Admin.Exec("GRANT " + n.Owner + " TO " + stranger + "; ALTER TABLE docs OWNER TO " + stranger)
	harness.WantMention(t, n.DialDirect(stranger).Refusal("SELECT sindi.create_index('docs', 'v')").Hint, "OWNER TO "+n.Owner)
	n.Admin.Exec("UPDATE pg_dist_local_group SET groupid = 1")
	harness.WantMention(t, n.Admin.Refusal("SELECT sindi.create_index('docs', 'v')").Hint, "on the coordinator")
}

// These are as Citus 13.2 writes them.
func TestStatementsOfCitus(t *testing.T) {
	n := newMockNode(t)
	n.distribute()
	n.place("docs", 102008)
	n.Direct.Exec(`CREATE TABLE tenants_102010 AS SELECT id, 'name ' || id AS name FROM generate_series(0, 15) id;
		SELECT sindi.create_index('docs', 'v', '{"filter_columns": ["kind", "tenant_id"]}'); SELECT sindi.create_index('docs', 'j')`)
	c := &harness.Searcher{Session: n.Serve().DialProxy(n.Owner), Oracle: n.Direct, Watcher: n.DialProxy(n.Owner)}
	c.Exec("SET sindi.recall = 1")
	c.AwaitReady(2)
	query := harness.NewVectors(corpus.Sparsevec, 2).Next(40)
	for _, score := range []string{
		"public.sparsevec_negative_inner_product(docs.v, '" + query + "'::public.sparsevec)",
		"public.sparse_ip(docs.v, '" + query + "'::public.sparsevec)",
		"(docs.v OPERATOR(public.<#>) '" + query + "'::public.sparsevec)",
		"public.sparse_ip(docs.j, '" + harness.NewVectors(corpus.JSONB, 2).Next(40) + "'::jsonb)",
	} {
		for _, sql := range []string{
			"SELECT id, (OPERATOR(pg_catalog.-) %s) AS score, %s AS worker_column_3 FROM public.docs_102008 docs WHERE true ORDER BY (%s) LIMIT '15'::bigint",
			"SELECT id FROM public.docs_102008 docs WHERE (tenant_id OPERATOR(pg_catalog.=) 3) ORDER BY (%s) OFFSET 5 LIMIT 10",
			"SELECT id FROM public.docs_102008 docs WHERE (((kind)::text OPERATOR(pg_catalog.=) ANY ('{k1,k2}'::text[])) AND " +
				"(%s OPERATOR(pg_catalog.<) '-0.5'::double precision)) ORDER BY (OPERATOR(pg_catalog.-) %s) DESC NULLS LAST, id LIMIT '10'::bigint",
			"SELECT id FROM public.docs_102008 docs WHERE ((tenant_id)::text OPERATOR(pg_catalog.=) '03'::text) ORDER BY (%s) LIMIT '10'::bigint",
			"SELECT docs.id, t.name, %s AS worker_column_3 FROM (public.docs_102008 docs JOIN public.tenants_102010 t ON " +
				"((t.id OPERATOR(pg_catalog.=) docs.tenant_id))) WHERE (t.name OPERATOR(pg_catalog.~~) 'name 1%'::text) ORDER BY (%s) LIMIT '3'::bigint",
			"SELECT id FROM public.docs_102008 docs WHERE true ORDER BY " +
				"('1'::double precision OPERATOR(pg_catalog.-) (%s OPERATOR(pg_catalog.*) '2.5'::double precision)) DESC LIMIT '5'::bigint",
			"SELECT id FROM (SELECT docs.id FROM public.docs_102008 docs WHERE (docs.tenant_id OPERATOR(pg_catalog.=) 1) ORDER BY (%s) LIMIT 5) b ORDER BY id",
		} {
			c.Finds(strings.ReplaceAll(sql, "%s", score))
		}
		column := regexp.MustCompile(`docs\.[vj]`)
		for _, from := range []string{
			"(public.docs_102008 docs LEFT JOIN public.tenants_102010 t ON ((t.id OPERATOR(pg_catalog.=) docs.tenant_id))) WHERE (t.name IS NULL)",
			"public.docs_102008 docs WHERE (EXISTS (SELECT FROM public.tenants_102010 t WHERE (t.id OPERATOR(pg_catalog.=) docs.tenant_id)))",
		} {
			c.Finds(fmt.Sprintf(`SELECT worker_column_1 AS id, %[1]s AS worker_column_2,
				(SELECT t.name FROM public.tenants_102010 t WHERE (t.id OPERATOR(pg_catalog.=) worker_subquery.worker_column_3)) AS name
				FROM (SELECT docs.id AS worker_column_1, %[2]s AS worker_column_2, docs.tenant_id AS worker_column_3 FROM %[3]s) worker_subquery
				ORDER BY (%[1]s), worker_column_1 LIMIT '7'::bigint`, column.ReplaceAllString(score, "worker_column_2"), column.FindString(score), from))
		}
	}
	const plain = "SELECT id FROM public.docs_102008 docs WHERE %s ORDER BY (v OPERATOR(public.<#>) '%s'::public.sparsevec) LIMIT '3'::bigint"
	for _, filter := range []string{"true", "((kind)::text OPERATOR(pg_catalog.=) 'k1'::text)"} {
		if read := c.Reads("docs_102008", fmt.Sprintf(plain, filter, query)); read > 6 {
			t.Errorf("WHERE %s: Postgres read %d rows for 3", filter, read)
		}
	}
}
