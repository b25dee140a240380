package index

import (
	"cmp"
	"fmt"
)

const defaultRecall = 0.99

// A Query asks for the rows with the greatest inner product with Vector.
type Query struct {
	Vector Vector
	// K, at least 1, is how many rows are wanted.
	K int
	// Spare is how many more may be returned because they are too close to the
	// K-th to tell apart.
	Spare int
	// Recall, in (0, 1], is the share of the true best K to find, on average.
	// Zero means 0.99, and 1 is exact. Below 1, the index repeats a few searches
	// in the background, and steers by what they lost; until then it is exact.
	Recall float64
	// Effort, from 1 to MaxEffort, replaces Recall by a fixed amount of work. It
	// is for benchmarks: what recall it gives depends on the data.
	Effort float64
	// Where and Among, if set, confine the search to the rows that meet all the
	// conditions and are in the subset. A search with Among is exact.
	Where []Condition
	Among *Subset
}

// MaxEffort is the greatest Query.Effort.
const MaxEffort = 10

// A Hit is a row and its inner product with the query, to within Result.Slack.
type Hit struct {
	// Key stays valid at least until the view is released.
	Key   []byte
	Score float64
}

// A Result bounds true scores, by which is meant the inner products of the
// original vectors, summed in any order in float32 or better.
type Result struct {
	// Hits has K rows, or all if there are fewer, and then any spare ones. They
	// come best first: positive scores, zeros, negative scores. Rows that share
	// no term with the query score zero, and are spare only in place of hits
	// whose true score may be negative.
	Hits []Hit
	// Rest bounds from above the true score of every row left out; in an
	// approximate search, of those that were reordered. It is -Inf if no row is
	// left out, and negative only if the K-th true score may be. Unless Spare ran
	// out, the K-th best true score among Hits exceeds Rest, or Rest is zero and
	// that score is at least zero. With Where, it may be finite although no
	// row is left out, unless fewer than K pass.
	Rest float64
	// Slack bounds the difference between any Hit.Score and the true score.
	Slack float64
}

func (q Query) check() error {
	switch {
	case q.K < 1:
		return fmt.Errorf("k is %d, but must be at least 1", q.K)
	case q.Spare < 0:
		return fmt.Errorf("spare is %d, but must not be negative", q.Spare)
	case !(q.Recall >= 0 && q.Recall <= 1):
		return fmt.Errorf("recall is %v, but must be above 0 and at most 1", q.Recall)
	case q.Effort != 0 && !(q.Effort >= 1 && q.Effort <= MaxEffort):
		return fmt.Errorf("effort is %v, but must be from 1 to %d", q.Effort, MaxEffort)
	}
	return q.Vector.check()
}

// Search returns the best rows of the view.
func (v *View) Search(q Query) (Result, error) {
	s, err := v.begin(q)
	if err != nil {
		return Result{}, err
	}
	defer s.snapshot.release()

	switch recall := cmp.Or(q.Recall, defaultRecall); {
	case s.fewPass():
		return s.finish(s.reorderPassing()), nil
	case q.Effort != 0 && q.Among == nil:
		s.search(q.Effort)
	case recall == 1 || q.Among != nil:
		s.search(exact)
	case s.snapshot.options.fixed():
		if !s.searchFixed() {
			s.search(exact)
		}
	default:
		s.searchSteered(q, recall)
	}
	return s.finish(s.filter.rows), nil
}
