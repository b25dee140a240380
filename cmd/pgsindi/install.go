package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pgsindi/pgsindi/internal/schema"
)

func installCommand() *cobra.Command {
	var upstream, functionSchema string
	var printOnly bool
	cmd := &cobra.Command{
		Use:   "install",
		Short: "Create the sindi schema, sparse_ip and the publication",
		Long: `Install creates pgsindi's SQL objects in a database. It is safe to repeat.

Run it as the role that runs your migrations. That role needs CREATE on the
database and on the schema of sparse_ip; it need not be a superuser.
With Citus, run it once, on the coordinator.`,
		Example: `  pgsindi install --upstream postgres://app@localhost/shop
  pgsindi install --print > migration.sql`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if printOnly {
				_, err := fmt.Fprint(cmd.OutOrStdout(), schema.Script(functionSchema))
				return err
			}
			ctx := cmd.Context()
			conn, err := connectUpstream(ctx, upstream)
			if err != nil {
				return err
			}
			defer func() { _ = conn.Close(ctx) }()
			if err := schema.Install(ctx, conn, functionSchema); err != nil {
				return err
			}
			var functions string
			err = conn.QueryRow(ctx, `SELECT string_agg(oid::regprocedure::text, ' and ' ORDER BY oid) FROM pg_catalog.pg_proc
				WHERE proname = 'sparse_ip' AND starts_with(prosrc, $1)`, schema.FunctionMark).Scan(&functions)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Installed schema sindi (version %d), with %s.\n"+
				"Next, index a column: SELECT sindi.create_index('docs', 'embedding');\n", schema.Version, functions)
			return err
		},
	}
	cmd.Flags().StringVar(&upstream, "upstream", "", "libpq `URL` of the database")
	cmd.Flags().StringVar(&functionSchema, "schema", "", "`schema` for sparse_ip (default: where it is, or public)")
	cmd.Flags().BoolVar(&printOnly, "print", false, "print the SQL instead of running it")
	return cmd
}
