//go:build citus

package citus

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
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

const docsColumns = "(id int8, tenant_id int, kind varchar(9), v sparsevec(300), j jsonb, PRIMARY KEY (tenant_id, id))"

// fill gives a table with docsColumns its rows. Every fiftieth has no vector.
func (c *citus) fill(table string) {
	vectors, tokens := harness.NewVectors(corpus.Sparsevec, 1), harness.NewVectors(corpus.JSONB, 1)
	var v, j []string
	for range 2000 {
		v, j = append(v, vectors.Next(15)), append(j, tokens.Next(15))
	}
	c.Direct.Exec("INSERT INTO "+table+` SELECT n, n % 20, 'k' || n % 3, CASE WHEN n % 50 > 0 THEN v::sparsevec END, j::jsonb
		FROM unnest($1::text[], $2::text[]) WITH ORDINALITY AS e (v, j, n)`, v, j)
	c.Direct.Exec("ANALYZE " + table)
}

// servedCitus returns a cluster whose proxies search exactly, and have the four shards of docs.v ready.
func servedCitus(t *testing.T) *citus {
	t.Parallel()
	return newCitus(t, nil).serveDocs()
}

func (c *citus) serveDocs() *citus {
	c.Install().Direct.Exec("CREATE TABLE docs " + docsColumns + "; SELECT create_distributed_table('docs', 'tenant_id')")
	c.fill("docs")
	c.Direct.Exec("SELECT sindi.create_index('docs', 'v')")
	c.route(c.workers, "--recall", "1")
	c.awaitShards("docs.v")
	return c
}

func plainSearch(table, column string) string {
	return fmt.Sprintf("SELECT id FROM %s ORDER BY sparse_ip(%s, '%s'), id LIMIT 10", table, column, harness.NewVectors(corpus.Sparsevec, 2).Next(40))
}

func TestCitusSearches(t *testing.T) {
	c := servedCitus(t)
	c.Direct.Exec(`SELECT sindi.create_index('docs', 'j', '{"filter_columns": ["kind", "tenant_id"]}')`)
	c.Direct.Exec(`CREATE TABLE tenants AS SELECT id, 'name ' || id AS name FROM generate_series(0, 15) id;
		ALTER TABLE tenants ADD PRIMARY KEY (id); SELECT create_reference_table('tenants')`)
	c.Direct.Exec(`CREATE TABLE notes AS SELECT tenant_id, id, 'note ' || id AS note FROM docs WHERE id % 3 = 0;
		SELECT create_distributed_table('notes', 'tenant_id')`)
	c.awaitShards("docs.j", "docs.v")
	s := c.searcher()
	for score, kind := range map[string]corpus.Type{
		"sparse_ip(v, $1)": corpus.Sparsevec, "(v <#> $1)": corpus.Sparsevec, "sparse_ip(j, $1)": corpus.JSONB,
	} {
		queries := harness.NewVectors(kind, 3)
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
				s.findsOn(shards, strings.ReplaceAll(sql, "%", score), queries.Next(40))
			}
		}
		for tenant := range 8 {
			s.findsOn(1, "SELECT id FROM docs WHERE tenant_id = $2 ORDER BY "+score+", id LIMIT $3", queries.Next(40), tenant, 5)
		}
	}
	s.findsOn(4, "SELECT id FROM docs ORDER BY inner_product(v, $1) DESC NULLS LAST, id LIMIT 10", harness.OneTerm(corpus.Sparsevec, 7, 1))

	s.Exec("BEGIN; SET LOCAL sindi.fallback = error")
	harness.WantMention(t, s.Refusal("SELECT id FROM docs ORDER BY sparse_ip(v, '{7:1}/300') DESC LIMIT 10").Message, "cannot answer")
	s.Exec("ROLLBACK")
}

