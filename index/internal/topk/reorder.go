package topk

import (
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// reorderBatch is the most rows that are passed to the kernel at once.
const reorderBatch = 128

// reorder scores candidates by their full vectors, and offers them to the collector.
func (s *Searcher) reorder(candidates []candidate) {
	for batch := range slices.Chunk(candidates, reorderBatch) {
		s.multiply(batch)
		for at, c := range batch {
			row := s.score(at, c)
			s.margin.observe(&s.states[c.segment], row)
			s.best.offer(row)
		}
	}
}

// reorderOutliers reorders the outlier rows of segment i, which have no postings to be found by.
func (s *Searcher) reorderOutliers(i int) {
	s.batch = s.batch[:0]
	for _, slot := range s.segments[i].Outliers {
		if s.passes(i, int(slot)) {
			s.batch = append(s.batch, candidate{segment: int32(i), slot: slot, sum: noSum})
		}
	}
	s.reorder(s.batch)
}

// multiply fills s.rows and s.products for a batch. Segments may number their terms
// differently, so it calls the kernel once for each stretch of rows that share a numbering.
func (s *Searcher) multiply(batch []candidate) {
	rows := s.rows[:len(batch)]
	for at, c := range batch {
		rows[at] = s.segments[c.segment].Row(c.slot)
	}
	from := 0
	for at, c := range batch {
		state := s.matchTerms(int(c.segment))
		if shared := s.translations[state.translation].matches; !s.dense.holds(shared, state.local) {
			Kernels.Reorder(s.dense.weights, rows[from:], s.products[from:at])
			s.dense.set(shared, state.local)
			from = at
		}
	}
	Kernels.Reorder(s.dense.weights, rows[from:], s.products[from:len(batch)])
}

// score returns the score and its bounds for candidate c, which has the given
// position in the batch that was last multiplied.
func (s *Searcher) score(at int, c candidate) scoredRow {
	scale := float64(segment.Pow2(int(s.rows[at].Exp)))
	positive, negative := s.products[at].Positive*scale, s.products[at].Negative*scale
	score, slack := positive+negative, (positive-negative)*s.relativeError+s.absoluteError
	row := scoredRow{candidate: c, score: score, lower: score - slack, upper: score + slack}
	// No rounding error gives a sum a sign that none of its products has.
	if negative == 0 && row.lower < 0 {
		row.lower = 0
	}
	if positive == 0 && row.upper > 0 {
		row.upper = 0
	}
	return row
}
