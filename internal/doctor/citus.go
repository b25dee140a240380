package doctor

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/shards"
	"github.com/pgsindi/pgsindi/internal/schema"
)

func (c *checker) findWorkers(ctx context.Context) (err error) {
	if c.Cluster {
		c.workers, err = schema.Workers(ctx, c.conn)
	}
	return err
}

// needsProxy reports whether a proxy has to replicate from the server. A Citus
// coordinator needs one only if it has an indexed table that is not distributed.
func (c *checker) needsProxy(ctx context.Context) bool {
	if len(c.workers) == 0 {
		return true
	}
	// This fails if pgsindi is not installed, which a later check reports.
	node, _ := catalog.ReadNode(ctx, c.conn)
	return slices.ContainsFunc(node.Indexes, func(x catalog.NodeIndex) bool { return !x.Distributed })
}

// checkDistributed checks the indexes of distributed tables as one node sees them, and returns their number.
func (c *checker) checkDistributed(ctx context.Context) (distributed int, err error) {
	node, err := catalog.ReadNode(ctx, c.conn)
	if err != nil {
		return 0, err
	}
	if node.Pending > 0 && c.Cluster {
		c.report(Warning, "shards", fmt.Sprintf("%d are yet to be listed or let go", node.Pending), "Start this node's proxy. If it runs, its log has the cause.")
	}
	if node.Worker || node.Pending > 0 {
		c.checkShardLogin(ctx, node.Pending > 0)
	}
	for _, x := range node.Indexes {
		if x.Distributed {
			distributed++
		}
		if !node.Worker {
			c.checkAnnouncement(x)
		}
	}
	return distributed, nil
}

// checkAnnouncement reports the first problem with the index of a distributed table.
// For a plain table, it warns of an owner that would be a problem once it is distributed.
func (c *checker) checkAnnouncement(x catalog.NodeIndex) {
	report := func(level Level, text, fix string) {
		c.report(level, "index", x.Table+"."+x.Attribute+": "+text, fix)
	}
	switch {
	case x.Distributed && x.Obstacle != nil:
		report(Problem, x.Obstacle[0], strings.TrimPrefix(x.Obstacle[1], "Run: "))
	case x.Distributed && x.Announced != x.Attribute:
		report(Problem, "a worker without shards of it would not know its column, which is unannounced or renamed", x.Announce)
	case x.Announced != "" && x.Installer != "":
		level := Warning
		if x.Distributed {
			level = Problem
		}
		report(level, "the role that installed pgsindi does not own the table, so it cannot publish shards of it",
			fmt.Sprintf("ALTER TABLE %s OWNER TO %s;", x.Table, x.Installer))
	case x.Distributed && !x.Readable:
		report(Problem, "the proxy's role may not read the table", fmt.Sprintf("GRANT SELECT ON %s TO %s;", x.Table, c.role))
	case x.Local:
		report(Warning, "no index answers for the rows that the coordinator holds itself, as it does those of a reference table or of one that refers to it",
			"Distribute the table, and keep its shards on the workers.")
	case x.Distributed:
		c.ok("index", "%s.%s is distributed, and announced to the workers", x.Table, x.Attribute)
	}
}

// checkShardLogin tries the login with which a proxy lists shards. A failure is only a
// warning unless shards are waiting to be listed, because pg_hba.conf may refuse
// this machine and still admit the proxy's.
func (c *checker) checkShardLogin(ctx context.Context, waiting bool) {
	const subject = "shard login"
	role, err := c.ShardLogin.Try(ctx, c.conn, c.config)
	switch refusal, refused := errors.AsType[*shards.LoginError](err); {
	case err == nil:
		c.ok(subject, "role %s lists the shards", role)
	case !refused:
		c.report(Warning, subject, "it could not be checked: "+cause(err), "Run the checks again later.")
	case waiting:
		c.report(Problem, subject, refusal.Cause, shards.LoginFix)
	default:
		c.report(Warning, subject, refusal.Cause, shards.LoginFix)
	}
}

// checkWorkers runs all checks on each worker, and tests the route to the worker's proxy.
func (c *checker) checkWorkers(ctx context.Context) error {
	if len(c.workers) == 0 {
		return nil
	}
	var propagated string
	var kept, opened int
	err := c.conn.QueryRow(ctx, `SELECT current_setting('citus.propagate_set_commands'), current_setting('citus.max_cached_conns_per_worker')::int,
		current_setting('citus.max_adaptive_executor_pool_size')::int`).Scan(&propagated, &kept, &opened)
	if err != nil {
		return err
	}
	if kept < opened {
		c.report(Warning, "settings", fmt.Sprintf("Citus opens up to %d connections to a worker but keeps %d, and a search on a new one is many times slower", opened, kept),
			fmt.Sprintf("ALTER SYSTEM SET citus.max_cached_conns_per_worker = %d; SELECT pg_reload_conf(); or lower citus.max_adaptive_executor_pool_size.", opened))
	}
	if propagated != "local" {
		c.report(Warning, "settings", "Citus passes no setting on, so SET LOCAL sindi.recall would not reach the proxies",
			"ALTER SYSTEM SET citus.propagate_set_commands = 'local'; SELECT pg_reload_conf();")
	}
	// Few roles may read citus.node_conninfo to see whether Citus requires TLS, so have Citus try to connect.
	rows, _ := c.conn.Query(ctx, "SELECT nodeid FROM run_command_on_workers('SELECT 1') JOIN pg_dist_node USING (nodename, nodeport) WHERE success")
	reached, err := pgx.CollectRows(rows, pgx.RowTo[int])
	if err != nil {
		return err
	}
	for _, worker := range c.workers {
		node := newChecker(withAddress(c.config, worker.Host, worker.Port), c.Options)
		node.run(ctx)
		node.checkRoute(ctx, worker, slices.Contains(reached, worker.ID))
		for _, f := range node.findings {
			f.Node = net.JoinHostPort(worker.Host, strconv.Itoa(worker.Port))
			c.findings = append(c.findings, f)
		}
	}
	return nil
}

