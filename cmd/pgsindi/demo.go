package main

import (
	"github.com/spf13/cobra"

	"github.com/pgsindi/pgsindi/internal/demo"
)

func demoCommand() *cobra.Command {
	var options demo.Options
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Try pgsindi on a throwaway Postgres",
		Long: `Demo starts a Postgres of its own, loads and indexes a table, starts the proxy,
and times two searches with and without the index. It then serves psql until
Ctrl-C, and leaves nothing behind.`,
		Example: `  pgsindi demo
  pgsindi demo --once --data ./splade`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			options.Stdout, options.Stderr = cmd.OutOrStdout(), cmd.ErrOrStderr()
			return demo.Run(cmd.Context(), options)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Listen, "listen", "", "`address` for clients (default "+demo.DefaultListen+", or a free port if that is taken)")
	flags.StringVar(&options.Data, "data", "", "load the BigANN sparse set in this `directory`, not the catalogs' descriptions")
	flags.BoolVar(&options.Once, "once", false, "exit after the searches")
	return cmd
}