func TestCitusSearchSeesEachCommit(t *testing.T) {
	t.Parallel()
	c := newCitus(t, map[string]string{"citus.enable_change_data_capture": "on"})
	if c.RestrictsPlugins() {
		c.Admin.Exec(c.workers[0].PluginFix("change data capture")) // Citus passes it on to the workers
	}
	c.serveDocs()
	s, onWorker := c.searcher(), c.workers[1].DialDirect(c.Owner)
	const best = "SELECT id FROM docs ORDER BY v <#> '{8:1}/300', id LIMIT 20"
	for round := 1; round <= 30; round++ {
		writer := []*harness.Session{s.Session, c.Direct, onWorker}[round%3]
		writer.Exec("INSERT INTO docs (id, tenant_id, v) SELECT 10000 * $1 + n, n, $2 FROM generate_series(0, 19) n", round, harness.OneTerm(corpus.Sparsevec, 7, float32(10*round)))
		harness.WantEqual(t, "the best row", s.findsOn(4, best)[0], fmt.Sprint(10000*round))
	}
	s.Exec("BEGIN; UPDATE docs SET v = '{8:999}/300' WHERE id <= 20")
	harness.WantEqual(t, "the best row in the transaction", s.Rows(best)[0], "1")
	s.Exec("ROLLBACK")
	s.Exec("DELETE FROM docs WHERE id > 20000")
	s.findsOn(4, best)
	s.Exec("TRUNCATE docs")
	c.fill("docs")
	s.Agrees(best)
	c.awaitShards("docs.v")
	s.findsOn(4, best)
}

// Citus's decoder keeps the name pgoutput after the setting is off again, and a slot from before would load it too.
func TestCitusDecoderIsNotTakenForPgoutput(t *testing.T) {
	c := servedCitus(t)
	worker, flags := c.workers[0], []string{"--recall", "1", "--data-dir", t.TempDir()}
	c.route(c.workers[:1], flags...)
	worker.Proxy.Await("checkpoint written")
	worker.Proxy.Stop(syscall.SIGTERM)
	worker.Configure("citus.enable_change_data_capture", "on")
	worker.Configure("citus.enable_change_data_capture", "off")
	c.route(c.workers[:1], flags...)
	if c.RestrictsPlugins() {
		fix := worker.PluginFix("change data capture")
		c.watcher(worker).AwaitFailed(fix)
		worker.Admin.Exec(fix)
	}
	c.awaitShards("docs.v")
	c.Direct.Exec("UPDATE docs SET v = '{8:999}/300' WHERE id <= 20")
	harness.WantEqual(t, "the best row", c.searcher().findsOn(4, "SELECT id FROM docs ORDER BY v <#> '{8:1}/300', id LIMIT 20")[0], "1")
}

// whileSearching keeps searches and writes going during some work, and checks the result of each search.
func (c *citus) whileSearching(sql string, work func()) {
	s := c.DialDirect(c.Owner)
	want := c.workers[0].Direct.Value(sql)
	var done atomic.Bool
	var searching errgroup.Group
	searching.Go(func() error {
		for round := 0; !done.Load(); round++ {
			if rows, err := s.Try(sql); err != nil || strings.Join(rows, "\n") != want {
				return fmt.Errorf("got %v, %w; want %q", rows, err, want)
			}
			if _, err := s.Try("UPDATE docs SET v = v WHERE tenant_id = $1 AND id = $1 + 20", round%20); err != nil {
				return err
			}
		}
		return nil
	})
	defer func() {
		done.Store(true)
		harness.Must(c.T, searching.Wait())
	}()
	work()
}

