package bench

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/pgsindi/pgsindi/internal/bigann"
)

// savedDepth is the fewest rows for each query in a truth.gt that is saved, so that
// the file also serves later runs with another k.
const savedDepth = 100

// openSet generates the set if it is synthetic, opens it, and reads or computes its ground truth.
func (r *run) openSet(ctx context.Context) (err error) {
	dir := r.Data
	if dir == "" {
		if dir, err = os.MkdirTemp("", "pgsindi-bench-"); err != nil {
			return err
		}
		r.atEnd(func() error { return os.RemoveAll(dir) })
	}
	if s := r.Synthetic; s.Kind != "" {
		if err := s.check(); err != nil {
			return err
		}
		r.say("Generating %d %s rows and %d queries from seed %d in %s.", s.Rows, s.Kind, s.Queries, s.Seed, dir)
		if err := s.write(ctx, dir); errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%w with other content; leave out --synthetic to use it, or name another directory", err)
		} else if err != nil {
			return err
		}
	}

	if r.set, err = bigann.Open(dir); err != nil {
		return err
	}
	if r.set.Rows == 0 {
		return fmt.Errorf("%s: holds no rows; a benchmark needs at least one", r.set.Path(bigann.BaseFile))
	}
	if queries := len(r.set.Queries); int64(queries) > r.set.Rows {
		r.say("The set has %d queries but only %d rows; are %s and %s swapped?", queries, r.set.Rows, bigann.BaseFile, bigann.QueriesFile)
	}
	if r.base, err = r.set.Base(); err != nil {
		return err
	}
	r.closeAtEnd(r.base.Close)

	queries := r.set.Queries
	if r.Queries > 0 {
		queries = queries[:min(r.Queries, len(queries))]
	}
	truth, err := r.truth(ctx, queries)
	if err != nil {
		return err
	}
	r.grader, err = newGrader(ctx, r.set, r.base, queries, truth, r.K)
	return err
}

// truth returns at least the best k rows for each of the set's first queries.
func (r *run) truth(ctx context.Context, queries []bigann.Vector) ([]bigann.Neighbors, error) {
	path := r.set.Path(bigann.TruthFile)
	if given := r.set.Truth; given != nil {
		depth := len(given[0].IDs)
		if int64(depth) >= min(int64(r.K), r.set.Rows) {
			return given, nil
		}
		if _, err := newGrader(ctx, r.set, r.base, queries, given, depth); err != nil {
			return nil, err
		}
		r.say("%s has only %d rows a query; computing the best %d, for this run only.", path, depth, r.K)
		return r.set.Exact(ctx, queries, r.K, nil)
	}

	r.say("Computing %s.", path)
	truth, err := r.set.Exact(ctx, r.set.Queries, max(r.K, savedDepth), nil)
	if err != nil {
		return nil, err
	}
	if err = bigann.WriteTruth(path, truth); err != nil && !r.Prepare {
		r.say("The truth serves this run only: %v.", err)
		return truth, nil
	}
	return truth, err
}
