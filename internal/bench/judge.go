package bench

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/internal/bigann"
)

// Shares of the magnitude of a score's products.
const (
	// Within tieError, sums in float32 may come out in either order.
	tieError = 1e-6
	// Beyond truthError, no rounding explains a score in truth.gt.
	truthError = 1e-3
)

// A judge counts the correct rows in results. It scores rows from base.csr
// itself, so it knows a tie that the truth is too shallow to list.
type judge struct {
	set     *bigann.Set
	base    *bigann.Reader
	queries []bigann.Vector
	answers []answerKey
}

// An answerKey is what is known of one query.
type answerKey struct {
	// best are the true best k, or all the rows if there are fewer.
	best []int32
	// last is the worst of those.
	last score
	// correct has the verdict on each row scored so far.
	correct map[int32]bool
}

type score struct{ value, magnitude float64 }

// exceeds reports whether s is greater than other by more than a relative error.
func (s score) exceeds(other score, relative float64) bool {
	return s.value-other.value > relative*max(s.magnitude, other.magnitude)+math.SmallestNonzeroFloat32
}

// newJudge checks the first k of each query's truth against the set.
func newJudge(ctx context.Context, set *bigann.Set, base *bigann.Reader, queries []bigann.Vector, truth []bigann.Neighbors, k int) (*judge, error) {
	j := &judge{set: set, base: base, queries: queries, answers: make([]answerKey, len(queries))}
	for query := range queries {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if err := j.learn(query, truth[query], k); err != nil {
			return nil, err
		}
	}
	return j, nil
}

func (j *judge) learn(query int, truth bigann.Neighbors, k int) error {
	key := &j.answers[query]
	key.best, key.correct = truth.IDs[:min(k, len(truth.IDs))], map[int32]bool{}
	for rank, row := range key.best {
		actual, err := j.score(query, row)
		claimed := score{value: float64(truth.Scores[rank])}
		switch {
		case err != nil:
			return err
		case actual.exceeds(claimed, truthError) || claimed.exceeds(actual, truthError):
			return j.wrongTruth("gives row %d the score %g for query %d, but it scores %.7g", row, truth.Scores[rank], query, actual.value)
		case key.correct[row]:
			return j.wrongTruth("names row %d twice for query %d", row, query)
		case rank > 0 && actual.exceeds(key.last, truthError):
			return j.wrongTruth("does not list the rows of query %d best first", query)
		case rank == 0 || actual.value < key.last.value:
			key.last = actual
		}
		key.correct[row] = true
	}
	return nil
}

// first returns the judge of at most the first n queries.
func (j *judge) first(n int) *judge {
	n = min(n, len(j.queries))
	return &judge{j.set, j.base, j.queries[:n], j.answers[:n]}
}

// recall returns the share of a query's best rows that a result has, counting
// any that tie with the last of them. Of more than k rows the best count, as they
// would once Postgres has ordered them.
func (j *judge) recall(query int, rows []int32) (float64, error) {
	key := &j.answers[query]
	if len(key.best) == 0 {
		return float64(1 - min(1, len(rows))), nil
	}
	if len(rows) > len(key.best) {
		scores := map[int32]float64{}
		for _, row := range rows {
			actual, err := j.score(query, row)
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
			actual, err := j.score(query, row)
			if err != nil {
				return 0, err
			}
			if actual.exceeds(key.last, truthError) {
				return 0, j.wrongTruth("leaves out row %d, which scores %.7g for query %d", row, actual.value, query)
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

func (j *judge) score(query int, row int32) (score, error) {
	if row < 0 || int64(row) >= j.set.Rows {
		return score{}, fmt.Errorf("query %d returned row %d, which the set does not have", query, row)
	}
	v, err := j.base.Row(int64(row))
	value, magnitude := bigann.Dot(j.queries[query], v)
	return score{value, magnitude}, err
}

func (j *judge) wrongTruth(format string, args ...any) error {
	return fmt.Errorf("%s: %s; it does not belong to this %s and %s, so remove it to have it computed",
		j.set.Path(bigann.TruthFile), fmt.Sprintf(format, args...), bigann.BaseFile, bigann.QueriesFile)
}