func TestCitusMovesShards(t *testing.T) {
	c := servedCitus(t)
	if c.RestrictsPlugins() {
		c.Admin.Exec("ALTER ROLE postgres SET output_plugin_libraries = pgoutput, citus") // Citus splits a shard with a plugin of its own
	}
	s, search := c.searcher(), plainSearch("docs", "v")
	// The point leaves rows in both parts of a split, since an empty shard is scanned without its index.
	const first = `(SELECT shardid, nodeid, min(worker_hash(tenant)) AS point
		FROM pg_dist_shard JOIN pg_dist_placement USING (shardid) JOIN pg_dist_node USING (groupid), generate_series(0, 19) tenant
		WHERE logicalrelid = 'docs'::regclass AND worker_hash(tenant) BETWEEN shardminvalue::int AND shardmaxvalue::int
		GROUP BY shardid, nodeid HAVING count(*) > 1 ORDER BY shardid LIMIT 1) s`
	shards := 4
	change := func(sql string, args ...any) {
		t.Helper()
		c.whileSearching(search, func() {
			c.Admin.Exec(sql, args...)
			c.awaitShards("docs.v")
		})
		s.findsOn(shards, search)
	}
	both := c.nodeID(c.workers[0]) + c.nodeID(c.workers[1])
	for _, mode := range []string{"force_logical", "block_writes"} {
		change("SELECT citus_move_shard_placement(shardid, nodeid, $1 - nodeid, $2) FROM "+first, both, mode)
		c.Admin.Exec("CALL citus_cleanup_orphaned_resources()")
		shards++
		// Both parts go to the other node. Citus can stall if rows are updated in a part that stays on the source.
		change("SELECT citus_split_shard_by_split_points(shardid, ARRAY[point::text], ARRAY[$1 - nodeid, $1 - nodeid], $2) FROM "+first, both, mode)
	}

	c.route([]*harness.Site{c.addWorker()}, "--recall", "1")
	change("SELECT rebalance_table_shards('docs', rebalance_strategy := 'by_shard_count')")
	harness.WantEqual(t, "the new worker's indexes", len(c.watcher(c.workers[2]).Status()), 2)
	change("SELECT citus_drain_node($1, $2)", hostAndPort(c.workers[1].PG.Addr())...)

	c.Direct.Exec("SELECT alter_distributed_table('docs', shard_count := 3)")
	c.awaitShards("docs.v")
	s.findsOn(3, search)
	c.Direct.Exec("SELECT sindi.drop_index('docs', 'v')")
	c.awaitShards()
}

func TestCitusKindsOfTable(t *testing.T) {
	t.Parallel()
	c := newCitus(t, nil)
	c.Install()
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
		c.Direct.Exec("CREATE TABLE " + table.name + docsColumns)
		c.fill(table.name)
		c.Direct.Exec("BEGIN; " + table.migration + "; COMMIT")
		c.awaitShards(table.name + ".v")
		s.findsOn(table.shards, plainSearch(table.name, "v"))
		c.Direct.Exec("DROP TABLE " + table.name)
	}

	c.Direct.Exec("CREATE TABLE parts " + docsColumns + ` PARTITION BY RANGE (id);
		CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (900); CREATE TABLE high PARTITION OF parts FOR VALUES FROM (900) TO (9000);
		SELECT create_distributed_table('parts', 'tenant_id'); SELECT sindi.create_index('parts', 'v')`)
	c.fill("parts")
	c.route([]*harness.Site{c.addWorker()}, "--recall", "1")
	c.Admin.Exec("SELECT rebalance_table_shards('parts', rebalance_strategy := 'by_shard_count')")
	c.awaitShards("parts.v")
	s.findsOn(4, plainSearch("parts", "v"))

	const odd, oddColumn = `"Its ""own"""."It's \ a name that leaves no room for the number of a shard é"`, `"v's \ é"`
	c.Direct.Exec(`CREATE SCHEMA "Its ""own"""; GRANT USAGE ON SCHEMA "Its ""own""" TO PUBLIC`)
	c.Direct.Exec("CREATE TABLE " + odd + docsColumns + "; ALTER TABLE " + odd + " RENAME v TO " + oddColumn)
	c.fill(odd)
	c.Direct.Exec("SET citus.multi_shard_modify_mode = sequential") // or Citus deadlocks on the names of the shards' array types
	c.Direct.Exec("SELECT create_distributed_table($1::text::regclass, 'tenant_id'), sindi.create_index($1::text::regclass, $2), sindi.drop_index('parts', 'v')",
		odd, strings.Trim(oddColumn, `"`))
	pgtest.Eventually(t, "the shards with odd names", func() bool {
		before := c.answered()
		s.Agrees(plainSearch(odd, oddColumn))
		return c.answered() == before+4
	})
}

