package bench

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/internal/bigann"
)

// These errors are relative to the sum of the magnitudes of a score's products.
const (
	// Two scores within tieError count as a tie, since float32 sums may order them either way.
	tieError = 1e-6
	// A score in truth.gt that is off by more than truthError is wrong, and not just rounded.
	truthError = 1e-3
)

// A grader counts the correct rows in results. It scores rows from base.csr
// itself, so it also recognizes a tie with the k-th row that the ground truth does not list.
type grader struct {
	set     *bigann.Set
	base    *bigann.Reader
	queries []bigann.Vector
	answers []answerKey
}

// An answerKey says which rows are correct for one query.
type answerKey struct {
	// best are the true best k, or all the rows if there are fewer.
	best []int32
	// last is the lowest score among them.
	last score
	// correct has the verdict on each row scored so far.
	correct map[int32]bool
}

type score struct{ value, magnitude float64 }

// exceeds reports whether s is greater than other by more than a relative error.
func (s score) exceeds(other score, relative float64) bool {
	return s.value-other.value > relative*max(s.magnitude, other.magnitude)+math.SmallestNonzeroFloat32
}

// newGrader returns a grader, after checking the first k rows of each query's truth against the set.
func newGrader(ctx context.Context, set *bigann.Set, base *bigann.Reader, queries []bigann.Vector, truth []bigann.Neighbors, k int) (*grader, error) {
	g := &grader{set: set, base: base, queries: queries, answers: make([]answerKey, len(queries))}
	for query := range queries {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if err := g.learn(query, truth[query], k); err != nil {
			return nil, err
		}
	}
	return g, nil
}

func (g *grader) learn(query int, truth bigann.Neighbors, k int) error {
	key := &g.answers[query]
	key.best, key.correct = truth.IDs[:min(k, len(truth.IDs))], map[int32]bool{}
	for rank, row := range key.best {
		actual, err := g.score(query, row)
		claimed := score{value: float64(truth.Scores[rank])}
		switch {
		case err != nil:
			return err
		case actual.exceeds(claimed, truthError) || claimed.exceeds(actual, truthError):
			return g.wrongTruth("gives row %d the score %g for query %d, but it scores %.7g", row, truth.Scores[rank], query, actual.value)
		case key.correct[row]:
			return g.wrongTruth("names row %d twice for query %d", row, query)
		case rank > 0 && actual.exceeds(key.last, truthError):
			return g.wrongTruth("does not list the rows of query %d best first", query)
		case rank == 0 || actual.value < key.last.value:
			key.last = actual
		}
		key.correct[row] = true
	}
	return nil
}

// first returns a grader for at most the first n queries.
func (g *grader) first(n int) *grader {
	n = min(n, len(g.queries))
	return &grader{g.set, g.base, g.queries[:n], g.answers[:n]}
}

// recall returns the share of a query's best rows that a result has. A row that ties
// with the last of them counts as one of them. If the result has more than k rows,
// only its best k count, as they would once Postgres has ordered them.
func (g *grader) recall(query int, rows []int32) (float64, error) {
	key := &g.answers[query]
	if len(key.best) == 0 {
		return float64(1 - min(1, len(rows))), nil
	}
	if len(rows) > len(key.best) {
		scores := map[int32]float64{}
		for _, row := range rows {
			actual, err := g.score(query, row)
			if err != nil {
				return 0, err
			}
			scores[row] = actual.value
		}
		rows = slices.SortedFunc(slices.Values(rows), func(a, b int32) int { return cmp.Compare(scores[b], scores[a]) })
	}
	rows = slices.Sorted(slices.Values(rows[:min(len(rows), len(key.best))]))
	found := 0
	for _, row := range slices.Compact(rows) {
		correct, known := key.correct[row]
		if !known {
			actual, err := g.score(query, row)
			if err != nil {
				return 0, err
			}
			if actual.exceeds(key.last, truthError) {
				return 0, g.wrongTruth("leaves out row %d, which scores %.7g for query %d", row, actual.value, query)
			}
			correct = !key.last.exceeds(actual, tieError)
			key.correct[row] = correct
		}
		if correct {
			found++
		}
	}
	return float64(found) / float64(len(key.best)), nil
}

func (g *grader) score(query int, row int32) (score, error) {
	if row < 0 || int64(row) >= g.set.Rows {
		return score{}, fmt.Errorf("query %d returned row %d, which the set does not have", query, row)
	}
	v, err := g.base.Row(int64(row))
	value, magnitude := bigann.Dot(g.queries[query], v)
	return score{value, magnitude}, err
}

func (g *grader) wrongTruth(format string, args ...any) error {
	return fmt.Errorf("%s: %s; it does not belong to this %s and %s, so remove it to have it computed",
		g.set.Path(bigann.TruthFile), fmt.Sprintf(format, args...), bigann.BaseFile, bigann.QueriesFile)
}
