// Pgsindi is a PostgreSQL proxy that answers sparse-vector searches from an in-memory index.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func main() {
	hidePasswords()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := rootCommand().ExecuteContext(ctx)
	stop()
	if err == nil {
		return
	}
	if !errors.Is(err, errLogged) {
		fmt.Fprintln(os.Stderr, "pgsindi:", describe(err))
	}
	os.Exit(1)
}

// describe returns an error's text for the user. It adds Postgres's hint, and masks passwords.
func describe(err error) string {
	message := err.Error()
	if _, quotesURL := errors.AsType[*pgconn.ParseConfigError](err); quotesURL {
		message = withoutPasswords(message)
	}
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Hint != "" {
		message += "\nhint: " + pgErr.Hint
	}
	return message
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "pgsindi",
		Short: "A Postgres proxy that answers sparse-vector searches from an in-memory index",
		Long: `pgsindi stands in front of an unmodified Postgres. It answers
ORDER BY sparse_ip(column, query) LIMIT k from an index, and relays all other SQL.

Every flag is also an environment variable: --wait-timeout is PGSINDI_WAIT_TIMEOUT.`,
		Example: `  pgsindi demo
  pgsindi install --upstream postgres://app@localhost/shop
  pgsindi doctor --upstream postgres://replicator@localhost/shop
  pgsindi serve --upstream postgres://replicator@localhost/shop`,
		Version:           programVersion(),
		SilenceUsage:      true,
		SilenceErrors:     true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error { return readEnvironment(cmd.Flags()) },
	}
	root.Flags().Bool("version", false, "print the version") // Cobra's default flag would also take -v.
	root.SetVersionTemplate("pgsindi {{.Version}}\n")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see \"%s --help\"", err, cmd.CommandPath())
	})
	root.AddCommand(benchCommand(), demoCommand(), doctorCommand(), installCommand(), serveCommand(), uninstallCommand(), versionCommand())
	for _, cmd := range root.Commands() {
		cmd.Args, cmd.ValidArgsFunction = onlyFlags, cobra.NoFileCompletions
	}
	addCompletion(root)
	return root
}

// onlyFlags rejects positional arguments. A common mistake is to pass the URL as one, as with psql.
func onlyFlags(cmd *cobra.Command, args []string) error {
	switch {
	case len(args) == 0:
		return nil
	case strings.Contains(args[0], "://") && cmd.Flags().Lookup("upstream") != nil:
		return fmt.Errorf("the URL needs a flag: %s --upstream URL", cmd.CommandPath())
	}
	return fmt.Errorf("unexpected argument %q; see \"%s --help\"", withoutPasswords(args[0]), cmd.CommandPath())
}

// readEnvironment sets each flag that is not on the command line from its PGSINDI_* variable.
func readEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		name := "PGSINDI_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		if value := os.Getenv(name); value != "" && !flag.Changed {
			if invalid := flags.Set(flag.Name, value); invalid != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", name, invalid))
			}
		}
	})
	return err
}
