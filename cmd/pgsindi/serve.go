package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/spf13/cobra"

	"github.com/pgsindi/pgsindi/internal/doctor"
	"github.com/pgsindi/pgsindi/internal/proxy"
	"github.com/pgsindi/pgsindi/pgwire"
)

// A server holds the flags of the serve command.
type server struct {
	config      proxy.Config
	addresses   []string
	httpAddress string
	pair        keyPair
}

func serveCommand() *cobra.Command {
	var s server
	var logLevel, logFormat string
	config := &s.config
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the proxy",
		Long: `Serve relays clients to Postgres, and answers their searches on indexed columns.

The role in --upstream only loads and follows the tables: it needs REPLICATION
and SELECT on them. Clients log in as themselves.`,
		Example: `  pgsindi serve --upstream postgres://replicator@localhost/shop
  pgsindi serve --upstream postgres://replicator@localhost/shop --data-dir /var/lib/pgsindi
  pgsindi serve --upstream 'postgres://replicator@db/shop?sslmode=verify-full' \
      --listen :6432 --tls-cert proxy.crt --tls-key proxy.key --require-tls
  psql -h 127.0.0.1 -p 6432 shop`,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if config.Logger, err = newLogger(cmd.ErrOrStderr(), logLevel, logFormat); err != nil {
				return err
			}
			if err = s.run(cmd.Context()); err != nil && logFormat == "json" {
				config.Logger.Error("cannot serve", "error", describe(err))
				return errLogged
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&config.Upstream, "upstream", "", "libpq `URL` of the database")
	flags.StringSliceVar(&s.addresses, "listen", []string{"127.0.0.1:6432"}, "`addresses` for clients: HOST:PORT, or a Unix socket or its directory")
	flags.StringVar(&s.pair.certFile, "tls-cert", "", "PEM `file` of the certificate for clients; reloaded when it changes")
	flags.StringVar(&s.pair.keyFile, "tls-key", "", "PEM `file` of the certificate's private key")
	flags.BoolVar(&config.RequireTLS, "require-tls", false, "refuse logins over TCP without TLS")
	flags.BoolVar(&config.TakePasswords, "take-passwords", false, "if SCRAM cannot be relayed, ask the client for its password inside TLS and log in with that")
	flags.BoolVar(&config.AllowTrust, "allow-trust", false, "admit clients from other hosts that Postgres asks for no password, and logins by peer authentication")
	flags.BoolVar(&config.DistrustOwners, "distrust-owners", false,
		"refuse to index a table that only a SELECT can load, since its owner could run code as the proxy's role")
	flags.IntVar(&config.MaxClients, "max-clients", pgwire.DefaultMaxClients, "largest `number` of client sessions")
	flags.IntVar(&config.MaxSearches, "max-searches", 0, "`number` of searches that work on the indexes at once (default: 4 for each core)")
	flags.DurationVar(&config.LoginTimeout, "login-timeout", pgwire.DefaultLoginTimeout, "longest time from a connection to the end of its login")
	flags.DurationVar(&config.ShutdownTimeout, "shutdown-timeout", 20*time.Second, "time that open transactions get after SIGTERM")
	flags.StringVar(&config.Recall, "recall", "0.99", "default of sindi.recall: the mean `recall` to reach; 1 is exact")
	flags.StringVar(&config.Fallback, "fallback", "postgres", "default of sindi.fallback: postgres or error")
	flags.StringVar(&config.Consistency, "consistency", "strong", "default of sindi.consistency: strong or eventual")
	flags.DurationVar(&config.WaitTimeout, "wait-timeout", proxy.DefaultWaitTimeout, "longest wait of a search for replication")
	flags.DurationVar(&config.BuildWait, "build-wait", time.Second, "longest wait of a search for an index that is being built")
	flags.IntVar(&config.MaxFallbacks, "max-fallbacks", proxy.DefaultMaxFallbacks,
		"`number` of scans that Postgres runs at once because an index is not ready or is behind, or a search gave up")
	flags.Var((*byteSize)(&config.MaxMemory), "max-memory", "memory for all indexes (default: 3/4 of the cgroup's or the machine's)")
	flags.StringVar(&config.DataDir, "data-dir", "", "`directory` for checkpoints and for what exceeds --max-memory; with it the replication slot is permanent")
	flags.DurationVar(&config.CheckpointInterval, "checkpoint-interval", proxy.DefaultCheckpointInterval, "time between checkpoints")
	flags.DurationVar(&config.StreamTimeout, "stream-timeout", proxy.DefaultStreamTimeout, "how long Postgres may be silent before replication reconnects")
	shardLoginFlags(cmd, &config.ShardLogin)
	flags.StringVar(&logLevel, "log-level", "info", "debug, info, warn or error; debug logs each fallback")
	flags.StringVar(&logFormat, "log-format", "text", "text or json")
	flags.StringVar(&s.httpAddress, "http", "", "`address` for /metrics, /healthz, /serving and /readyz")
	flags.BoolVar(&config.Profiling, "pprof", false, "also serve /debug/pprof/ at the address of --http")
	offerChoices(cmd, "fallback", "postgres", "error")
	offerChoices(cmd, "consistency", "strong", "eventual")
	offerChoices(cmd, "log-level", "debug", "info", "warn", "error")
	offerChoices(cmd, "log-format", "text", "json")
	return cmd
}

