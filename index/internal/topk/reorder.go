package topk

import (
	"math"
	"unsafe"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/simd"
)

// reorderBatch is how many rows are scored at once. Meanwhile the vectors of the
// next batch are prefetched, and the extents of the batch after that.
const reorderBatch = 8

// A reorderer multiplies rows by the query. A kernel picks out the entries of the
// rows whose terms may be in the query, and the dense query has the weights for those.
type reorderer struct {
	filter simd.Filter
	// weights is indexed by the term numbers of one segment. It is zero except for the entries in shared and local.
	weights       []float32
	shared, local []match
	numbering     int // the segmentState.numbering of that segment, or 0

	// vectors has the vectors of the batch that is scored next, and of the one after that.
	vectors [2][reorderBatch]segment.Row
	current int // the index in vectors of the first of those
	packed  [reorderBatch]simd.Row
	spans   [reorderBatch]simd.Span
	ends    [reorderBatch]int32
	matches simd.Matches
}

func (r *reorderer) start(snapshot *segment.Snapshot) {
	room := reorderBatch*snapshot.Longest + simd.Padding
	r.matches.Terms, r.matches.Words = mem.Resize(r.matches.Terms, room), mem.Resize(r.matches.Words, room)
	r.weights = mem.Resize(r.weights, max(snapshot.Terms, 1<<16))
}

func (r *reorderer) close() {
	r.setWeights(nil, nil)
	r.filter, r.numbering = simd.Filter{}, 0
	clear(r.vectors[:])
	clear(r.packed[:])
	clear(r.spans[:])
}

func sameSlice(a, b []match) bool { return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0]) }

// setWeights puts the query into r.weights, under the numbers of one segment.
func (r *reorderer) setWeights(shared, local []match) {
	write := func(matches []match, factor float32) {
		for _, m := range matches {
			r.weights[m.Term] = factor * m.Weight
		}
	}
	write(r.local, 0)
	if !sameSlice(r.shared, shared) {
		write(r.shared, 0)
		write(shared, 1)
	}
	write(local, 1)
	r.shared, r.local = shared, local
}

// multiply returns the inner product of the query with a row, whose matches are those in a
// range of r.matches. It also returns the sum of the products' magnitudes.
func (r *reorderer) multiply(row *segment.Row, from, to int32) (score, magnitude float64) {
	weights, words := (*[1 << 16]float32)(r.weights), r.matches.Words[from:to]
	for j, term := range r.matches.Terms[from:to] {
		product := float64(weights[term]) * float64(segment.UnscaledWeight(words[j]))
		score, magnitude = score+product, magnitude+math.Abs(product)
	}
	scale := row.Scale()
	score, magnitude = score*scale, magnitude*scale
	for wide := row.WideEntries(); len(wide) > 0; {
		var e segment.Entry
		if e, wide = segment.NextWide(wide); r.filter.MayHave(uint16(e.Term)) {
			product := float64(r.weights[e.Term]) * float64(e.Weight)
			score, magnitude = score+product, magnitude+math.Abs(product)
		}
	}
	return score, magnitude
}

// reorder scores all the candidates by their full vectors, and offers them to the collector.
func (s *Searcher) reorder(candidates []candidate) {
	s.startReordering(candidates)
	for len(candidates) > 0 {
		candidates = s.reorderNext(candidates)
	}
}

func splitBatch(candidates []candidate) (batch, later []candidate) {
	n := min(reorderBatch, len(candidates))
	return candidates[:n], candidates[n:]
}

// startReordering prepares for the first call of reorderNext.
func (s *Searcher) startReordering(candidates []candidate) {
	if len(candidates) == 0 {
		return
	}
	r := &s.reorderer
	batch, later := splitBatch(candidates)
	s.prefetchExtents(later)
	s.readAhead.rows = 0
	for i, c := range batch {
		row := s.segments[c.segment].Row(int(c.slot))
		r.vectors[r.current][i], r.spans[i] = row, simd.Span{Data: &row.Data[0], Len: len(row.Data)}
	}
	Kernels.Prefetch(r.spans[:len(batch)])
}

// reorderNext reorders the first batch of candidates, and returns the later ones. Its
// argument must be a prefix of what its last call returned, or of what startReordering was given.
func (s *Searcher) reorderNext(candidates []candidate) (later []candidate) {
	batch, later := splitBatch(candidates)
	next, afterNext := splitBatch(later)
	s.prefetchExtents(afterNext)
	if s.readAhead.noteStep(nil) {
		s.requestRows(candidates)
	}

	r := &s.reorderer
	rows, nextRows := &r.vectors[r.current&1], &r.vectors[^r.current&1]
	r.current ^= 1
	for i, c := range batch {
		if !s.states[c.segment].inFilter {
			s.addToFilter(int(c.segment))
		}
		packed := &r.packed[i]
		packed.Data, packed.Len, packed.Next = &rows[i].Data[0], rows[i].Packed, simd.Span{Data: &rows[i].Data[0]}
	}
	for i, c := range next {
		row := s.segments[c.segment].Row(int(c.slot))
		nextRows[i], r.packed[i].Next = row, simd.Span{Data: &row.Data[0], Len: len(row.Data)}
	}
	Kernels.Match(&r.filter, r.packed[:len(batch)], &r.matches, r.ends[:len(batch)])
	var from int32
	for i, c := range batch {
		state := &s.states[c.segment]
		if state.numbering != r.numbering {
			r.setWeights(s.translations[state.translation].matches, state.local)
			r.numbering = state.numbering
		}
		s.reordered[c.segment] = append(s.reordered[c.segment], c.slot)
		score, magnitude := r.multiply(&rows[i], from, r.ends[i])
		s.offer(c, score, magnitude)
		from = r.ends[i]
	}
	return later
}

// addToFilter adds the query's terms to the reorderer's filter, under their numbers in segment i.
func (s *Searcher) addToFilter(i int) {
	state, filter := s.matchTerms(i), &s.reorderer.filter
	if t := &s.translations[state.translation]; !t.inFilter {
		for _, m := range t.matches {
			filter.Add(uint16(m.Term))
		}
		t.inFilter = true
	}
	for _, m := range state.local {
		filter.Add(uint16(m.Term))
	}
	state.inFilter = true
}

// offer passes a reordered row to the collector, with the bounds of its true score. magnitude is the sum of its products' magnitudes.
func (s *Searcher) offer(c candidate, score, magnitude float64) {
	if c.key != 0 {
		s.margin.residuals.Add(score - float64(c.key))
	}
	slack := magnitude*s.relativeError + s.absoluteError
	lower, upper := score-slack, score+slack
	// No rounding error gives a sum a sign that none of its products has.
	if lower < 0 && score == magnitude {
		lower = 0
	}
	if score == -magnitude && upper > 0 {
		upper = 0
	}
	if upper < s.best.threshold {
		s.best.exclude(upper)
		return
	}
	s.best.add(scoredRow{rowID: c.rowID, score: score, lower: lower, upper: upper})
}

// prefetchExtents prefetches the extents of the first batch of candidates.
func (s *Searcher) prefetchExtents(candidates []candidate) {
	spans := &s.reorderer.spans
	batch, _ := splitBatch(candidates)
	for i, c := range batch {
		spans[i] = simd.Span{Data: (*byte)(unsafe.Pointer(&s.segments[c.segment].Rows[c.slot])), Len: 1}
	}
	Kernels.Prefetch(spans[:len(batch)])
}
