//go:build citus

package citus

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
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// A citus is a real cluster. Its site is the coordinator's, which has no proxy.
type citus struct {
	*harness.Site
	workers  []*harness.Site
	settings map[string]string
	sslmode  string // from a proxy to its worker
	watchers map[*harness.Process]*harness.Session
}

// newCitus returns a coordinator and two workers with TLS, without pgsindi.
func newCitus(t testing.TB, settings map[string]string) *citus {
	t.Helper()
	c := &citus{sslmode: "require", watchers: map[*harness.Process]*harness.Session{}, settings: map[string]string{
		"shared_preload_libraries": "citus", "citus.propagate_set_commands": "local", "citus.shard_count": "4", "max_worker_processes": "32",
		"citus.max_cached_conns_per_worker": "16",
	}}
	maps.Copy(c.settings, settings)
	c.Site = c.newNode(t)
	c.Admin.Exec("SELECT citus_set_coordinator_host($1, $2)", hostAndPort(c.PG.Addr())...)
	c.addWorker()
	c.addWorker()
	return c
}

func (c *citus) newNode(t testing.TB) *harness.Site {
	t.Helper()
	pg, err := pgtest.Start(pgtest.Options{OwnIdentifier: true, Settings: c.settings, HBA: []string{"host all by_scram,shard_lister 127.0.0.1/32 scram-sha-256"}})
	if err != nil {
		t.Fatalf("these tests need PGSINDI_TEST_PG_BIN to name the bin directory of a Postgres with Citus and pgvector: %v", err)
	}
	t.Cleanup(pg.Stop)
	node := harness.NamedSite(t, pg, "cluster")
	node.Admin.Exec("CREATE EXTENSION citus") // which turns TLS on
	node.Admin.Until("SELECT current_setting('ssl')::bool AND current_setting('citus.node_conninfo') = 'sslmode=require'")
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

func (c *citus) addWorker() *harness.Site {
	worker := c.newNode(c.T)
	c.Admin.Exec("SELECT citus_add_node($1, $2)", hostAndPort(worker.PG.Addr())...)
	c.workers = append(c.workers, worker)
	return worker
}

func (c *citus) nodeID(worker *harness.Site) int {
	return c.Admin.Number("SELECT nodeid FROM pg_dist_node WHERE nodename = $1 AND nodeport = $2", hostAndPort(worker.PG.Addr())...)
}

// route starts a proxy in front of each given worker, with the worker's own certificate, and makes Citus use it.
func (c *citus) route(workers []*harness.Site, flags ...string) {
	for _, worker := range workers {
		dir := worker.Admin.Value("SHOW data_directory")
		own := harness.KeyPair{Cert: filepath.Join(dir, "server.crt"), Key: filepath.Join(dir, "server.key")}
		worker.ServeAgain("sslmode="+c.sslmode, own.Flags(flags...)...)
		c.Admin.Exec("INSERT INTO pg_dist_poolinfo VALUES ($1, 'port=' || $2) ON CONFLICT (nodeid) DO UPDATE SET poolinfo = excluded.poolinfo",
			c.nodeID(worker), hostAndPort(worker.ProxyAddr)[1])
	}
}

// watcher returns a session through a worker's proxy.
func (c *citus) watcher(worker *harness.Site) *harness.Session {
	if c.watchers[worker.Proxy] == nil {
		c.watchers[worker.Proxy] = worker.DialProxy(c.Owner)
	}
	return c.watchers[worker.Proxy]
}

// awaitShards waits until each proxy has just the shards of some columns that its worker holds, all ready.
func (c *citus) awaitShards(columns ...string) {
	c.T.Helper()
	for _, worker := range c.workers {
		var names []string
		for _, column := range columns {
			table, attribute, _ := strings.Cut(column, ".")
			names = append(names, c.Admin.Rows(`SELECT replace(shard_name(logicalrelid, shardid), 'public.', '') || '.' || $2
				FROM pg_dist_shard JOIN pg_dist_placement USING (shardid) JOIN pg_dist_node USING (groupid)
				WHERE logicalrelid = $1::text::regclass AND nodeid = $3`, table, attribute, c.nodeID(worker))...)
		}
		slices.Sort(names)
		awaitIndexes(c.watcher(worker), names...)
	}
}

// A clusterSearcher searches on the coordinator. Its oracle is a session on a
// worker, whose shard queries pass no proxy, since the routes are the coordinator's own.
type clusterSearcher struct {
	*harness.Searcher
	cluster *citus
}

func (c *citus) searcher() clusterSearcher {
	return clusterSearcher{&harness.Searcher{Session: c.DialDirect(c.Owner), Oracle: c.workers[0].DialDirect(c.Owner)}, c}
}

// answered returns how many shard queries the indexes of all workers have answered.
func (c *citus) answered() (total int) {
	for _, worker := range c.workers {
		total += (&harness.Searcher{Session: c.watcher(worker), Watcher: c.watcher(worker)}).Answered()
	}
	return total
}

// findsOn checks that the indexes of the given number of shards answer, with what Citus alone would.
func (s clusterSearcher) findsOn(shards int, sql string, args ...any) []string {
	s.T.Helper()
	before := s.cluster.answered()
	rows := s.Agrees(sql, args...)
	if got := s.cluster.answered() - before; got != shards {
		s.T.Errorf("%s: %d shards' indexes answered, want %d", sql, got, shards)
	}
	return rows
}

// onEachNode returns a statement's value on the coordinator and on each worker, where no shard is hidden.
func (c *citus) onEachNode(sql string) string {
	var values []string
	for _, node := range append([]*harness.Site{c.Site}, c.workers...) {
		node.Admin.Exec("SET citus.override_table_visibility = off")
		values = append(values, node.Admin.Value(sql))
	}
	return fmt.Sprint(values)
}
