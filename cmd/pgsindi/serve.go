package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/spf13/cobra"

	"github.com/pgsindi/pgsindi/internal/proxy"
)

func serveCommand() *cobra.Command {
	var config proxy.Config
	var listen, logLevel string
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the proxy",
		Long: `Serve relays clients to Postgres, and answers their searches on indexed columns.

The role in --upstream only loads and follows the tables: it needs REPLICATION
and SELECT on them. Clients log in as themselves.`,
		Example: `  pgsindi serve --upstream postgres://replicator@localhost/shop
  psql -h 127.0.0.1 -p 6432 shop`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := checkUpstream(config.Upstream); err != nil {
				return err
			}
			if config.WaitTimeout <= 0 {
				return errors.New("--wait-timeout must be positive; to skip the wait, pass --consistency eventual")
			}
			var level slog.Level
			if level.UnmarshalText([]byte(logLevel)) != nil {
				return fmt.Errorf("invalid --log-level %q; it must be debug, info, warn or error", logLevel)
			}
			config.Logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
			listener, err := new(net.ListenConfig).Listen(cmd.Context(), "tcp", listen)
			if err != nil {
				return fmt.Errorf("%w; choose another address with --listen HOST:PORT", err)
			}
			return proxy.Serve(cmd.Context(), listener, config)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&config.Upstream, "upstream", "", "libpq `URL` of the database")
	flags.StringVar(&listen, "listen", "127.0.0.1:6432", "`address` for clients")
	flags.StringVar(&config.Recall, "recall", "0.99", "default of sindi.recall: the mean `recall` to reach; 1 is exact")
	flags.StringVar(&config.Fallback, "fallback", "postgres", "default of sindi.fallback: postgres or error")
	flags.StringVar(&config.Consistency, "consistency", "strong", "default of sindi.consistency: strong or eventual")
	flags.DurationVar(&config.WaitTimeout, "wait-timeout", proxy.DefaultWaitTimeout, "longest wait of a search for replication")
	flags.StringVar(&logLevel, "log-level", "info", "debug, info, warn or error; debug logs each fallback")
	return cmd
}
