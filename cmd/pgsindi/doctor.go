package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgsindi/pgsindi/internal/doctor"
	"github.com/pgsindi/pgsindi/internal/proxy"
)

func doctorCommand() *cobra.Command {
	var upstream string
	options := doctor.Options{Cluster: true, TrySlot: true}
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the server, the role and the indexes, and say how to fix them",
		Long: `Doctor checks what the proxy needs, and prints the fix for each problem. It exits with 1
if there is a problem. It changes nothing, but holds a temporary replication slot for a moment.

Run it on the proxy's machine, with the URL that you will give to serve. On a Citus
coordinator it also checks each worker, and the route to that worker's proxy.`,
		Example: `  pgsindi doctor --upstream postgres://replicator@localhost/shop`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config, err := parseUpstream(upstream)
			if err != nil {
				return err
			}
			options.MaxMemory = cmp.Or(options.MaxMemory, proxy.DefaultMaxMemory())
			if problems := printFindings(cmd.OutOrStdout(), doctor.Check(cmd.Context(), config, options)); problems > 0 {
				return fmt.Errorf("problems found: %d", problems)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&upstream, "upstream", "", "libpq `URL` of the database, with the proxy's role")
	cmd.Flags().Var((*byteSize)(&options.MaxMemory), "max-memory", "memory for all indexes, as given to serve")
	cmd.Flags().StringVar(&options.DataDir, "data-dir", "", "`directory` for checkpoints and for what exceeds --max-memory, as given to serve")
	shardLoginFlags(cmd, &options.ShardLogin)
	return cmd
}

func printFindings(w io.Writer, findings []doctor.Finding) (problems int) {
	var text strings.Builder
	managed, node := false, ""
	for _, f := range findings {
		if f.Node != node {
			node = f.Node
			fmt.Fprintf(&text, "\nWorker %s\n", node)
		}
		fmt.Fprintf(&text, "%-8s %-13s %s\n", f.Level, f.Subject, f.Text)
		if f.Fix != "" {
			fmt.Fprintf(&text, "%22s Fix: %s\n", "", f.Fix)
		}
		for _, v := range f.Variants {
			fmt.Fprintf(&text, "%22s %s*: %s\n", "", v.Provider, v.Fix)
			managed = true
		}
		if f.Level == doctor.Problem {
			problems++
		}
	}
	if managed {
		text.WriteString("\n* From the provider's documentation; not tried there.\n")
	}
	_, _ = io.WriteString(w, text.String())
	return problems
}
