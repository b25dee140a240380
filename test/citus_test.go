//go:build citus

package test

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

const docsColumns = "(id int8, tenant_id int, kind varchar(9), v sparsevec(300), j jsonb, PRIMARY KEY (tenant_id, id))"

// fill gives a table with docsColumns its rows. Every fiftieth has no vector.
func (c *citus) fill(table string) {
	vectors, tokens := newVectors(corpus.Sparsevec, 1), newVectors(corpus.JSONB, 1)
	var v, j []string
	for range 2000 {
		v, j = append(v, vectors.next(15)), append(j, tokens.next(15))
	}
	c.direct.exec("INSERT INTO "+table+` SELECT n, n % 20, 'k' || n % 3, CASE WHEN n % 50 > 0 THEN v::sparsevec END, j::jsonb
		FROM unnest($1::text[], $2::text[]) WITH ORDINALITY AS e (v, j, n)`, v, j)
	c.direct.exec("ANALYZE " + table)
}

// servedCitus returns a cluster whose proxies search exactly, and have the four shards of docs.v ready.
func servedCitus(t *testing.T) *citus {
	t.Parallel()
	return newCitus(t, nil).serveDocs()
}

func (c *citus) serveDocs() *citus {
	c.install().direct.exec("CREATE TABLE docs " + docsColumns + "; SELECT create_distributed_table('docs', 'tenant_id')")
	c.fill("docs")
	c.direct.exec("SELECT sindi.create_index('docs', 'v')")
	c.route(c.workers, "--recall", "1")
	c.awaitShards("docs.v")
	return c
}

func plainSearch(table, column string) string {
	return fmt.Sprintf("SELECT id FROM %s ORDER BY sparse_ip(%s, '%s'), id LIMIT 10", table, column, newVectors(corpus.Sparsevec, 2).next(40))
}

func TestCitusSearches(t *testing.T) {
	c := servedCitus(t)
	c.direct.exec(`SELECT sindi.create_index('docs', 'j', '{"filter_columns": ["kind", "tenant_id"]}')`)
	c.direct.exec(`CREATE TABLE tenants AS SELECT id, 'name ' || id AS name FROM generate_series(0, 15) id;
		ALTER TABLE tenants ADD PRIMARY KEY (id); SELECT create_reference_table('tenants')`)
	c.direct.exec(`CREATE TABLE notes AS SELECT tenant_id, id, 'note ' || id AS note FROM docs WHERE id % 3 = 0;
		SELECT create_distributed_table('notes', 'tenant_id')`)
	c.awaitShards("docs.j", "docs.v")
	s := c.searcher()
	for score, kind := range map[string]corpus.Type{
		"sparse_ip(v, $1)": corpus.Sparsevec, "(v <#> $1)": corpus.Sparsevec, "sparse_ip(j, $1)": corpus.JSONB,
	} {
		queries := newVectors(kind, 3)
		for sql, shards := range map[string]int{
			"SELECT id, -% AS score FROM docs ORDER BY %, id LIMIT 10":                                                                        4,
			"SELECT * FROM docs ORDER BY % LIMIT 3 OFFSET 2":                                                                                  4,
			"SELECT id, -% AS score FROM docs WHERE v IS NOT NULL ORDER BY score DESC LIMIT 5":                                                4,
			"SELECT id FROM docs WHERE kind = 'k1' AND id > 100 ORDER BY %, id LIMIT 10":                                                      4,
			"SELECT id FROM docs WHERE id IN (50, 51, 52) ORDER BY %, id LIMIT 10":                                                            4,
			"SELECT id FROM docs WHERE tenant_id = 7 ORDER BY %, id LIMIT 10":                                                                 1,
			"SELECT d.id, name FROM docs d JOIN tenants t ON t.id = tenant_id WHERE name LIKE '_ame 1_' ORDER BY %, d.id LIMIT 7":             4,
			"SELECT d.id, name FROM docs d LEFT JOIN tenants t ON t.id = tenant_id ORDER BY %, d.id LIMIT 7":                                  4,
			"SELECT id, note FROM docs JOIN notes USING (tenant_id, id) ORDER BY %, id LIMIT 7":                                               4,
			"SELECT id FROM docs d WHERE EXISTS (SELECT FROM notes n WHERE n.tenant_id = d.tenant_id AND n.id = d.id) ORDER BY %, id LIMIT 7": 4,
			"SELECT id, (SELECT name FROM tenants t WHERE t.id = d.tenant_id) FROM docs d ORDER BY %, id LIMIT 7":                             4,
			"SELECT id FROM docs WHERE kind = (SELECT max(kind) FROM docs) ORDER BY %, id LIMIT 7":                                            4,
			"WITH best AS (SELECT id FROM docs ORDER BY %, id LIMIT 10) SELECT sum(id) FROM best":                                             4,
		} {
			for range 7 { // a prepared statement's plan changes at its sixth run
				s.findsOn(shards, strings.ReplaceAll(sql, "%", score), queries.next(40))
			}
		}
		for tenant := range 8 {
			s.findsOn(1, "SELECT id FROM docs WHERE tenant_id = $2 ORDER BY "+score+", id LIMIT $3", queries.next(40), tenant, 5)
		}
	}
	s.findsOn(4, "SELECT id FROM docs ORDER BY inner_product(v, $1) DESC NULLS LAST, id LIMIT 10", one(corpus.Sparsevec, 7, 1))

	s.exec("BEGIN; SET LOCAL sindi.fallback = error")
	wantMention(t, s.refusal("SELECT id FROM docs ORDER BY sparse_ip(v, '{7:1}/300') DESC LIMIT 10").Message, "cannot answer")
	s.exec("ROLLBACK")
}