func TestCitusAsInTheManual(t *testing.T) {
	t.Parallel()
	c := newCitus(t, map[string]string{"citus.propagate_set_commands": "none"})
	c.Install().Direct.Exec(`CREATE TABLE docs (id bigint PRIMARY KEY, tenant_id int, title text, embedding sparsevec(300));
		INSERT INTO docs SELECT n, n % 5, n, format('{8:%s}/300', n)::sparsevec FROM generate_series(1, 200) n`)
	blocks := harness.SQLBlocks.FindAllStringSubmatch(harness.Pages(t)["../../docs/scaling.md"], -1)
	own := strings.NewReplacer("replicator", c.Replicator, "$1", "'{8:1}/300'", "$2", "3")
	c.Direct.Exec(own.Replace(blocks[0][1]))
	for sql := range strings.Lines(blocks[1][1]) {
		c.Admin.Exec(sql)
	}
	c.sslmode = "disable"
	c.route(c.workers)
	c.awaitShards("docs.embedding")
	s, before := c.DialDirect(c.Owner), c.answered()
	for sql := range strings.Lines(own.Replace(blocks[2][1])) {
		if rows := s.Rows(sql); harness.IsSearch.MatchString(sql) {
			harness.WantEqual(t, "the best row", rows[0], "198|198")
		}
	}
	harness.WantEqual(t, "answers by the shards' indexes", c.answered()-before, 4)
	c.Direct.Exec("SELECT sindi.rebuild_index('docs', 'embedding')")
	for _, worker := range c.workers {
		worker.Proxy.Await("been rebuilt")
	}
	output, _ := c.Doctor()
	harness.WantEqual(t, "mentions of Citus's settings: "+output, strings.Count(output, "citus."), 0)
	c.Direct.Exec("SELECT sindi.drop_index('docs', 'embedding')")
	c.Direct.Exec(blocks[3][1])
	c.Direct.Exec("ALTER TABLE docs DROP CONSTRAINT docs_pkey; UPDATE docs SET title = ''")
}

func TestCitusTablesOfTheCoordinator(t *testing.T) {
	c := servedCitus(t)
	c.Direct.Exec("CREATE TABLE plain " + docsColumns + `; SELECT sindi.create_index('plain', 'v');
		CREATE TABLE tenants AS SELECT generate_series(0, 19) AS id; ALTER TABLE tenants ADD PRIMARY KEY (id)`)
	c.fill("plain")
	c.Direct.Exec("SELECT create_reference_table('tenants')")
	s := &harness.Searcher{Session: c.Serve().DialProxy(c.Owner), Oracle: c.Direct, Watcher: c.DialProxy(c.Owner)}
	s.Exec("SET sindi.recall = 1")
	c.Direct.Exec("ALTER TABLE plain ADD CONSTRAINT known FOREIGN KEY (tenant_id) REFERENCES tenants")
	s.Agrees(plainSearch("plain", "v"))
	output, _ := c.Doctor()
	harness.WantMention(t, output, "plain.v: no index answers")

	c.Direct.Exec("ALTER TABLE plain DROP CONSTRAINT known")
	c.Direct.Exec("SELECT undistribute_table('docs')")
	awaitIndexes(s.Session, "docs.v", "plain.v")
	s.Finds(plainSearch("plain", "v"))
	s.Finds(plainSearch("docs", "v"))
}

func TestCitusWithPasswords(t *testing.T) {
	c := servedCitus(t)
	c.Admin.Exec("CREATE ROLE by_scram LOGIN PASSWORD 'secret'; GRANT SELECT ON docs TO by_scram")
	c.Admin.Exec("INSERT INTO pg_dist_authinfo VALUES (0, 'by_scram', 'password=secret')")
	s := c.searcher()
	s.Session = harness.Dial(t, strings.Replace(c.PG.URL("by_scram", c.Database), "@", ":secret@", 1))
	s.findsOn(4, plainSearch("docs", "v"))
}

