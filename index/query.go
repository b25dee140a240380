package index

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/recall"
	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/index/internal/topk"
)

const defaultRecall = 0.99

// A Query asks for the rows with the greatest inner product with Vector.
type Query struct {
	Vector Vector
	// K, at least 1, is how many rows are wanted.
	K int
	// Spare is how many further rows may be returned because their scores are too
	// close to the K-th score to tell which is better.
	Spare int
	// Recall, in (0, 1], is the share of the true best K to find, on average.
	// Zero means 0.99, and 1 is exact. For a Recall below 1, the index repeats some
	// searches in the background to measure how much effort it takes. Searches are
	// exact until it has measured enough of them.
	Recall float64
	// Effort, from 1 to MaxEffort, sets a fixed amount of work in place of Recall.
	// It is meant for benchmarks, since the recall that it gives depends on the data.
	Effort float64
	// Where and Among, if set, confine the search to the rows that meet all the
	// conditions and are in the subset. A search with Among is exact.
	Where []Condition
	Among *Subset
}

// MaxEffort is 10, the greatest Query.Effort.
const MaxEffort = recall.MaxEffort

// A Hit is a row and its inner product with the query, to within Result.Slack.
type Hit struct {
	// Key stays valid at least until the view is released.
	Key   []byte
	Score float64
}

// A Result has the best rows, and bounds on their true scores. A true score is the
// inner product of the original vectors, summed in any order, in float32 or better.
type Result struct {
	// Hits has K rows, or all rows if there are fewer, followed by any spare ones.
	// They come best first: positive scores, then zeros, then negative scores. A row
	// that shares no term with the query scores zero. Such a row is a spare only
	// if it could displace a hit whose true score may be negative.
	Hits []Hit
	// Rest is an upper bound on the true score of every row left out. In an
	// approximate search, it covers only the rows that were reordered.
	//
	// Rest is -Inf if no row is left out, except that with Where it may be finite
	// if at least K rows pass. Otherwise it is negative only if the K-th true score may be.
	// Unless Spare ran out, either the K-th best true score among Hits exceeds Rest,
	// or Rest is zero and that score is at least zero.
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
	s, err := v.startSearch(q)
	if err != nil {
		return Result{}, err
	}
	defer v.snapshot.release()
	if err := v.snapshot.guard(func() { v.snapshot.search(s, &q) }); err != nil {
		return Result{}, err
	}
	result := resultOf(s)
	s.Close()
	return result, nil
}

// search chooses how to search for q, and does it.
func (s *snapshot) search(searcher *topk.Searcher, q *Query) {
	if searcher.FewPass() {
		searcher.SearchPassing()
		return
	}
	oneIn := 0
	if searcher.Filtered() {
		oneIn = s.Rows / searcher.Passing()
	}
	class := recall.ClassOf(q.K, oneIn)
	searcher.SetForecaster(&s.index.forecasters[class])
	switch target := cmp.Or(q.Recall, defaultRecall); {
	case q.Among != nil:
		searcher.Search(topk.Exact)
	case q.Effort != 0:
		searcher.Search(q.Effort)
	case target < 1 && s.options.fixed():
		searcher.SearchFixed(s.options.beta(), s.options.gamma(searcher.K()))
		return // its forecast was not of the k-th score
	case target == 1 || class == recall.Classes:
		searcher.Search(topk.Exact)
	default:
		s.searchCalibrated(searcher, q, target, class)
	}
	searcher.Learn()
}

// startSearch checks a query and returns a searcher for it. It retains the view's
// snapshot, so that the search survives a Release of the view. The caller must
// close the searcher and release the snapshot.
func (v *View) startSearch(q Query) (*topk.Searcher, error) {
	if err := cmp.Or(q.check(), v.checkFilter(q)); err != nil {
		return nil, err
	}
	if err := v.retain(); err != nil {
		return nil, err
	}
	s, err := topk.Start(&v.snapshot.Snapshot, q.request())
	if err != nil {
		v.snapshot.release()
	}
	return s, err
}

// request converts a query. The result shares the query's vector, but not its conditions.
func (q Query) request() topk.Request {
	r := topk.Request{Vector: segment.Vector(q.Vector), K: q.K, Spare: q.Spare}
	for _, c := range q.Where {
		r.Where = append(r.Where, topk.Condition{Label: c.Label, Values: slices.Compact(slices.Sorted(slices.Values(c.Values)))})
	}
	if q.Among != nil {
		r.Among = q.Among.bitmaps
	}
	return r
}

// resultOf finishes a search. It copies the keys out of the segments, so that a
// caller who keeps a key for too long cannot touch memory that has been unmapped.
func resultOf(s *topk.Searcher) Result {
	n, rest, slack := s.Finish()
	hits, size := make([]Hit, n), 0
	for i := range hits {
		hits[i].Key, hits[i].Score = s.Hit(i)
		size += len(hits[i].Key)
	}
	keys := make([]byte, 0, size)
	for i := range hits {
		start := len(keys)
		keys = append(keys, hits[i].Key...)
		hits[i].Key = slices.Clip(keys[start:])
	}
	return Result{Hits: hits, Rest: rest, Slack: slack}
}