func TestCitusSearchSeesEachCommit(t *testing.T) {
	t.Parallel()
	c := newCitus(t, map[string]string{"citus.enable_change_data_capture": "on"})
	if c.restrictsPlugins() {
		c.admin.exec(c.workers[0].pluginFix("change data capture")) // Citus passes it on to the workers
	}
	c.serveDocs()
	s, onWorker := c.searcher(), c.workers[1].dialDirect(c.owner)
	const best = "SELECT id FROM docs ORDER BY v <#> '{8:1}/300', id LIMIT 20"
	for round := 1; round <= 30; round++ {
		writer := []*session{s.session, c.direct, onWorker}[round%3]
		writer.exec("INSERT INTO docs (id, tenant_id, v) SELECT 10000 * $1 + n, n, $2 FROM generate_series(0, 19) n", round, one(corpus.Sparsevec, 7, float32(10*round)))
		wantEqual(t, "the best row", s.findsOn(4, best)[0], fmt.Sprint(10000*round))
	}
	s.exec("BEGIN; UPDATE docs SET v = '{8:999}/300' WHERE id <= 20")
	wantEqual(t, "the best row in the transaction", s.rows(best)[0], "1")
	s.exec("ROLLBACK")
	s.exec("DELETE FROM docs WHERE id > 20000")
	s.findsOn(4, best)
	s.exec("TRUNCATE docs")
	c.fill("docs")
	s.agrees(best)
	c.awaitShards("docs.v")
	s.findsOn(4, best)
}

// Citus's decoder keeps the name pgoutput after the setting is off again, and a slot from before would load it too.
func TestCitusDecoderIsNotTakenForPgoutput(t *testing.T) {
	c := servedCitus(t)
	worker, flags := c.workers[0], []string{"--recall", "1", "--data-dir", t.TempDir()}
	c.route(c.workers[:1], flags...)
	worker.proxy.await("checkpoint written")
	worker.proxy.stop(syscall.SIGTERM)
	worker.configure("citus.enable_change_data_capture", "on")
	worker.configure("citus.enable_change_data_capture", "off")
	c.route(c.workers[:1], flags...)
	if c.restrictsPlugins() {
		fix := worker.pluginFix("change data capture")
		c.watcher(worker).awaitFailed(fix)
		worker.admin.exec(fix)
	}
	c.awaitShards("docs.v")
	c.direct.exec("UPDATE docs SET v = '{8:999}/300' WHERE id <= 20")
	wantEqual(t, "the best row", c.searcher().findsOn(4, "SELECT id FROM docs ORDER BY v <#> '{8:1}/300', id LIMIT 20")[0], "1")
}

