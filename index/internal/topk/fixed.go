package topk

import (
	"cmp"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// fixedRange is how many slots SearchFixed collects before it raises its floor.
const fixedRange = 2048

// SearchFixed is the paper's algorithm 4. It accumulates the heaviest terms that
// hold a share beta of the query's mass, and reorders the gamma rows with the greatest
// sums. If that gives fewer than k positive scores, it searches exactly instead.
func (s *Searcher) SearchFixed(beta float64, gamma int) {
	terms := segment.Heaviest(s.query, beta)
	kept, least := s.batch[:0], aboveZero
	estimate := func(c candidate) float64 { return s.states[c.segment].estimate(int(c.sum)) }
	trim := func() {
		if len(kept) > gamma {
			slices.SortFunc(kept, func(a, b candidate) int { return cmp.Compare(estimate(b), estimate(a)) })
			kept = kept[:gamma]
			least = estimate(kept[gamma-1])
		}
	}
	for i := range s.segments {
		if s.open(i, terms) < least {
			continue
		}
		s.accumulate(i)
		rows := len(s.segments[i].Rows)
		for from := 0; from < rows; from += fixedRange {
			for _, word := range s.collectRange(i, from, min(from+fixedRange, rows), s.states[i].leastSum(least, 0)) {
				kept = append(kept, candidateOf(i, word))
			}
			if len(kept) >= 2*gamma {
				trim()
			}
		}
	}
	trim()
	s.reorder(distinct(kept))
	s.batch = kept
	for i := range s.segments {
		s.reorderOutliers(i)
	}
	if !s.best.hasKPositive() {
		s.Search(Exact)
	}
}

// distinct sorts candidates by segment and slot, and drops repeats.
func distinct(candidates []candidate) []candidate {
	slices.SortFunc(candidates, func(a, b candidate) int {
		if a.segment != b.segment {
			return cmp.Compare(a.segment, b.segment)
		}
		return int(a.slot) - int(b.slot)
	})
	return slices.Compact(candidates)
}
