//go:build citus

package test

import (
	"fmt"
	"maps"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// A citus is a real cluster. Its site is the coordinator's, which has no proxy.
type citus struct {
	*site
	workers  []*site
	settings map[string]string
	sslmode  string // from a proxy to its worker
	watchers map[*process]*session
}

// newCitus returns a coordinator and two workers with TLS, without pgsindi.
func newCitus(t testing.TB, settings map[string]string) *citus {
	t.Helper()
	c := &citus{sslmode: "require", watchers: map[*process]*session{}, settings: map[string]string{
		"shared_preload_libraries": "citus", "citus.propagate_set_commands": "local", "citus.shard_count": "4", "max_worker_processes": "32",
		"citus.max_cached_conns_per_worker": "16",
	}}
	maps.Copy(c.settings, settings)
	c.site = c.newNode(t)
	c.admin.exec("SELECT citus_set_coordinator_host($1, $2)", hostAndPort(c.pg.Addr())...)
	c.addWorker()
	c.addWorker()
	return c
}

func (c *citus) newNode(t testing.TB) *site {
	t.Helper()
	pg, err := pgtest.Start(pgtest.Options{Settings: c.settings, HBA: []string{"host all by_scram,shard_lister 127.0.0.1/32 scram-sha-256"}})
	if err != nil {
		t.Fatalf("these tests need PGSINDI_TEST_PG_BIN to name the bin directory of a Postgres with Citus and pgvector: %v", err)
	}
	t.Cleanup(pg.Stop)
	node := namedSite(t, pg, "cluster")
	node.admin.exec("CREATE EXTENSION citus") // which turns TLS on
	node.admin.until("SELECT current_setting('ssl')::bool AND current_setting('citus.node_conninfo') = 'sslmode=require'")
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the errors of %s:\n%s", pg.Addr(), strings.Join(regexp.MustCompile(`(ERROR|FATAL|PANIC):.*`).FindAllString(pg.Log(), 5), "\n"))
		}
	})
	return node
}

func hostAndPort(address string) []any {
	host, port, _ := net.SplitHostPort(address)
	return []any{host, port}
}

func (c *citus) addWorker() *site {
	worker := c.newNode(c.t)
	c.admin.exec("SELECT citus_add_node($1, $2)", hostAndPort(worker.pg.Addr())...)
	c.workers = append(c.workers, worker)
	return worker
}

func (c *citus) nodeID(worker *site) int {
	return c.admin.number("SELECT nodeid FROM pg_dist_node WHERE nodename = $1 AND nodeport = $2", hostAndPort(worker.pg.Addr())...)
}

// route starts a proxy before each of some workers, with the worker's own certificate, and has Citus use it.
func (c *citus) route(workers []*site, flags ...string) {
	for _, worker := range workers {
		dir := worker.admin.value("SHOW data_directory")
		own := keyPair{filepath.Join(dir, "server.crt"), filepath.Join(dir, "server.key")}
		worker.serveAgain("sslmode="+c.sslmode, own.flags(flags...)...)
		c.admin.exec("INSERT INTO pg_dist_poolinfo VALUES ($1, 'port=' || $2) ON CONFLICT (nodeid) DO UPDATE SET poolinfo = excluded.poolinfo",
			c.nodeID(worker), hostAndPort(worker.proxyAddr)[1])
	}
}

// watcher returns a session through a worker's proxy.
func (c *citus) watcher(worker *site) *session {
	if c.watchers[worker.proxy] == nil {
		c.watchers[worker.proxy] = worker.dialProxy(c.owner)
	}
	return c.watchers[worker.proxy]
}

// awaitShards waits until each proxy has just the shards of some columns that its worker holds, all ready.
func (c *citus) awaitShards(columns ...string) {
	c.t.Helper()
	for _, worker := range c.workers {
		var names []string
		for _, column := range columns {
			table, attribute, _ := strings.Cut(column, ".")
			names = append(names, c.admin.rows(`SELECT replace(shard_name(logicalrelid, shardid), 'public.', '') || '.' || $2
				FROM pg_dist_shard JOIN pg_dist_placement USING (shardid) JOIN pg_dist_node USING (groupid)
				WHERE logicalrelid = $1::text::regclass AND nodeid = $3`, table, attribute, c.nodeID(worker))...)
		}
		slices.Sort(names)
		c.watcher(worker).awaitIndexes(names...)
	}
}

// A clusterSearcher searches on the coordinator. Its oracle is a session on a
// worker, whose shard queries pass no proxy, since the routes are the coordinator's own.
type clusterSearcher struct {
	*searcher
	cluster *citus
}

func (c *citus) searcher() clusterSearcher {
	return clusterSearcher{&searcher{session: c.dialDirect(c.owner), oracle: c.workers[0].dialDirect(c.owner)}, c}
}

// answered returns how many shard queries the indexes of all workers have answered.
func (c *citus) answered() (total int) {
	for _, worker := range c.workers {
		total += (&searcher{session: c.watcher(worker), watcher: c.watcher(worker)}).answered()
	}
	return total
}

// findsOn checks that the indexes of so many shards answer, with what Citus alone would.
func (s clusterSearcher) findsOn(shards int, sql string, args ...any) []string {
	s.t.Helper()
	before := s.cluster.answered()
	rows := s.agrees(sql, args...)
	if got := s.cluster.answered() - before; got != shards {
		s.t.Errorf("%s: %d shards' indexes answered, want %d", sql, got, shards)
	}
	return rows
}

// onEachNode returns a statement's value on the coordinator and on each worker, where no shard is hidden.
func (c *citus) onEachNode(sql string) string {
	var values []string
	for _, node := range append([]*site{c.site}, c.workers...) {
		node.admin.exec("SET citus.override_table_visibility = off")
		values = append(values, node.admin.value(sql))
	}
	return fmt.Sprint(values)
}