// The role comes from the script of the compose file, and reaches a worker that joins later.
func TestCitusListsShardsAsARoleWithoutRights(t *testing.T) {
	t.Parallel()
	c := newCitus(t, nil)
	c.Install().Direct.Exec(logCallers)
	script := exec.Command(c.PG.Bin("psql"), "-X", "--set=ON_ERROR_STOP=1", "--file=../../docker/citus/lister.sql", c.PG.URL("postgres", c.Database))
	script.Env = append(os.Environ(), "SHARD_LISTER_PASSWORD=secret")
	output, err := script.CombinedOutput()
	harness.WantEqual(t, string(output), err, nil)
	c.addWorker()
	c.Direct.Exec("CREATE TABLE docs " + docsColumns + "; SELECT create_distributed_table('docs', 'tenant_id'); SELECT sindi.create_index('docs', 'v')")
	c.fill("docs")
	for _, worker := range c.workers {
		worker.Env = []string{"PGSINDI_SHARD_PASSWORD=secret"}
	}
	c.route(c.workers, "--recall", "1", "--shard-user", "shard_lister")
	c.awaitShards("docs.v")
	c.searcher().findsOn(4, plainSearch("docs", "v"))

	report, err := harness.Run(c.workers[0].Env, "doctor", "--upstream", c.PG.URL(c.Replicator, c.Database), "--shard-user", "shard_lister")
	harness.WantEqual(t, "doctor: "+report, err, nil)
	harness.WantEqual(t, "workers with the login: "+report, strings.Count(report, "role shard_lister lists the shards"), 3)
	harness.WantEqual(t, "the installer's code ran as the proxy's role on the coordinator", ranInstallersCode(c.Site, c.Replicator), false)
	for _, worker := range c.workers {
		harness.WantEqual(t, "the installer's code ran as the lister", ranInstallersCode(worker, "shard_lister"), true)
		harness.WantEqual(t, "the installer's code ran as the proxy's role", ranInstallersCode(worker, c.Replicator), false)
	}
}

func TestCitusDoctor(t *testing.T) {
	t.Parallel()
	c := newCitus(t, map[string]string{"citus.propagate_set_commands": "none", "citus.max_cached_conns_per_worker": "1"})
	c.Install().Direct.Exec("CREATE TABLE docs " + docsColumns + "; SELECT create_distributed_table('docs', 'tenant_id')")
	c.Direct.Exec("SELECT sindi.create_index('docs', 'v')")
	output, healthy := c.Doctor()
	harness.WantEqual(t, "health without routes", healthy, false)
	harness.WantMention(t, output, "Worker "+c.workers[0].PG.Addr(), "Worker "+c.workers[1].PG.Addr(), "--tls-cert", "propagate_set_commands", "max_cached_conns")

	routes := regexp.MustCompile(`INSERT INTO pg_dist_poolinfo .*;`).FindAllString(output, -1)
	for i, worker := range c.workers {
		c.Admin.Exec(strings.Replace(routes[i], "6432", fmt.Sprint(hostAndPort(worker.Serve().ProxyAddr)[1]), 1))
	}
	output, healthy = c.Doctor()
	harness.WantEqual(t, "health without TLS", healthy, false)
	harness.WantMention(t, output, "has no TLS")

	c.route(c.workers)
	c.awaitShards("docs.v")
	output, healthy = c.Doctor()
	harness.WantEqual(t, "health: "+output, healthy, true)
	harness.WantEqual(t, "proxies that are ready", strings.Count(output, "has 2 of 2 indexes ready"), 2)

	c.Direct.Exec("ALTER TABLE docs DROP CONSTRAINT docs_pkey")
	output, _ = c.Doctor()
	harness.WantMention(t, output, "ALTER TABLE public.docs ADD PRIMARY KEY")
	harness.WantEqual(t, "fixes for shards: "+output, strings.Count(output, "ALTER TABLE public.docs_"), 0)

	c.Admin.Exec("ALTER SYSTEM SET citus.node_conninfo = 'sslmode=verify-ca sslrootcert=server.crt'")
	c.Admin.Exec("SELECT pg_reload_conf()")
	pgtest.Eventually(t, "a word on the certificate", func() bool {
		output, _ := c.Doctor()
		return strings.Contains(output, "rejects the proxy's certificate")
	})

	c.workers[1].Proxy.Stop(syscall.SIGKILL)
	output, healthy = c.Doctor()
	harness.WantEqual(t, "health without a proxy", healthy, false)
	harness.WantMention(t, output, "no proxy answers at "+c.workers[1].ProxyAddr, "DELETE FROM pg_dist_poolinfo")
}