func (s *server) run(ctx context.Context) error {
	upstream, err := parseUpstream(s.config.Upstream)
	if err != nil {
		return err
	}
	if err := checkServe(s.config); err != nil {
		return err
	}
	if err := setUpTLS(&s.config, &s.pair); err != nil {
		return err
	}
	if s.httpAddress != "" {
		if s.config.HTTP, err = new(net.ListenConfig).Listen(ctx, "tcp", s.httpAddress); err != nil {
			return fmt.Errorf("%w; choose another address with --http HOST:PORT", err)
		}
	} else if s.config.Profiling {
		return errors.New("--pprof needs --http HOST:PORT")
	}
	listeners, err := listenAll(ctx, s.addresses)
	if err != nil {
		return err
	}
	// Operators send SIGHUP to reload certificates. That happens without it, so it must not stop the proxy.
	signal.Ignore(syscall.SIGHUP)
	// During a shutdown, a second Ctrl-C ends the process at once.
	context.AfterFunc(ctx, func() { signal.Reset(os.Interrupt) })
	logFindings(ctx, upstream, s.config)
	return proxy.Serve(ctx, s.config, listeners...)
}

func setUpTLS(c *proxy.Config, pair *keyPair) error {
	switch {
	case (pair.certFile == "") != (pair.keyFile == ""):
		return errors.New("--tls-cert and --tls-key go together; give both")
	case pair.certFile == "" && (c.RequireTLS || c.TakePasswords):
		return errors.New("--require-tls and --take-passwords need a certificate; give --tls-cert and --tls-key")
	case pair.certFile == "":
		return nil
	}
	if _, err := pair.load(); err != nil {
		return fmt.Errorf("--tls-cert, --tls-key: %w", err)
	}
	pair.log, c.Certificate = c.Logger, pair.certificate
	return nil
}

func checkServe(c proxy.Config) error {
	switch {
	case c.WaitTimeout <= 0:
		return errors.New("--wait-timeout must be positive; to skip the wait, pass --consistency eventual")
	case c.BuildWait < 0:
		return errors.New("--build-wait must not be negative; 0 skips the wait")
	case c.MaxFallbacks < 1:
		return errors.New("--max-fallbacks must be at least 1; to allow no scan, pass --fallback error")
	case c.MaxClients < 1 || c.MaxSearches < 0:
		return errors.New("--max-clients and --max-searches must be at least 1")
	case c.LoginTimeout <= 0:
		return errors.New("--login-timeout must be positive")
	case c.ShutdownTimeout < 0:
		return errors.New("--shutdown-timeout must not be negative; 0 ends all sessions at once")
	case c.CheckpointInterval < time.Second:
		return errors.New("--checkpoint-interval must be at least 1s")
	case c.StreamTimeout < time.Second || c.StreamTimeout > 24*time.Hour:
		return errors.New("--stream-timeout must be from 1s to 24h")
	}
	return nil
}

// logFindings runs doctor's checks and logs their warnings and problems. The proxy starts regardless.
func logFindings(ctx context.Context, upstream *pgx.ConnConfig, config proxy.Config) {
	const timeout = 3 * time.Second
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	options := doctor.Options{MaxMemory: cmp.Or(config.MaxMemory, proxy.DefaultMaxMemory()), Resumes: config.DataDir != "", ShardLogin: config.ShardLogin}
	for _, f := range doctor.Check(ctx, upstream, options) {
		if f.Level == doctor.OK {
			continue
		}
		details := []any{"check", f.Subject, "found", f.Text, "fix", f.Fix}
		if len(f.Variants) == 1 {
			details = append(details, slog.String("untried_fix_for_provider", f.Variants[0].Fix))
		}
		config.Logger.Warn("a check of the set-up has found a "+string(f.Level), details...)
	}
}