// whileSearching has searches and writes go on during some work, and holds each search to a result.
func (c *citus) whileSearching(sql string, work func()) {
	s := c.dialDirect(c.owner)
	want := c.workers[0].direct.value(sql)
	var done atomic.Bool
	var searching errgroup.Group
	searching.Go(func() error {
		for round := 0; !done.Load(); round++ {
			if rows, err := s.try(sql); err != nil || strings.Join(rows, "\n") != want {
				return fmt.Errorf("got %v, %w; want %q", rows, err, want)
			}
			if _, err := s.try("UPDATE docs SET v = v WHERE tenant_id = $1 AND id = $1 + 20", round%20); err != nil {
				return err
			}
		}
		return nil
	})
	defer func() {
		done.Store(true)
		must(c.t, searching.Wait())
	}()
	work()
}

func TestCitusMovesShards(t *testing.T) {
	c := servedCitus(t)
	if c.restrictsPlugins() {
		c.admin.exec("ALTER ROLE postgres SET output_plugin_libraries = pgoutput, citus") // Citus splits a shard with a plugin of its own
	}
	s, search := c.searcher(), plainSearch("docs", "v")
	const first = "(SELECT shardid, nodeid, shardminvalue::int + 1000 AS point FROM pg_dist_shard JOIN pg_dist_placement USING (shardid) " +
		"JOIN pg_dist_node USING (groupid) WHERE logicalrelid = 'docs'::regclass ORDER BY shardid LIMIT 1) s"
	shards := 4
	change := func(sql string, args ...any) {
		t.Helper()
		c.whileSearching(search, func() {
			c.admin.exec(sql, args...)
			c.awaitShards("docs.v")
		})
		s.findsOn(shards, search)
	}
	both := c.nodeID(c.workers[0]) + c.nodeID(c.workers[1])
	for _, mode := range []string{"force_logical", "block_writes"} {
		change("SELECT citus_move_shard_placement(shardid, nodeid, $1 - nodeid, $2) FROM "+first, both, mode)
		c.admin.exec("CALL citus_cleanup_orphaned_resources()")
		shards++
		change("SELECT citus_split_shard_by_split_points(shardid, ARRAY[point::text], ARRAY[nodeid, $1 - nodeid], $2) FROM "+first, both, mode)
	}

	c.route([]*site{c.addWorker()}, "--recall", "1")
	change("SELECT rebalance_table_shards('docs', rebalance_strategy := 'by_shard_count')")
	wantEqual(t, "the new worker's indexes", len(c.watcher(c.workers[2]).status()), 2)
	change("SELECT citus_drain_node($1, $2)", hostAndPort(c.workers[1].pg.Addr())...)

	c.direct.exec("SELECT alter_distributed_table('docs', shard_count := 3)")
	c.awaitShards("docs.v")
	s.findsOn(3, search)
	c.direct.exec("SELECT sindi.drop_index('docs', 'v')")
	c.awaitShards()
}

