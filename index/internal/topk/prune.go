package topk

import (
	"math"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// These constants decide which postings an exact search skips. If they fit the
// data badly, the search is slower, but still exact.
const (
	// The skipped postings add at most exactSkip of the threshold to any row. This is
	// below 1, so every row that reaches the threshold has a posting that is read.
	exactSkip = 0.38
	// A list of at most shortList postings is read whole, because fetching its start
	// costs more than reading the rest.
	shortList = 32
	// decay models the weights of a list: the share of its postings that exceed x
	// times its greatest weight is exp(-decay*x).
	decay = 7
	// Skipping loosens the bounds on the scores, so that more rows must be reordered.
	// Bounds that are looser by the whole threshold cost as much as reading
	// looseBoundCost postings for each row of the segment.
	looseBoundCost = 0.3
	// A negative product that is skipped only leaves a sum too high. Those below negativeSkip of the threshold are.
	negativeSkip = 0.02
	// With deepRows postings for each row, an ordinary row's score is worth allowing for.
	deepRows = 8
)

// pruneExact sets how much of each list an exact search skips in segment i, which is open.
//
// Skipping a list's postings up to some product makes each sum uncertain by that
// product. The search has a budget for this uncertainty, and spends it where it
// saves the most postings: it skips each list up to the point where the list's
// postings, per unit of score, thin out to a level that is common to all lists.
// A bisection finds the lowest level that fits the budget and is worth its cost.
func (s *Searcher) pruneExact(i int, threshold float64) {
	for at := range s.negatives {
		s.negatives[at].skip = min(1, negativeSkip*threshold/s.negatives[at].max)
	}
	budget := exactSkip*(threshold-s.usualScore(i)) - s.states[i].skipped
	if budget <= aboveZero {
		return
	}
	// Densities and levels are logarithms of postings per unit of score, divided by decay.
	price := looseBoundCost * float64(len(s.segments[i].Rows)) / threshold
	low, high := math.Log(price)/decay, negativeInfinity
	s.densities = mem.Resize(s.densities, len(s.positives))
	for at, c := range s.positives {
		s.densities[at] = negativeInfinity
		if postings := c.postings.Len(); postings > shortList {
			s.densities[at] = math.Log(decay*float64(postings)/c.max) / decay // among the list's lowest weights
			high = max(high, s.densities[at])
		}
	}
	if s.skipDownTo(low) <= budget {
		return
	}
	for high-low > 1.0/64 {
		if middle := (low + high) / 2; s.skipDownTo(middle) <= budget {
			high = middle
		} else {
			low = middle
		}
	}
	s.skipDownTo(high)
}

// usualScore estimates the score of an ordinary row of segment i, which is open. The budget must
// leave the floor well above it, or nearly every row would be reordered. With few postings for each row it is about zero.
func (s *Searcher) usualScore(i int) (score float64) {
	seg := s.segments[i].Core
	if s.depth < deepRows {
		return 0
	}
	for _, c := range s.positives {
		n := c.postings.Len()
		score += c.max * float64(seg.Value(c.postings, n/2)) * float64(n)
	}
	return score / segment.MaxValue / float64(len(seg.Rows))
}

// skipDownTo sets each cursor to skip its list's lowest weights, up to where their
// density falls to level. It returns how much of the budget that takes.
func (s *Searcher) skipDownTo(level float64) (spent float64) {
	for at := range s.positives {
		c := &s.positives[at]
		switch c.skip = s.densities[at] - level; {
		case c.skip < 0:
			c.skip = 0
		case c.skip > 1:
			c.skip = 1
		}
		spent += c.skip * c.max
	}
	return spent
}

// Reaching a list costs as much as reading many of its postings. An approximate search
// therefore skips a whole list unless its greatest product is worthOpening times its cutoff.
const worthOpening = 1.35

// pruneApproximate sets how much of each list an approximate search skips in segment
// i, which is open. It skips the products below a cutoff, which is scaled by the list's length.
func (s *Searcher) pruneApproximate(i int, cutoff float64) {
	perRow := sharePerPosting(s.segments[i].Core)
	for _, cursors := range [2][]cursor{s.positives, s.negatives} {
		for at := range cursors {
			c := &cursors[at]
			if c.skip = cutoff * float64(cutoffScale(c.postings.Len(), perRow)) / c.max; c.skip*worthOpening > 1 {
				c.skip = 1
			}
		}
	}
}
