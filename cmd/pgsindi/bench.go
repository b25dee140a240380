package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pgsindi/pgsindi/internal/bench"
	"github.com/pgsindi/pgsindi/internal/corpus"
)

func benchCommand() *cobra.Command {
	var options bench.Options
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure recall, speed and memory on a BigANN sparse set",
		Long: `Bench measures the index on a BigANN sparse set: a directory with base.csr,
queries.csr and truth.gt, which it computes if it is missing. Without --data it
generates a set.

With --upstream it measures searches through SQL, with a proxy of its own and
tables in a schema that it removes afterwards. That loads the server heavily.`,
		Example: `  pgsindi bench
  pgsindi bench --data ./splade -k 10 --json
  pgsindi bench --data ./lexical --synthetic lexical --rows 1000000
  pgsindi bench --data ./splade -k 10 --upstream postgres://admin@localhost/scratch`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// PGSINDI_UPSTREAM is often set for serve. Ignore it with the flags that conflict with --upstream.
			if options.Upstream == os.Getenv("PGSINDI_UPSTREAM") && (options.PostgresBin != "" || options.Update || options.BeyondMemory) {
				options.Upstream = ""
			}
			if options.Data == "" {
				options.Synthetic.Kind = cmp.Or(options.Synthetic.Kind, bench.DefaultKind)
			}
			options.Synthetic.Queries = cmp.Or(options.Queries, 1000)
			if err := checkBench(options, cmd.Flags()); err != nil {
				return err
			}
			options.Stdout, options.Stderr = cmd.OutOrStdout(), cmd.ErrOrStderr()
			return bench.Run(cmd.Context(), options)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&options.Data, "data", "", "`directory` of the set")
	flags.IntVarP(&options.K, "k", "k", 50, "`rows` that a search asks for")
	flags.IntVar(&options.Threads, "threads", 1, "`number` of searches at a time")
	flags.IntVar(&options.Rounds, "rounds", 5, "`number` of times that each setting is timed")
	flags.IntVar(&options.Queries, "queries", 0, "`number` of queries to use or generate (default: all, or 1000)")
	flags.BoolVar(&options.JSON, "json", false, "print one JSON object per line")
	flags.BoolVar(&options.Update, "update", false, "also measure an index whose rows have each been replaced")
	flags.BoolVar(&options.BeyondMemory, "beyond-memory", false, "measure with memory for all, half and a quarter of the index, and the rest in $TMPDIR")
	flags.StringVar(&options.Synthetic.Kind, "synthetic", "", "generate a set of this `kind`, in --data if given: "+bench.Kinds())
	flags.IntVar(&options.Synthetic.Rows, "rows", 100_000, "`number` of rows to generate")
	flags.Uint64Var(&options.Synthetic.Seed, "seed", 1, "`seed` of the generated set")
	flags.BoolVar(&options.Prepare, "prepare", false, "only generate the set or compute its truth.gt")
	flags.StringVar(&options.Upstream, "upstream", "", "measure through SQL, in the database at this libpq `URL`")
	flags.StringVar(&options.PostgresBin, "postgres-bin", "", "measure through SQL, on a throwaway Postgres run from this `directory`")
	flags.StringVar((*string)(&options.Type), "type", "", "column `type` through SQL: sparsevec or jsonb (default: both)")
	flags.BoolVar(&options.Filters, "filters", false, "through SQL, measure filters that pass from half of the rows to none")
	flags.BoolVar(&options.HNSW, "hnsw", false, "with --filters, also measure pgvector's iterative scan")
	offerChoices(cmd, "type", string(corpus.Sparsevec), string(corpus.JSONB))
	return cmd
}

func checkBench(o bench.Options, flags *pflag.FlagSet) error {
	for _, limit := range []struct {
		name string
		most int
	}{{"k", math.MaxInt32}, {"threads", 4096}, {"rounds", 1000}, {"queries", 10_000_000}, {"rows", math.MaxInt32}} {
		if n, _ := flags.GetInt(limit.name); flags.Changed(limit.name) && (n < 1 || n > limit.most) {
			return fmt.Errorf("--%s is %d, but must be from 1 to %d", limit.name, n, limit.most)
		}
	}
	switch sql := o.Upstream != "" || o.PostgresBin != ""; {
	case o.Synthetic.Kind == "" && (flags.Changed("rows") || flags.Changed("seed")):
		return errors.New("--rows and --seed describe a generated set; add --synthetic KIND")
	case o.Prepare && o.Data == "":
		return errors.New("--prepare needs --data, the directory to write to")
	case o.Upstream != "" && o.PostgresBin != "":
		return errors.New("--upstream and --postgres-bin each name a server; give one")
	case o.Type != "" && o.Type != corpus.Sparsevec && o.Type != corpus.JSONB:
		return fmt.Errorf("invalid --type %q; it must be sparsevec or jsonb", o.Type)
	case (o.Type != "" || o.Filters) && !sql:
		return errors.New("--type and --filters need --upstream or --postgres-bin")
	case o.HNSW && !o.Filters:
		return errors.New("--hnsw needs --filters")
	case o.BeyondMemory && (sql || o.Update):
		return errors.New("--beyond-memory measures a fresh index alone; leave out --update, --upstream and --postgres-bin")
	case o.Update && sql:
		return errors.New("--update measures the index alone; leave out --upstream and --postgres-bin")
	}
	return nil
}
