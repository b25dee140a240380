package index

import (
	"cmp"
	"slices"
)

// fixedSweep is how many slots searchFixed harvests before it raises its floor.
const fixedSweep = 2048

// searchFixed is the paper's algorithm 4: it accumulates the heaviest beta of
// the query, and reorders the best gamma rows. It reports whether that gave k
// positive scores; zeros and negative scores take an exact search.
func (s *searcher) searchFixed() bool {
	terms := heaviest(s.query, s.snapshot.options.beta())
	gamma := s.snapshot.options.gamma(s.best.k)
	kept, least := s.batch[:0], aboveZero
	estimate := func(c candidate) float64 { return s.visits[c.part].estimate(int(c.sum)) }
	trim := func() {
		if len(kept) > gamma {
			slices.SortFunc(kept, func(a, b candidate) int { return cmp.Compare(estimate(b), estimate(a)) })
			kept = kept[:gamma]
			least = estimate(kept[gamma-1])
		}
	}
	for i := range s.snapshot.parts {
		p := &s.snapshot.parts[i]
		if s.open(i, terms) < least {
			continue
		}
		s.accumulate(i)
		for from := 0; from < len(p.rows); from += fixedSweep {
			for _, h := range s.sweep(i, from, min(from+fixedSweep, len(p.rows)), s.visits[i].floor(least, 0)) {
				kept = append(kept, harvested(i, h))
			}
			if len(kept) >= 2*gamma {
				trim()
			}
		}
	}
	trim()
	s.reorder(distinct(kept))
	s.batch = kept
	for i := range s.snapshot.parts {
		s.reorderGiants(i)
	}
	return s.best.positive()
}
