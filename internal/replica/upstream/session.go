// Package upstream configures the replica's own sessions with Postgres, and classifies their errors.
// It knows nothing of what the sessions are used for.
//
// A session that is opened with Config has the same settings whatever the role's and the
// database's defaults are, and its search_path is pg_catalog.
package upstream

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/schema"
)

const (
	// ConnectTimeout bounds a login, unless the URL gives another limit.
	ConnectTimeout = 10 * time.Second
	// CloseTimeout bounds the orderly end of a session.
	CloseTimeout = time.Second
	// readBuffer is large enough to spare a load and a stream most of their system calls.
	readBuffer = 256 << 10
)

// sessionSettings override the role's and the database's defaults, in addition to those that schema.PinSettings sets.
var sessionSettings = map[string]string{
	// A key must have the same text in the load and in the stream, and any client's session must be able to read it.
	"DateStyle": "ISO, MDY", "IntervalStyle": "iso_8601", "TimeZone": "UTC", "extra_float_digits": "3", "bytea_output": "hex",

	"statement_timeout": "0", "lock_timeout": "0", "idle_in_transaction_session_timeout": "0", "idle_session_timeout": "0",
	"transaction_timeout": "0", "default_transaction_isolation": "read committed", "default_transaction_read_only": "off",
	"jit": "off", "max_parallel_workers_per_gather": "0",
	// A commit whose only purpose is to flush the WAL need not wait for standbys.
	"synchronous_commit": "local",
	// By default Citus hides shards from pg_class, and refuses to let a load LOCK one.
	schema.HideShards: "off", "citus.enable_manual_changes_to_shards": "on",
}

// Config returns a copy of config that is set up for the replica's sessions.
func Config(config *pgx.ConnConfig) *pgx.ConnConfig {
	config = config.Copy()
	schema.PinSettings(&config.Config, sessionSettings)
	// These two are also start-up parameters, because they could break the statements that run
	// during the login: the check for target_session_attrs, and the one that pins the settings.
	config.RuntimeParams["statement_timeout"], config.RuntimeParams["default_transaction_read_only"] = "0", "off"
	config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], "pgsindi")
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, ConnectTimeout)
	config.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend {
		return pgproto3.NewFrontend(bufio.NewReaderSize(r, readBuffer), w)
	}
	return config
}

// WithTimeout returns a copy of a result of Config in which one of Postgres's timeouts, such as
// lock_timeout, is set. A start-up parameter would not do, because Config's settings override those.
func WithTimeout(config *pgx.ConnConfig, setting string, timeout time.Duration) *pgx.ConnConfig {
	config, before := config.Copy(), config.AfterConnect
	config.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		if err := before(ctx, conn); err != nil {
			return err
		}
		// A replication connection accepts no parameters. The setting's name is a constant of the program.
		return conn.Exec(ctx, fmt.Sprintf("SET %s = '%d'", setting, timeout.Milliseconds())).Close()
	}
	return config
}

// CheckAccepting tries to open a session, and returns an error only if Postgres rejects it because it is shutting down.
func CheckAccepting(ctx context.Context, config *pgx.ConnConfig) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	conn, err := pgconn.ConnectConfig(ctx, &config.Config)
	if err == nil {
		Close(conn)
	} else if SQLState(err) == CannotConnectNow {
		return err
	}
	return nil
}

// Close ends a session in an orderly way, even if the context of its work has been canceled.
func Close(conn interface{ Close(context.Context) error }) {
	ctx, cancel := context.WithTimeout(context.Background(), CloseTimeout)
	defer cancel()
	_ = conn.Close(ctx)
}
