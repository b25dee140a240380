// Package demo shows pgsindi at work on a throwaway Postgres.
//
// It uses only what a user would: the installer, SQL and the proxy.
// Its searches run under sindi.fallback = error, so a result that it prints
// came from the index.
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/url"
	"os/exec"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/localpg"
	"github.com/pgsindi/pgsindi/internal/proxy"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/simd"
)

// DefaultListen is where the proxy listens, unless that port is taken.
const DefaultListen = "127.0.0.1:6432"

const database = "postgres"

// Options configures a run.
type Options struct {
	// Listen is the proxy's address. Empty means DefaultListen, or a free port if that is taken.
	Listen string
	// Data is the directory of a BigANN set. Empty means Postgres's own catalogs.
	Data string
	// Once ends the run after the searches.
	Once bool
	// Stdout gets the narration and the results, and Stderr progress and warnings.
	Stdout, Stderr io.Writer
}

// A run is the state of one demo.
type run struct {
	Options
	set      *bigann.Set // nil if the demo searches Postgres's catalogs
	listener net.Listener
	password string // the superuser's password, which keeps the machine's other users out
	postgres *localpg.Server
	direct   *pgx.Conn // a connection that bypasses the proxy
	shown    bool      // whether the searches are done
}

// Run shows the demo and then, unless Once is set, serves until ctx ends.
// It always stops its processes and removes its files before it returns.
func Run(ctx context.Context, options Options) error {
	r := &run{Options: options, password: rand.Text()}
	err := r.run(ctx)
	if ctx.Err() != nil {
		// Any error at this point was caused by the interruption.
		err = nil
		if !r.shown {
			err = errors.New("interrupted")
		}
	}
	if r.postgres != nil {
		err = errors.Join(err, r.postgres.Stop())
	}
	return err
}

func (r *run) run(ctx context.Context) (err error) {
	// Check the flags and the environment before the slow steps.
	if err := simd.Err(); err != nil {
		return err
	}
	if r.Data != "" {
		if r.set, err = bigann.Open(r.Data); err != nil {
			return err
		}
	}
	if r.listener, err = listen(r.Listen); err != nil {
		return err
	}
	defer r.listener.Close()

	if err := r.startPostgres(ctx); err != nil {
		return err
	}
	defer r.direct.Close(ctx)
	content, err := r.load(ctx)
	if err != nil {
		return err
	}
	if err := schema.Install(ctx, r.direct, "public"); err != nil {
		return err
	}
	const createIndex = "SELECT sindi.create_index('docs', 'embedding')"
	r.printf("Indexing: %s;\n", createIndex)
	if _, err := r.direct.Exec(ctx, createIndex); err != nil {
		return fmt.Errorf("create the index: %w", err)
	}
	return r.withProxy(ctx, func(ctx context.Context) error { return r.show(ctx, content) })
}

func listen(addr string) (net.Listener, error) {
	if addr == "" {
		listener, err := net.Listen("tcp", DefaultListen)
		if errors.Is(err, syscall.EADDRINUSE) {
			return net.Listen("tcp", "127.0.0.1:0")
		}
		return listener, err
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("%w; give --listen a free HOST:PORT, such as 127.0.0.1:0 for any port", err)
	}
	return listener, nil
}

func (r *run) startPostgres(ctx context.Context) (err error) {
	r.postgres, err = localpg.Start(ctx, localpg.Options{
		Password: r.password,
		OnFetch: func(client string) {
			r.printf("Found no Postgres to run; fetching one with %s, for this run only.\n", client)
		},
	})
	if err != nil {
		return err
	}
	if r.direct, err = pgx.Connect(ctx, r.postgres.URL(localpg.Superuser, database)); err != nil {
		return err
	}
	r.printf("Started a throwaway Postgres %s on %s.\n", r.direct.PgConn().ParameterStatus("server_version"), r.postgres.Addr())
	return nil
}

// withProxy runs the proxy while use runs, and cancels the context of use if the proxy fails.
func (r *run) withProxy(ctx context.Context, use func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	served := make(chan error, 1)
	go func() {
		defer cancel()
		served <- proxy.Serve(ctx, proxy.Config{
			Upstream: r.postgres.URL(localpg.Superuser, database),
			Logger:   slog.New(slog.NewTextHandler(r.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn})),
		}, r.listener)
	}()
	err := use(ctx)
	cancel()
	if err := <-served; err != nil && !errors.Is(err, context.Canceled) {
		return fmt.Errorf("proxy: %w", err)
	}
	return err
}

// show runs the searches through the proxy, and then tells the user how to connect.
func (r *run) show(ctx context.Context, content *content) error {
	r.printf("Started pgsindi on %s, with the %s kernel.\n", r.listener.Addr(), simd.Kernel())
	conn, err := pgx.Connect(ctx, r.proxyURL())
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	if err := r.awaitIndex(ctx, conn, content.rows); err != nil {
		return err
	}
	if _, err := conn.Exec(ctx, "SET sindi.fallback = error"); err != nil {
		return err
	}
	for _, search := range content.searches {
		if err := r.compare(ctx, conn, search); err != nil {
			return fmt.Errorf("search: %w", err)
		}
	}
	r.shown = true

	if r.Once {
		r.printf("\nWithout --once the demo stays up, and you can go on with:\n\n  %s\n", r.psqlLine())
		return nil
	}
	r.printf("\nGo on in another terminal:\n\n  %s\n\n  %s;\n  SHOW sindi.status;\n\n", r.psqlLine(), content.suggestion)
	r.printf("Ctrl-C stops the demo and removes all its files.\n")
	<-ctx.Done()
	return nil
}

func (r *run) proxyURL() string {
	addr := r.listener.Addr().(*net.TCPAddr)
	host := addr.String()
	if addr.IP.IsUnspecified() {
		host = net.JoinHostPort("127.0.0.1", strconv.Itoa(addr.Port))
	}
	user := url.UserPassword(localpg.Superuser, r.password)
	return (&url.URL{Scheme: "postgres", User: user, Host: host, Path: database, RawQuery: "sslmode=disable"}).String()
}

// psqlLine returns a command that connects to the proxy. It uses the server's own psql if there is none on PATH.
func (r *run) psqlLine() string {
	arguments := " '" + r.proxyURL() + "'"
	if _, err := exec.LookPath("psql"); err == nil {
		return "psql" + arguments
	}
	if own, err := exec.LookPath(r.postgres.Bin("psql")); err == nil {
		return own + arguments
	}
	return "psql" + arguments + "   # psql is not installed here; any Postgres client takes this URL"
}

func (r *run) printf(format string, args ...any) {
	fmt.Fprintf(r.Stdout, format, args...)
}
