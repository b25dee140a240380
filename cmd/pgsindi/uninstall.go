package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pgsindi/pgsindi/internal/schema"
)

func uninstallCommand() *cobra.Command {
	var upstream string
	var force bool
	cmd := &cobra.Command{
		Use:   "uninstall",
		Short: "Remove the sindi schema, sparse_ip, the publication and the slots",
		Long: `Uninstall removes pgsindi's objects from a database, and none of yours. If one of
yours depends on them, it stops and names that object. It is safe to repeat.

Run it as the role that installed pgsindi. If a proxy with --data-dir has left a
slot, and that role may not replicate, run it again as the proxy's role.

On a Citus coordinator it does the same on each worker.`,
		Example: `  pgsindi uninstall --upstream postgres://app@localhost/shop`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, out := cmd.Context(), cmd.OutOrStdout()
			config, err := parseUpstream(upstream)
			if err != nil {
				return err
			}
			conn, err := schema.ConnectToUninstall(ctx, config)
			if err != nil {
				return err
			}
			defer func() { _ = conn.Close(ctx) }()
			found, err := schema.Uninstall(ctx, conn, force)
			if err != nil {
				return err
			}
			outcome := "pgsindi is not installed in this database."
			if found {
				outcome = "Removed schema sindi, sparse_ip and the publication."
			}
			_, _ = fmt.Fprintln(out, outcome)
			dropped, err := schema.DropSlots(ctx, conn)
			if dropped > 0 {
				_, _ = fmt.Fprintf(out, "Replication slots dropped: %d.\n", dropped)
			}
			if workers, _ := schema.Workers(ctx, conn); slices.ContainsFunc(workers, func(w schema.Worker) bool { return w.Route != "" }) {
				_, _ = fmt.Fprintln(out, "Before you stop the workers' proxies, delete their rows from pg_dist_poolinfo.")
			}
			return err
		},
	}
	cmd.Flags().StringVar(&upstream, "upstream", "", "libpq `URL` of the database")
	cmd.Flags().BoolVar(&force, "force", false, "uninstall even if the body of one of your functions mentions one of pgsindi's")
	return cmd
}