func TestCitusKindsOfTable(t *testing.T) {
	t.Parallel()
	c := newCitus(t, nil)
	c.install()
	c.route(c.workers, "--recall", "1")
	s := c.searcher()
	for _, table := range []struct {
		name, migration string
		shards          int
	}{
		{"early", "SELECT sindi.create_index('early', 'v'); COMMIT; SELECT create_distributed_table('early', 'tenant_id')", 4},
		{"at_once", "SELECT create_distributed_table('at_once', 'tenant_id'); SELECT sindi.create_index('at_once', 'v')", 4},
		{"before", "SELECT sindi.create_index('before', 'v'); SELECT create_distributed_table('before', 'tenant_id')", 4},
		{"single", "SELECT create_distributed_table('single', NULL); SELECT sindi.create_index('single', 'v')", 1},
	} {
		c.direct.exec("CREATE TABLE " + table.name + docsColumns)
		c.fill(table.name)
		c.direct.exec("BEGIN; " + table.migration + "; COMMIT")
		c.awaitShards(table.name + ".v")
		s.findsOn(table.shards, plainSearch(table.name, "v"))
		c.direct.exec("DROP TABLE " + table.name)
	}

	c.direct.exec("CREATE TABLE parts " + docsColumns + ` PARTITION BY RANGE (id);
		CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (900); CREATE TABLE high PARTITION OF parts FOR VALUES FROM (900) TO (9000);
		SELECT create_distributed_table('parts', 'tenant_id'); SELECT sindi.create_index('parts', 'v')`)
	c.fill("parts")
	c.route([]*site{c.addWorker()}, "--recall", "1")
	c.admin.exec("SELECT rebalance_table_shards('parts', rebalance_strategy := 'by_shard_count')")
	c.awaitShards("parts.v")
	s.findsOn(4, plainSearch("parts", "v"))

	const odd, oddColumn = `"Its ""own"""."It's \ a name that leaves no room for the number of a shard é"`, `"v's \ é"`
	c.direct.exec(`CREATE SCHEMA "Its ""own"""; GRANT USAGE ON SCHEMA "Its ""own""" TO PUBLIC`)
	c.direct.exec("CREATE TABLE " + odd + docsColumns + "; ALTER TABLE " + odd + " RENAME v TO " + oddColumn)
	c.fill(odd)
	c.direct.exec("SET citus.multi_shard_modify_mode = sequential") // or Citus deadlocks on the names of the shards' array types
	c.direct.exec("SELECT create_distributed_table($1::text::regclass, 'tenant_id'), sindi.create_index($1::text::regclass, $2), sindi.drop_index('parts', 'v')",
		odd, strings.Trim(oddColumn, `"`))
	pgtest.Eventually(t, "the shards with odd names", func() bool {
		before := c.answered()
		s.agrees(plainSearch(odd, oddColumn))
		return c.answered() == before+4
	})
}

func TestCitusAsInTheManual(t *testing.T) {
	t.Parallel()
	c := newCitus(t, map[string]string{"citus.propagate_set_commands": "none"})
	c.install().direct.exec(`CREATE TABLE docs (id bigint PRIMARY KEY, tenant_id int, title text, embedding sparsevec(300));
		INSERT INTO docs SELECT n, n % 5, n, format('{8:%s}/300', n)::sparsevec FROM generate_series(1, 200) n`)
	blocks := sqlBlocks.FindAllStringSubmatch(pages(t)["../docs/scaling.md"], -1)
	own := strings.NewReplacer("replicator", c.replicator, "$1", "'{8:1}/300'", "$2", "3")
	c.direct.exec(own.Replace(blocks[0][1]))
	for sql := range strings.Lines(blocks[1][1]) {
		c.admin.exec(sql)
	}
	c.sslmode = "disable"
	c.route(c.workers)
	c.awaitShards("docs.embedding")
	s, before := c.dialDirect(c.owner), c.answered()
	for sql := range strings.Lines(own.Replace(blocks[2][1])) {
		if rows := s.rows(sql); isSearch.MatchString(sql) {
			wantEqual(t, "the best row", rows[0], "198|198")
		}
	}
	wantEqual(t, "answers by the shards' indexes", c.answered()-before, 4)
	c.direct.exec("SELECT sindi.rebuild_index('docs', 'embedding')")
	for _, worker := range c.workers {
		worker.proxy.await("been rebuilt")
	}
	output, _ := c.doctor()
	wantEqual(t, "mentions of Citus's settings: "+output, strings.Count(output, "citus."), 0)
	c.direct.exec("SELECT sindi.drop_index('docs', 'embedding')")
	c.direct.exec(blocks[3][1])
	c.direct.exec("ALTER TABLE docs DROP CONSTRAINT docs_pkey; UPDATE docs SET title = ''")
}

func TestCitusTablesOfTheCoordinator(t *testing.T) {
	c := servedCitus(t)
	c.direct.exec("CREATE TABLE plain " + docsColumns + `; SELECT sindi.create_index('plain', 'v');
		CREATE TABLE tenants AS SELECT generate_series(0, 19) AS id; ALTER TABLE tenants ADD PRIMARY KEY (id)`)
	c.fill("plain")
	c.direct.exec("SELECT create_reference_table('tenants')")
	s := &searcher{c.serve().dialProxy(c.owner), c.direct, c.dialProxy(c.owner)}
	s.exec("SET sindi.recall = 1")
	c.direct.exec("ALTER TABLE plain ADD CONSTRAINT known FOREIGN KEY (tenant_id) REFERENCES tenants")
	s.agrees(plainSearch("plain", "v"))
	output, _ := c.doctor()
	wantMention(t, output, "plain.v: no index answers")

	c.direct.exec("ALTER TABLE plain DROP CONSTRAINT known")
	c.direct.exec("SELECT undistribute_table('docs')")
	s.awaitIndexes("docs.v", "plain.v")
	s.finds(plainSearch("plain", "v"))
	s.finds(plainSearch("docs", "v"))
}

