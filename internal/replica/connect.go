package replica

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/schema"
)

const (
	connectTimeout = 10 * time.Second
	closeTimeout   = time.Second
	knockTimeout   = time.Second
	// readBuffer spares a load and a stream most of their system calls.
	readBuffer = 256 << 10
)

// sessionSettings override the role's and the database's, besides those that schema.PinSettings
// sets. The first group makes a key's text the same in the load and in the stream, and readable in
// any client's session.
var sessionSettings = map[string]string{
	"DateStyle": "ISO, MDY", "IntervalStyle": "iso_8601", "TimeZone": "UTC", "extra_float_digits": "3", "bytea_output": "hex",

	"statement_timeout": "0", "lock_timeout": "0", "idle_in_transaction_session_timeout": "0", "idle_session_timeout": "0",
	"transaction_timeout": "0", "default_transaction_isolation": "read committed", "default_transaction_read_only": "off",
	"jit": "off", "max_parallel_workers_per_gather": "0",
	// A forced flush need not wait for standbys.
	"synchronous_commit": "local",
	// Citus hides shards from pg_class, and takes a load's LOCK of a shard for a change.
	schema.HideShards: "off", "citus.enable_manual_changes_to_shards": "on",
}

// withSetting returns a copy of a configuration from sessionConfig, whose sessions differ in one setting.
// A start-up parameter would not do, since sessionSettings are applied after those.
func withSetting(config *pgx.ConnConfig, name, value string) *pgx.ConnConfig {
	config, before := config.Copy(), config.AfterConnect
	config.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		if err := before(ctx, conn); err != nil {
			return err
		}
		// A replication connection takes no parameters, and both strings are the program's own.
		return conn.Exec(ctx, "SET "+name+" = '"+value+"'").Close()
	}
	return config
}

func sessionConfig(config *pgx.ConnConfig) *pgx.ConnConfig {
	config = config.Copy()
	schema.PinSettings(&config.Config, sessionSettings)
	// These two could spoil the login's own statements: the one that pins the settings, and the check for target_session_attrs.
	config.RuntimeParams["statement_timeout"], config.RuntimeParams["default_transaction_read_only"] = "0", "off"
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = "pgsindi"
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = connectTimeout
	}
	config.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend {
		return pgproto3.NewFrontend(bufio.NewReaderSize(r, readBuffer), w)
	}
	return config
}

const cannotConnectNow = "57P03"

// knock returns an error if Postgres turns new sessions away because it is shutting down.
func knock(ctx context.Context, config *pgx.ConnConfig) error {
	ctx, cancel := context.WithTimeout(ctx, knockTimeout)
	defer cancel()
	conn, err := pgconn.ConnectConfig(ctx, &config.Config)
	if err == nil {
		hangUp(conn)
	} else if sqlState(err) == cannotConnectNow {
		return err
	}
	return nil
}

// hangUp closes a connection, whether or not its work was canceled.
func hangUp(conn interface{ Close(context.Context) error }) {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	_ = conn.Close(ctx)
}

func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

// isRefusal reports whether Postgres turned down the login or the database, which trying again does not cure.
func isRefusal(err error) bool {
	const noSuchDatabase = "3D000"
	return strings.HasPrefix(sqlState(err), "28") || sqlState(err) == noSuchDatabase
}

// isOutage reports whether an error says that Postgres is down or out of reach, or has ended the session.
func isOutage(err error) bool {
	if state := sqlState(err); state != "" {
		return strings.HasPrefix(state, "57") || strings.HasPrefix(state, "08")
	}
	_, network := errors.AsType[*net.OpError](err)
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	return network || connecting || slices.ContainsFunc(
		[]error{io.EOF, io.ErrUnexpectedEOF, context.DeadlineExceeded, pgconn.ErrConnClosed, errShutDown, errSilent},
		func(cause error) bool { return errors.Is(err, cause) })
}

func milliseconds(d time.Duration) string { return strconv.FormatInt(d.Milliseconds(), 10) }
