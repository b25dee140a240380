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

// A reorderedRow is an element of a linked list, which has the rows of one segment that have been reordered.
type reorderedRow struct {
	previous int32 // the next element's index in Searcher.reordered plus 1, or 0
	slot     uint16
}

// A reorderer multiplies rows by the query. A kernel picks out the entries of the
// rows whose terms may be in the query, and the dense query has the weights for those.
type reorderer struct {
	filter simd.Filter
	// weights is indexed by the term numbers of one segment. It is zero except for the entries in shared and local.
	weights       []float32
	shared, local []match

	rows    [reorderBatch]segment.Row
	packed  [reorderBatch]simd.Row
	extents [reorderBatch]simd.Span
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
	r.filter = simd.Filter{}
	clear(r.rows[:])
	clear(r.packed[:])
	clear(r.extents[:])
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

// multiply returns the inner product of the query with row i of the batch, and the sum of the products' magnitudes.
func (r *reorderer) multiply(i int) (score, magnitude float64) {
	var from int32
	if i > 0 {
		from = r.ends[i-1]
	}
	weights, words := (*[1 << 16]float32)(r.weights), r.matches.Words[from:r.ends[i]]
	for j, term := range r.matches.Terms[from:r.ends[i]] {
		product := float64(weights[term]) * float64(segment.UnscaledWeight(words[j]))
		score, magnitude = score+product, magnitude+math.Abs(product)
	}
	scale := r.rows[i].Scale()
	score, magnitude = score*scale, magnitude*scale
	for wide := r.rows[i].WideEntries(); len(wide) > 0; {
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
	s.prefetchFirstRows(candidates)
	for len(candidates) > 0 {
		candidates = s.reorderNext(candidates, math.Inf(-1))
	}
}

// reorderNext reorders those of the first batch of candidates whose key is at least needed, and returns the later ones.
func (s *Searcher) reorderNext(candidates []candidate, needed float64) (later []candidate) {
	batch, later := splitBatch(candidates)
	next, afterNext := splitBatch(later)
	s.prefetchExtents(afterNext)

	r := &s.reorderer
	var kept [reorderBatch]candidate
	n := 0
	for i, c := range batch {
		if key := float64(c.key); key < needed {
			s.margin.dropped = max(s.margin.dropped, key)
			continue
		}
		if !s.states[c.segment].inFilter {
			s.addToFilter(int(c.segment))
		}
		row, packed := s.segments[c.segment].Row(int(c.slot)), &r.packed[n]
		kept[n], r.rows[n], packed.Data, packed.Len, packed.Next = c, row, &row.Data[0], row.Packed, simd.Span{Data: &row.Data[0]}
		if i < len(next) && float64(next[i].key) >= needed {
			packed.Next = s.vectorOf(next[i])
		}
		n++
	}
	Kernels.Match(&r.filter, r.packed[:n], &r.matches, r.ends[:n])
	for i, c := range kept[:n] {
		state := &s.states[c.segment]
		if shared := s.translations[state.translation].matches; !sameSlice(r.shared, shared) || !sameSlice(r.local, state.local) {
			r.setWeights(shared, state.local)
		}
		s.reordered = append(s.reordered, reorderedRow{state.lastReordered, c.slot})
		state.lastReordered = int32(len(s.reordered))
		score, magnitude := r.multiply(i)
		s.offer(c, score, magnitude)
	}
	return later
}

func splitBatch(candidates []candidate) (batch, later []candidate) {
	n := min(reorderBatch, len(candidates))
	return candidates[:n], candidates[n:]
}

func (s *Searcher) vectorOf(c candidate) simd.Span {
	data := s.segments[c.segment].Row(int(c.slot)).Data
	return simd.Span{Data: &data[0], Len: len(data)}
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

// prefetchFirstRows prefetches what reorderNext expects to be on its way when it is first called.
func (s *Searcher) prefetchFirstRows(candidates []candidate) {
	if len(candidates) == 0 {
		return
	}
	batch, later := splitBatch(candidates)
	s.prefetchExtents(later)
	spans := s.spans[:0]
	for _, c := range batch {
		spans = append(spans, s.vectorOf(c))
	}
	s.spans = spans
	Kernels.Prefetch(spans)
}

// prefetchExtents prefetches the extents of the first batch of candidates.
func (s *Searcher) prefetchExtents(candidates []candidate) {
	spans := &s.reorderer.extents
	batch, _ := splitBatch(candidates)
	for i, c := range batch {
		spans[i] = simd.Span{Data: (*byte)(unsafe.Pointer(&s.segments[c.segment].Rows[c.slot])), Len: 1}
	}
	Kernels.Prefetch(spans[:len(batch)])
}
