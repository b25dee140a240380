package index

import (
	"slices"

	"github.com/pgsindi/pgsindi/internal/kernel"
)

const (
	// A scout reads scoutPostings for each row that it reorders.
	scoutPostings = 64
	// It runs only if the part's lists are scoutPayoff times as long as that.
	scoutPayoff = 16
)

// scout finds a first k-th score to prune by, without which the open part would
// be read whole. It accumulates the heads of the lists and reorders the best
// rows there. It returns those, which must not be reordered again.
func (s *searcher) scout(part int) []candidate {
	p, v := &s.snapshot.parts[part], &s.visits[part]
	want := 2*s.best.k + 8
	postings, gain := 0, 0.0
	for _, c := range s.cursors {
		if !c.opposed {
			postings, gain = postings+int(c.end-c.start), gain+c.top
		}
	}
	if postings/(scoutPayoff*scoutPostings) < want {
		return nil
	}
	s.runs = s.runs[:0]
	for i := range s.cursors {
		if c := &s.cursors[i]; !c.opposed {
			run := c.run(v.unit, 1)
			run.End = min(c.end, c.start+uint32(float64(want*scoutPostings)*c.top/gain))
			s.runs = append(s.runs, run)
		}
	}
	kernel.Active.Accumulate(s.sums, p.slots, p.values, s.runs)

	found := s.sweep(p, 0, len(p.rows), 1)
	heap := found[:min(want, len(found))]
	slices.Sort(heap)
	for _, h := range found[len(heap):] {
		if h > heap[0] {
			replaceLeast(heap, h)
		}
	}
	s.batch = s.batch[:0]
	for _, h := range heap {
		s.batch = append(s.batch, harvested(part, h))
	}
	s.reorder(s.batch)
	return s.batch
}