func TestCitusWithPasswords(t *testing.T) {
	c := servedCitus(t)
	c.admin.exec("CREATE ROLE by_scram LOGIN PASSWORD 'secret'; GRANT SELECT ON docs TO by_scram")
	c.admin.exec("INSERT INTO pg_dist_authinfo VALUES (0, 'by_scram', 'password=secret')")
	s := c.searcher()
	s.session = dial(t, strings.Replace(c.pg.URL("by_scram", c.database), "@", ":secret@", 1))
	s.findsOn(4, plainSearch("docs", "v"))
}

// The role comes from the script of the compose file, and reaches a worker that joins later.
func TestCitusListsShardsAsARoleWithoutRights(t *testing.T) {
	t.Parallel()
	c := newCitus(t, nil)
	c.install().direct.exec(logCallers)
	script := exec.Command(c.pg.Bin("psql"), "-X", "--set=ON_ERROR_STOP=1", "--file=../docker/citus/lister.sql", c.pg.URL("postgres", c.database))
	script.Env = append(os.Environ(), "SHARD_LISTER_PASSWORD=secret")
	output, err := script.CombinedOutput()
	wantEqual(t, string(output), err, nil)
	c.addWorker()
	c.direct.exec("CREATE TABLE docs " + docsColumns + "; SELECT create_distributed_table('docs', 'tenant_id'); SELECT sindi.create_index('docs', 'v')")
	c.fill("docs")
	for _, worker := range c.workers {
		worker.env = []string{"PGSINDI_SHARD_PASSWORD=secret"}
	}
	c.route(c.workers, "--recall", "1", "--shard-user", "shard_lister")
	c.awaitShards("docs.v")
	c.searcher().findsOn(4, plainSearch("docs", "v"))

	report, err := pgsindi(c.workers[0].env, "doctor", "--upstream", c.pg.URL(c.replicator, c.database), "--shard-user", "shard_lister")
	wantEqual(t, "doctor: "+report, err, nil)
	wantEqual(t, "workers with the login: "+report, strings.Count(report, "role shard_lister lists the shards"), 3)
	wantEqual(t, "the installer's code ran as the proxy's role on the coordinator", c.ranInstallersCode(c.replicator), false)
	for _, worker := range c.workers {
		wantEqual(t, "the installer's code ran as the lister", worker.ranInstallersCode("shard_lister"), true)
		wantEqual(t, "the installer's code ran as the proxy's role", worker.ranInstallersCode(c.replicator), false)
	}
}

func TestCitusDoctor(t *testing.T) {
	t.Parallel()
	c := newCitus(t, map[string]string{"citus.propagate_set_commands": "none", "citus.max_cached_conns_per_worker": "1"})
	c.install().direct.exec("CREATE TABLE docs " + docsColumns + "; SELECT create_distributed_table('docs', 'tenant_id')")
	c.direct.exec("SELECT sindi.create_index('docs', 'v')")
	output, healthy := c.doctor()
	wantEqual(t, "health without routes", healthy, false)
	wantMention(t, output, "Worker "+c.workers[0].pg.Addr(), "Worker "+c.workers[1].pg.Addr(), "--tls-cert", "propagate_set_commands", "max_cached_conns")

	routes := regexp.MustCompile(`INSERT INTO pg_dist_poolinfo .*;`).FindAllString(output, -1)
	for i, worker := range c.workers {
		c.admin.exec(strings.Replace(routes[i], "6432", fmt.Sprint(hostAndPort(worker.serve().proxyAddr)[1]), 1))
	}
	output, healthy = c.doctor()
	wantEqual(t, "health without TLS", healthy, false)
	wantMention(t, output, "has no TLS")

	c.route(c.workers)
	c.awaitShards("docs.v")
	output, healthy = c.doctor()
	wantEqual(t, "health: "+output, healthy, true)
	wantEqual(t, "proxies that are ready", strings.Count(output, "has 2 of 2 indexes ready"), 2)

	c.direct.exec("ALTER TABLE docs DROP CONSTRAINT docs_pkey")
	output, _ = c.doctor()
	wantMention(t, output, "ALTER TABLE public.docs ADD PRIMARY KEY")
	wantEqual(t, "fixes for shards: "+output, strings.Count(output, "ALTER TABLE public.docs_"), 0)

	c.admin.exec("ALTER SYSTEM SET citus.node_conninfo = 'sslmode=verify-ca sslrootcert=server.crt'")
	c.admin.exec("SELECT pg_reload_conf()")
	pgtest.Eventually(t, "a word on the certificate", func() bool {
		output, _ := c.doctor()
		return strings.Contains(output, "rejects the proxy's certificate")
	})

	c.workers[1].proxy.stop(syscall.SIGKILL)
	output, healthy = c.doctor()
	wantEqual(t, "health without a proxy", healthy, false)
	wantMention(t, output, "no proxy answers at "+c.workers[1].proxyAddr, "DELETE FROM pg_dist_poolinfo")
}

