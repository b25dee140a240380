package schema

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// A Worker is an active primary node of a Citus cluster, other than the coordinator.
type Worker struct {
	ID   int
	Host string
	Port int
	// Route is the worker's poolinfo in pg_dist_poolinfo, or empty if it has none.
	Route string
}

// Workers returns the workers of a Citus cluster if conn is to its coordinator, and otherwise none.
func Workers(ctx context.Context, conn *pgx.Conn) ([]Worker, error) {
	var citus bool
	if err := conn.QueryRow(ctx, "SELECT "+HasCitus).Scan(&citus); err != nil || !citus {
		return nil, err
	}
	rows, _ := conn.Query(ctx, `SELECT nodeid, nodename, nodeport, coalesce(poolinfo, '')
		FROM pg_catalog.pg_dist_node LEFT JOIN pg_catalog.pg_dist_poolinfo USING (nodeid)
		WHERE groupid <> 0 AND isactive AND noderole = 'primary' AND (SELECT groupid = 0 FROM pg_catalog.pg_dist_local_group) ORDER BY nodeid`)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[Worker])
}

// onWorkers runs a statement that returns one value on each worker, in a transaction of its own.
// The statement does not get this session's search_path, so it must qualify every name.
func onWorkers(ctx context.Context, conn *pgx.Conn, sql string) (values []string, err error) {
	if workers, err := Workers(ctx, conn); err != nil || len(workers) == 0 {
		return nil, err
	}
	rows, _ := conn.Query(ctx, "SELECT nodename || ':' || nodeport, success, result FROM pg_catalog.run_command_on_workers($1)", sql)
	var node, result string
	var success bool
	var failures []error
	_, err = pgx.ForEachRow(rows, []any{&node, &success, &result}, func() error {
		if success {
			values = append(values, result)
		} else {
			failures = append(failures, fmt.Errorf("worker %s: %s", node, result))
		}
		return nil
	})
	return values, errors.Join(append(failures, err)...)
}

// onAllNodes runs a statement as onWorkers does, and on conn's own server too.
func onAllNodes(ctx context.Context, conn *pgx.Conn, sql string) ([]string, error) {
	var own string
	failure := conn.QueryRow(ctx, sql).Scan(&own)
	values, err := onWorkers(ctx, conn, sql)
	return append(values, own), errors.Join(failure, err)
}

// clearWorkers drops the objects that each worker has created for itself. They would make
// the script fail when Citus propagates it. So that a failure removes nothing, every
// node first runs the script and rolls it back.
func clearWorkers(ctx context.Context, conn *pgx.Conn, script string) error {
	if workers, err := Workers(ctx, conn); err != nil || len(workers) == 0 {
		return nothingRemoved(err)
	}
	locally := func(statements string) string {
		// The statements hold names that any role can choose, so no dollar quote is safe around them.
		return "DO " + quoteLiteral(`BEGIN SET LOCAL citus.enable_ddl_propagation = off; SET LOCAL lock_timeout = '2s';
			SET LOCAL search_path = pg_catalog, pg_temp; `+statements+` END`)
	}
	trial := locally(script + " RAISE SQLSTATE 'SI000'; EXCEPTION WHEN SQLSTATE 'SI000' THEN NULL;")
	if _, err := conn.Exec(ctx, trial); err != nil {
		return nothingRemoved(err)
	}
	if _, err := onWorkers(ctx, conn, trial); err != nil {
		return nothingRemoved(err)
	}
	// Drop this publication first. While it exists, a worker's proxy would create its node's objects again.
	_, err := conn.Exec(ctx, "DROP PUBLICATION IF EXISTS "+Announcements)
	if err == nil {
		_, err = onWorkers(ctx, conn, locally(dropLocal))
	}
	if err != nil {
		return fmt.Errorf("only a part was removed; run uninstall again: %w", err)
	}
	return nil
}