func TestCitusUndoesEverywhere(t *testing.T) {
	c := servedCitus(t)
	const publishedShards = "SELECT count(*) FROM pg_publication_rel"
	harness.WantEqual(t, "published tables", c.onEachNode(publishedShards), "[2 3 3]")
	c.Direct.Exec("BEGIN; SELECT sindi.drop_index('docs', 'v'); ROLLBACK")
	c.searcher().findsOn(4, plainSearch("docs", "v"))

	// One worker has no proxy to do it.
	c.Admin.Exec("DELETE FROM pg_dist_poolinfo WHERE nodeid = $1", c.nodeID(c.workers[1]))
	c.workers[1].Proxy.Stop(syscall.SIGTERM)
	c.workers[1].Admin.Until("SELECT count(*) = 0 FROM pg_replication_slots")
	c.Direct.Exec("SELECT sindi.drop_index('docs', 'v')")
	pgtest.Eventually(t, "nothing to be published", func() bool { return c.onEachNode(publishedShards) == "[0 0 0]" })

	c.Install().Direct.Exec("SELECT sindi.create_index('docs', 'v')")
	c.route(c.workers[1:], "--data-dir", t.TempDir())
	c.awaitShards("docs.v")
	c.workers[1].Proxy.Await("checkpoint written")
	c.Admin.Exec("DELETE FROM pg_dist_poolinfo")
	for _, worker := range c.workers {
		worker.Proxy.Stop(syscall.SIGTERM)
	}
	c.Admin.Exec("ALTER ROLE " + c.Owner + " REPLICATION")
	// On a worker, this aggregate would take the place of pg_catalog's in a call that names no schema.
	c.Direct.Exec(`CREATE FUNCTION public.fail(text, name, text) RETURNS text LANGUAGE plpgsql AS $$ BEGIN RAISE 'code of the owner ran'; END $$;
		CREATE FUNCTION public.fail(text) RETURNS text LANGUAGE plpgsql AS $$ BEGIN RAISE 'code of the owner ran'; END $$;
		CREATE AGGREGATE public.string_agg(name, text) (sfunc = public.fail, stype = text, finalfunc = public.fail)`)
	output, err := harness.Run(nil, "uninstall", "--upstream", c.PG.URL(c.Owner, c.Database))
	harness.WantEqual(t, "uninstall: "+output, err, nil)
	harness.WantEqual(t, "what is left", c.onEachNode(`SELECT (SELECT count(*) FROM pg_namespace WHERE nspname = 'sindi') + (SELECT count(*) FROM pg_publication)
		+ (SELECT count(*) FROM pg_proc WHERE proname = 'sparse_ip') + (SELECT count(*) FROM pg_replication_slots)`), "[0 0 0]")
	harness.WantEqual(t, "rows", c.Direct.Number("SELECT count(*) FROM docs"), 2000)

	c.Install().Direct.Exec("SELECT sindi.create_index('docs', 'v')")
	c.route(c.workers, "--recall", "1")
	c.awaitShards("docs.v")
	c.searcher().findsOn(4, plainSearch("docs", "v"))
}