var routeKeyword = regexp.MustCompile(`(host|port) *= *'?([^' ]+)`)

// checkRoute checks that a worker's row in pg_dist_poolinfo leads to a working proxy.
// reached says whether Citus itself could connect to the worker.
func (c *checker) checkRoute(ctx context.Context, worker schema.Worker, reached bool) {
	const subject, defaultPort = "route", 6432
	serve := fmt.Sprintf("pgsindi serve --upstream URL --listen :%d --tls-cert PGDATA/server.crt --tls-key PGDATA/server.key", defaultPort)
	if worker.Route == "" {
		c.report(Problem, subject, "Citus sends the shard queries past any proxy", fmt.Sprintf(
			"On the worker: %s. Then on the coordinator, as a superuser: INSERT INTO pg_dist_poolinfo VALUES (%d, 'port=%d');", serve, worker.ID, defaultPort))
		return
	}
	host, port := worker.Host, worker.Port
	for _, match := range routeKeyword.FindAllStringSubmatch(worker.Route, -1) {
		if match[1] == "host" {
			host = match[2]
		} else {
			port, _ = strconv.Atoi(match[2])
		}
	}
	config, address := withAddress(c.config, host, port), net.JoinHostPort(host, strconv.Itoa(port))
	remedy := fmt.Sprintf("On the worker: %s. Or, on the coordinator: DELETE FROM pg_dist_poolinfo WHERE nodeid = %d;", serve, worker.ID)
	if secure, err := offersTLS(ctx, config); err == nil && !secure && !reached {
		c.report(Problem, subject, address+" has no TLS, which Citus asks for unless citus.node_conninfo says otherwise", remedy)
		return
	}
	ready, all, err := countReady(ctx, config)
	switch {
	case err != nil:
		c.report(Problem, subject, "no proxy answers at "+address+": "+cause(err), remedy)
	case !reached:
		c.report(Warning, subject, "the proxy at "+address+" answers, but Citus cannot connect to it as this role. "+
			"Either the role has no password in pg_dist_authinfo, which is harmless, or citus.node_conninfo rejects the proxy's certificate",
			"To tell which, run this as a role that searches: SELECT run_command_on_workers('SELECT 1');")
	case ready < all:
		c.report(Warning, subject, fmt.Sprintf("the proxy at %s has %d of %d indexes ready", address, ready, all), "SHOW sindi.status there says why.")
	default:
		c.ok(subject, "the proxy at %s has %d of %d indexes ready", address, ready, all)
	}
}

// withAddress returns a copy of config for the same role and database on another server.
func withAddress(config *pgx.ConnConfig, host string, port int) *pgx.ConnConfig {
	config = config.Copy()
	move := func(toHost *string, toPort *uint16, secure *tls.Config) {
		if *toHost, *toPort = host, uint16(port); secure != nil {
			secure.ServerName = host
		}
	}
	move(&config.Host, &config.Port, config.TLSConfig)
	for _, fallback := range config.Fallbacks {
		move(&fallback.Host, &fallback.Port, fallback.TLSConfig)
	}
	return config
}

func offersTLS(ctx context.Context, config *pgx.ConnConfig) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, config.ConnectTimeout)
	defer cancel()
	network, address := pgconn.NetworkAddress(config.Host, config.Port)
	conn, err := config.DialFunc(ctx, network, address)
	if err != nil {
		return false, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	request, _ := new(pgproto3.SSLRequest).Encode(nil)
	if _, err = conn.Write(request); err == nil {
		_, err = io.ReadFull(conn, request[:1])
	}
	return request[0] == 'S', err
}

// countReady asks a proxy for its status, and counts its indexes.
func countReady(ctx context.Context, config *pgx.ConnConfig) (ready, all int, err error) {
	conn, err := pgconn.ConnectConfig(ctx, &config.Config)
	if err != nil {
		return 0, 0, err
	}
	defer func() { _ = conn.Close(ctx) }()
	status, err := conn.Exec(ctx, "SHOW sindi.status").ReadAll()
	if err != nil {
		return 0, 0, err
	}
	for _, row := range status[0].Rows {
		const state = 2
		if len(row) > state && string(row[state]) == "ready" {
			ready++
		}
	}
	return ready, len(status[0].Rows), nil
}