func TestCitusUndoesEverywhere(t *testing.T) {
	c := servedCitus(t)
	const publishedShards = "SELECT count(*) FROM pg_publication_rel"
	wantEqual(t, "published tables", c.onEachNode(publishedShards), "[2 3 3]")
	c.direct.exec("BEGIN; SELECT sindi.drop_index('docs', 'v'); ROLLBACK")
	c.searcher().findsOn(4, plainSearch("docs", "v"))

	// One worker has no proxy to do it.
	c.admin.exec("DELETE FROM pg_dist_poolinfo WHERE nodeid = $1", c.nodeID(c.workers[1]))
	c.workers[1].proxy.stop(syscall.SIGTERM)
	c.workers[1].admin.until("SELECT count(*) = 0 FROM pg_replication_slots")
	c.direct.exec("SELECT sindi.drop_index('docs', 'v')")
	pgtest.Eventually(t, "nothing to be published", func() bool { return c.onEachNode(publishedShards) == "[0 0 0]" })

	c.install().direct.exec("SELECT sindi.create_index('docs', 'v')")
	c.route(c.workers[1:], "--data-dir", t.TempDir())
	c.awaitShards("docs.v")
	c.workers[1].proxy.await("checkpoint written")
	c.admin.exec("DELETE FROM pg_dist_poolinfo")
	for _, worker := range c.workers {
		worker.proxy.stop(syscall.SIGTERM)
	}
	c.admin.exec("ALTER ROLE " + c.owner + " REPLICATION")
	// On a worker, this aggregate would take the place of pg_catalog's in a call that names no schema.
	c.direct.exec(`CREATE FUNCTION public.fail(text, name, text) RETURNS text LANGUAGE plpgsql AS $$ BEGIN RAISE 'code of the owner ran'; END $$;
		CREATE FUNCTION public.fail(text) RETURNS text LANGUAGE plpgsql AS $$ BEGIN RAISE 'code of the owner ran'; END $$;
		CREATE AGGREGATE public.string_agg(name, text) (sfunc = public.fail, stype = text, finalfunc = public.fail)`)
	output, err := pgsindi(nil, "uninstall", "--upstream", c.pg.URL(c.owner, c.database))
	wantEqual(t, "uninstall: "+output, err, nil)
	wantEqual(t, "what is left", c.onEachNode(`SELECT (SELECT count(*) FROM pg_namespace WHERE nspname = 'sindi') + (SELECT count(*) FROM pg_publication)
		+ (SELECT count(*) FROM pg_proc WHERE proname = 'sparse_ip') + (SELECT count(*) FROM pg_replication_slots)`), "[0 0 0]")
	wantEqual(t, "rows", c.direct.number("SELECT count(*) FROM docs"), 2000)

	c.install().direct.exec("SELECT sindi.create_index('docs', 'v')")
	c.route(c.workers, "--recall", "1")
	c.awaitShards("docs.v")
	c.searcher().findsOn(4, plainSearch("docs", "v"))
}
