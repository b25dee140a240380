package topk

import (
	"slices"

	"github.com/pgsindi/pgsindi/simd"
)

const (
	// Priming reorders k+primeExtra rows, and reads primePostings postings for each of them.
	primeExtra, primePostings = 8, 16
	// It is done only if the query's lists have primePayoff times as many postings as that.
	primePayoff = 6
)

// prime finds a first threshold, without which nothing in the open segment i could
// be pruned. It accumulates only the heads of the lists, and reorders the rows with
// the greatest sums. It notes those rows in s.primed, so that they are not reordered twice.
func (s *Searcher) prime(i int) {
	seg, state := &s.segments[i], &s.states[i]
	want := s.best.k + primeExtra
	if s.openPostings()/(primePayoff*primePostings) < want {
		return
	}
	// Each list gets a share of the postings that is proportional to the square of its greatest product.
	squares := 0.0
	for _, c := range s.cursors {
		if !c.negative {
			squares += c.max * c.max
		}
	}
	s.runs = s.runs[:0]
	for at := range s.cursors {
		c := &s.cursors[at]
		if c.negative {
			continue
		}
		if blocks := int(float64(want*primePostings)*c.max*c.max/squares/simd.Block + 0.75); blocks > 0 {
			run := c.run(state.unit, 1)
			run.Len = uint32(min(int(run.Len), blocks*simd.Block))
			s.runs = append(s.runs, run)
		}
	}
	var found []int32
	if read := s.addRuns(seg); fewPostings(seg, read) {
		found = s.collectSparse(i, read, 1)
	} else {
		found = s.collectRange(i, 0, len(seg.Rows), 1)
	}
	for batch := range slices.Chunk(s.batchOf(i, greatest(found, want)), reorderBatch) {
		s.multiply(batch)
		for at, c := range batch {
			row := s.score(at, c)
			s.primed = append(s.primed, row)
			s.best.offer(row)
			s.forecasts.add(row.lower)
		}
	}
}
