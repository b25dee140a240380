package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/localpg"
	"github.com/pgsindi/pgsindi/internal/proxy"
	"github.com/pgsindi/pgsindi/internal/schema"
)

const (
	// benchLock is the key of the advisory lock that a run holds: "sindiben" in ASCII.
	benchLock = 0x73696e646962656e
	// changeTimeout is the timeout of the statements that must finish even if the run is interrupted.
	changeTimeout = time.Minute
)

// A database is where the run keeps its tables, in a schema of its own.
type database struct {
	*run
	url             string
	direct, proxied *pgx.ConnConfig
	admin           *pgx.Conn // bypasses the proxy
	schema          string    // a name that needs no quoting
	searchPath      string
	// installed says that pgsindi's SQL objects are there for this run only.
	installed bool
	// indexed says that create_index has been called.
	indexed bool
	// types are the column types to measure, the main one first.
	types []corpus.Type
}

// openDatabase creates a schema and starts the proxy. Both last until the run ends.
func (r *run) openDatabase(ctx context.Context) (db *database, err error) {
	db = &database{run: r, url: r.Upstream, schema: "pgsindi_bench_" + strings.ToLower(rand.Text()[:12])}
	if r.PostgresBin != "" {
		if db.url, err = r.startPostgres(ctx); err != nil {
			return nil, err
		}
	}
	if db.direct, err = pgx.ParseConfig(db.url); err != nil {
		return nil, fmt.Errorf("--upstream: %w", err)
	}
	if db.admin, err = db.connect(ctx, db.direct); err != nil {
		return nil, err
	}
	for _, step := range []func(context.Context) error{db.inspect, db.createSchema, db.chooseTypes, db.startProxy} {
		if err := step(ctx); err != nil {
			return nil, err
		}
	}
	return db, nil
}

func (r *run) startPostgres(ctx context.Context) (url string, err error) {
	r.say("Starting a throwaway Postgres.")
	server, err := localpg.Start(ctx, localpg.Options{
		BinDir: r.PostgresBin, Password: rand.Text(), Durable: true,
		Settings: map[string]string{"shared_buffers": "2GB", "max_wal_size": "4GB"},
	})
	if err != nil {
		return "", err
	}
	r.atEnd(server.Stop)
	url = server.URL(localpg.Superuser, "postgres")
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx)
	if _, err := conn.Exec(ctx, "CREATE EXTENSION vector"); err != nil {
		r.say("Going on without pgvector: %v.", err)
	}
	return url, nil
}

// connect opens a session that lasts until the run ends, with the run's schema on its search path.
func (db *database) connect(ctx context.Context, config *pgx.ConnConfig) (*pgx.Conn, error) {
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	db.closeAtEnd(func() { _ = conn.Close(context.WithoutCancel(ctx)) })
	if db.searchPath != "" {
		_, err = conn.Exec(ctx, "SET search_path = "+db.searchPath)
	}
	return conn, err
}

func (db *database) connectMany(ctx context.Context, config *pgx.ConnConfig, n int) (sessions []*pgx.Conn, err error) {
	sessions = make([]*pgx.Conn, n)
	for i := range sessions {
		if sessions[i], err = db.connect(ctx, config); err != nil {
			return nil, err
		}
	}
	return sessions, nil
}

// inspect refuses a database where the run would fail late, or do harm.
func (db *database) inspect(ctx context.Context) error {
	var alone bool
	var walLevel, publication string
	err := db.admin.QueryRow(ctx, `SELECT pg_try_advisory_lock($1), current_setting('wal_level'),
		coalesce((SELECT min(pubname::text) FROM pg_publication WHERE puballtables), ''),
		to_regnamespace('sindi') IS NULL AND NOT EXISTS (SELECT FROM pg_publication WHERE pubname = $2)`,
		int64(benchLock), schema.Publication).Scan(&alone, &walLevel, &publication, &db.installed)
	// The end of the session would release the lock too, but perhaps only after the next run has tried to take it.
	db.closeAtEnd(func() { _ = change(ctx, db.admin, "SELECT pg_advisory_unlock_all()") })
	switch {
	case err != nil:
		return err
	case !alone:
		return errors.New("another pgsindi bench is running in this database; wait for it to end")
	case walLevel != "logical":
		return fmt.Errorf("the server's wal_level is %s; set it to logical and restart the server", walLevel)
	case publication != "":
		return fmt.Errorf("publication %q would send the benchmark's tables to its subscribers; use another database", publication)
	}
	return nil
}

