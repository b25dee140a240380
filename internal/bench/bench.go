// Package bench measures the recall, speed and memory of searches on a BigANN
// sparse set, either of the index alone or through SQL. It uses only the public
// interfaces of the index and the proxy.
//
// Invariants:
//   - The ground truth comes from the set's files, never from the index.
//   - Only searches are timed. Their results are graded after the clock has stopped.
//   - The two sides of a ratio are timed alternately, in the same rounds.
//   - No file or database object that was there before is changed.
//
// docs/performance.md describes the settings and the output.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/simd"
)

// Options configures a run. The caller checks that the numbers are in range.
type Options struct {
	// Data is the set's directory. Empty means a temporary one.
	Data string
	// Synthetic, if its Kind is set, is generated into that directory.
	Synthetic Synthetic
	// Queries, unless zero, limits the run to the set's first queries.
	Queries int
	// Prepare ends the run once the set and its truth are on disk.
	Prepare bool

	K, Threads, Rounds int
	// Update also measures an index whose rows have all been replaced.
	Update bool
	// BeyondMemory measures the index with memory for only a part of it, and the rest in temporary files.
	BeyondMemory bool

	// Upstream is a libpq URL. If it is set, the searches go through SQL, on that server.
	Upstream string
	// PostgresBin is a directory of Postgres's programs. If it is set, the searches go
	// through SQL, on a throwaway server.
	PostgresBin string
	// Type is the type of the vector column. Empty means each type that the database supports.
	Type corpus.Type
	// Filters measures SQL searches under filters of several selectivities. HNSW adds
	// pgvector's HNSW index to that comparison.
	Filters, HNSW bool

	// JSON prints one object on each line instead of a table.
	JSON bool
	// Stdout gets the results, and Stderr the progress.
	Stdout, Stderr io.Writer
}

// A run is the state of one benchmark.
type run struct {
	Options
	set    *bigann.Set
	base   *bigann.Reader // reads single rows
	grader *grader
	// idleBytes is the resident memory before the first index was built.
	idleBytes int64
	// cleanups run last to first when the run ends.
	cleanups []func() error
}

// Run measures and prints the results. It always removes its temporary files
// and database objects before it returns.
func Run(ctx context.Context, options Options) error {
	r := &run{Options: options}
	err := r.run(ctx)
	if err != nil && ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	for _, cleanup := range slices.Backward(r.cleanups) {
		err = errors.Join(err, cleanup())
	}
	return err
}

func (r *run) run(ctx context.Context) error {
	if err := simd.Err(); err != nil {
		return err
	}
	if err := r.openSet(ctx); err != nil || r.Prepare {
		return err
	}
	measure := r.measureIndex
	switch {
	case r.Filters:
		measure = r.measureFilters
	case r.BeyondMemory:
		measure = r.measureBeyondMemory
	case cmp.Or(r.Upstream, r.PostgresBin) != "":
		measure = r.measureSQL
	}
	settings, err := measure(ctx)
	if err != nil {
		return err
	}
	return r.print(settings)
}

func (r *run) atEnd(cleanup func() error) { r.cleanups = append(r.cleanups, cleanup) }

// closeAtEnd is atEnd for a cleanup that cannot fail.
func (r *run) closeAtEnd(cleanup func()) {
	r.atEnd(func() error {
		cleanup()
		return nil
	})
}

func (r *run) say(format string, args ...any) { fmt.Fprintf(r.Stderr, format+"\n", args...) }
