package doctor

import (
	"context"
	"crypto/tls"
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

	"github.com/pgsindi/pgsindi/internal/schema"
)

func (c *checkup) findWorkers(ctx context.Context) (err error) {
	if c.Cluster {
		c.workers, err = schema.Workers(ctx, c.conn)
	}
	return err
}

// needsProxy reports whether the server is to be streamed from. A coordinator is only if it has indexes of its own.
func (c *checkup) needsProxy(ctx context.Context) bool {
	needs := len(c.workers) == 0
	if !needs {
		// It fails where pgsindi is not installed, which is reported later.
		_ = c.conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM (SELECT relation FROM sindi.indexed_columns UNION SELECT relation FROM sindi.announcements()) t
			WHERE NOT sindi.is_distributed(relation))`).Scan(&needs)
	}
	return needs
}

// checkDistributed checks what a node makes of the distributed tables' indexes, and returns their number.
func (c *checkup) checkDistributed(ctx context.Context) (int, error) {
	var worker bool
	var announced, pending int
	err := c.conn.QueryRow(ctx, `SELECT sindi.is_worker(), (SELECT count(*) FROM sindi.announcements()),
		(SELECT count(*) FROM sindi.pending_shards() s WHERE sindi.is_worker() OR sindi.is_published($1, s))`, schema.Announcements).Scan(&worker, &announced, &pending)
	if pending > 0 && c.Cluster {
		c.note(Warning, "shards", fmt.Sprintf("%d are yet to be listed or let go", pending), "Start this node's proxy. If it runs, its log has the cause.")
	}
	if err != nil || worker {
		return announced, err
	}
	return c.checkAnnouncements(ctx)
}

// announcementsQuery has a row for each distributed table's index, and for a plain table's whose owner could not distribute it.
// It gives the first thing that is amiss, with its fix.
const announcementsQuery = `
	SELECT format('%s.%s', t.oid::regclass, coalesce(x.attribute, a.attribute)), coalesce(f.grave, false), coalesce(f.text, ''), coalesce(f.fix, '')
	  FROM sindi.indexed_columns x FULL JOIN sindi.announcements() a USING (id)
	  JOIN pg_class t ON t.oid = coalesce(a.relation, x.relation)
	  JOIN pg_publication p ON p.pubname = $1
	 CROSS JOIN sindi.is_distributed(t.oid) AS distributed
	 CROSS JOIN sindi.obstacle(t.oid, coalesce(x.attribute, a.attribute)) o
	  LEFT JOIN LATERAL (SELECT * FROM (VALUES
		(1, true, distributed AND o.code IS NOT NULL, o.message, o.hint),
		(2, true, distributed AND a.attribute IS DISTINCT FROM coalesce(x.attribute, a.attribute),
			'a worker without shards of it would not know its column, which is unannounced or renamed',
			format('SELECT sindi.create_index(%L, %L, %L);', t.oid::regclass, x.attribute, x.options)),
		(3, distributed, a.id IS NOT NULL AND NOT pg_has_role(p.pubowner, t.relowner, 'USAGE'),
			'the role that installed pgsindi does not own the table, so it cannot publish shards of it',
			format('ALTER TABLE %s OWNER TO %s;', t.oid::regclass, p.pubowner::regrole)),
		(4, true, distributed AND NOT has_table_privilege(t.oid, 'SELECT'),
			'the proxy''s role may not read the table', format('GRANT SELECT ON %s TO %I;', t.oid::regclass, current_user)),
		(5, false, sindi.is_searched_locally(t.oid),
			'no index answers for the rows that the coordinator holds itself, as it does those of a reference table or of one that refers to it',
			'Distribute the table, and keep its shards on the workers.')
		) AS faults (rank, grave, holds, text, fix) WHERE holds ORDER BY rank LIMIT 1) f ON true
	 WHERE distributed OR f.holds ORDER BY id`

func (c *checkup) checkAnnouncements(ctx context.Context) (int, error) {
	rows, _ := c.conn.Query(ctx, announcementsQuery, schema.Announcements)
	var name, text, fix string
	var grave bool
	tag, err := pgx.ForEachRow(rows, []any{&name, &grave, &text, &fix}, func() error {
		switch {
		case grave:
			c.note(Problem, "index", name+": "+text, strings.TrimPrefix(fix, "Run: "))
		case text != "":
			c.note(Warning, "index", name+": "+text, fix)
		default:
			c.ok("index", "%s is distributed, and announced to the workers", name)
		}
		return nil
	})
	return int(tag.RowsAffected()), err
}

// checkWorkers runs all checks on each worker, and tries the way to its proxy.
func (c *checkup) checkWorkers(ctx context.Context) error {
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
		c.note(Warning, "settings", fmt.Sprintf("Citus opens up to %d connections to a worker but keeps %d, and a search on a new one is many times slower", opened, kept),
			fmt.Sprintf("ALTER SYSTEM SET citus.max_cached_conns_per_worker = %d; SELECT pg_reload_conf(); or lower citus.max_adaptive_executor_pool_size.", opened))
	}
	if propagated != "local" {
		c.note(Warning, "settings", "Citus passes no setting on, so SET LOCAL sindi.recall would not reach the proxies",
			"ALTER SYSTEM SET citus.propagate_set_commands = 'local'; SELECT pg_reload_conf();")
	}
	// Few roles may read citus.node_conninfo, so a connection by Citus itself tells whether it insists on TLS.
	rows, _ := c.conn.Query(ctx, "SELECT nodeid FROM run_command_on_workers('SELECT 1') JOIN pg_dist_node USING (nodename, nodeport) WHERE success")
	reached, err := pgx.CollectRows(rows, pgx.RowTo[int])
	if err != nil {
		return err
	}
	for _, worker := range c.workers {
		node := newCheckup(moved(c.config, worker.Host, worker.Port), c.Options)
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

// checkRoute follows a worker's row of pg_dist_poolinfo. reached says that Citus could connect that way.
func (c *checkup) checkRoute(ctx context.Context, worker schema.Worker, reached bool) {
	const subject, defaultPort = "route", 6432
	serve := fmt.Sprintf("pgsindi serve --upstream URL --listen :%d --tls-cert PGDATA/server.crt --tls-key PGDATA/server.key", defaultPort)
	if worker.Route == "" {
		c.note(Problem, subject, "Citus sends the shard queries past any proxy", fmt.Sprintf(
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
	config, address := moved(c.config, host, port), net.JoinHostPort(host, strconv.Itoa(port))
	remedy := fmt.Sprintf("On the worker: %s. Or, on the coordinator: DELETE FROM pg_dist_poolinfo WHERE nodeid = %d;", serve, worker.ID)
	if secure, err := offersTLS(ctx, config); err == nil && !secure && !reached {
		c.note(Problem, subject, address+" has no TLS, which Citus asks for unless citus.node_conninfo says otherwise", remedy)
		return
	}
	ready, all, err := countReady(ctx, config)
	switch {
	case err != nil:
		c.note(Problem, subject, "no proxy answers at "+address+": "+cause(err), remedy)
	case !reached:
		c.note(Warning, subject, "the proxy at "+address+" answers, but Citus cannot connect to it as this role. "+
			"Either the role has no password in pg_dist_authinfo, which is harmless, or citus.node_conninfo rejects the proxy's certificate",
			"To tell which, run this as a role that searches: SELECT run_command_on_workers('SELECT 1');")
	case ready < all:
		c.note(Warning, subject, fmt.Sprintf("the proxy at %s has %d of %d indexes ready", address, ready, all), "SHOW sindi.status there says why.")
	default:
		c.ok(subject, "the proxy at %s has %d of %d indexes ready", address, ready, all)
	}
}

// moved returns a configuration for the same role and database on another server.
func moved(config *pgx.ConnConfig, host string, port int) *pgx.ConnConfig {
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