// createSchema makes the run's schema, and installs pgsindi if it is missing.
func (db *database) createSchema(ctx context.Context) error {
	db.say("Working on the server at %[2]s, in schema %[1]s, which is removed afterwards.", db.schema, db.admin.PgConn().Conn().RemoteAddr())
	script := "CREATE SCHEMA " + db.schema + ";\n"
	if db.installed {
		db.say("pgsindi is not installed there; installing it for this run only.")
		script += schema.Script(db.schema)
	}
	if err := change(ctx, db.admin, script); err != nil {
		return fmt.Errorf("create schema %s: %w", db.schema, err)
	}
	db.atEnd(func() error {
		if err := db.dropSchema(context.WithoutCancel(ctx)); err != nil {
			return fmt.Errorf("schema %[1]s is left behind: %[2]w; remove it with DROP SCHEMA %[1]s CASCADE", db.schema, err)
		}
		return nil
	})
	return nil
}

// change runs statements as one transaction, which finishes even if the run is
// interrupted. The cleanup thus knows what there is to remove.
func change(ctx context.Context, conn *pgx.Conn, script string) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), changeTimeout)
	defer cancel()
	return conn.PgConn().Exec(ctx, script).Close()
}

// dropSchema removes what the run created. It opens a new session, since an interruption breaks the others.
func (db *database) dropSchema(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	conn, err := pgx.ConnectConfig(ctx, db.direct)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)

	if db.indexed {
		_, err := conn.Exec(ctx, `SELECT sindi.drop_index(x.relation, x.attribute) FROM sindi.indexed_columns x
			JOIN pg_class c ON c.oid = x.relation WHERE c.relnamespace = $1::text::regnamespace`, db.schema)
		if err != nil {
			return err
		}
	}
	script := "DROP SCHEMA " + db.schema + " CASCADE;"
	if db.installed {
		var others int
		if err := conn.QueryRow(ctx, "SELECT count(*) FROM sindi.indexed_columns").Scan(&others); err != nil {
			return err
		}
		if others == 0 {
			script += "DROP PUBLICATION " + schema.Publication + "; DROP SCHEMA sindi CASCADE"
		} else {
			db.say(`Schema sindi stays, as it has come into use. Run "pgsindi install" to complete it.`)
		}
	}
	return conn.PgConn().Exec(ctx, script).Close()
}

// chooseTypes finds the types that sparse_ip takes, and puts the schemas of
// the function and of the types on the search path.
func (db *database) chooseTypes(ctx context.Context) error {
	var available, schemas []string
	err := db.admin.QueryRow(ctx, `SELECT array_agg(t.typname::text), array_agg(format('%s, %s', p.pronamespace::regnamespace, t.typnamespace::regnamespace))
		FROM pg_proc p JOIN pg_type t ON t.oid = p.proargtypes[0]
		WHERE p.proname = 'sparse_ip' AND starts_with(p.prosrc, $1)`, schema.FunctionMark).Scan(&available, &schemas)
	if err != nil {
		return err
	}
	if len(available) == 0 {
		return errors.New(`the database has a part of pgsindi, but no sparse_ip; run "pgsindi install"`)
	}

	var obstacle string
	switch {
	case !slices.Contains(available, string(corpus.Sparsevec)):
		obstacle = `sparsevec needs pgvector 0.7 or later: run CREATE EXTENSION vector, and then any "pgsindi install" again`
	case db.set.Dimensions > corpus.MaxSparsevecDimensions:
		obstacle = fmt.Sprintf("the set has %d columns, and sparsevec allows %d", db.set.Dimensions, corpus.MaxSparsevecDimensions)
	}
	switch {
	case obstacle != "" && db.Type == corpus.Sparsevec:
		return errors.New(obstacle)
	case db.Type != "":
		db.types = []corpus.Type{db.Type}
	case obstacle != "":
		db.say("Measuring jsonb only; %s.", obstacle)
		db.types = []corpus.Type{corpus.JSONB}
	default:
		db.types = []corpus.Type{corpus.Sparsevec, corpus.JSONB}
	}
	db.searchPath = db.schema + ", " + strings.Join(schemas, ", ")
	_, err = db.admin.Exec(ctx, "SET statement_timeout = 0; SET search_path = "+db.searchPath)
	return err
}

func (db *database) startProxy(ctx context.Context) error {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	address := listener.Addr().(*net.TCPAddr)
	db.proxied = db.direct.Copy()
	db.proxied.Host, db.proxied.Port = address.IP.String(), uint16(address.Port)
	db.proxied.TLSConfig, db.proxied.Fallbacks = nil, nil

	ctx, stop := context.WithCancel(ctx)
	served := make(chan error, 1)
	go func() {
		log := slog.New(slog.NewTextHandler(db.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
		served <- proxy.Serve(ctx, proxy.Config{Upstream: db.url, Logger: log}, listener)
	}()
	db.atEnd(func() error {
		stop()
		if err := <-served; err != nil && !errors.Is(err, context.Canceled) {
			return fmt.Errorf("proxy: %w", err)
		}
		return nil
	})
	return nil
}
