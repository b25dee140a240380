package topk

import (
	"math"
	"unsafe"

	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/simd"
)

const (
	// maxFloor is the share of the threshold beyond which a glut of candidates does not raise the floor.
	maxFloor = 0.85
	// coldBytes is how much of each list is prefetched if the scan before did not do that.
	coldBytes = 384
)

// scanApproximately adds the candidates of segment i, which is open, to the pool. Rows whose sum is below floor need not be among them.
func (s *Searcher) scanApproximately(i int, floor float64) {
	state := &s.states[i]
	threshold, cutoff := state.threshold, s.effort.cutoff*state.threshold
	s.pruneApproximate(i, cutoff)
	s.makeRuns(i)
	floor = max(s.effort.floor*threshold, min(floor, maxFloor*threshold), threshold/s.effort.tolerance-state.skipped)
	s.margin.noteScan(cutoff, state.skipped)
	s.accumulate(i, max(1, int(floor/s.unit)), 0)
}

// scanExactly adds to the pool every row of segment i that could reach the threshold and score above zero.
func (s *Searcher) scanExactly(i int) {
	state, threshold := &s.states[i], max(s.best.threshold, aboveZero)
	s.open(i, threshold)
	s.pruneExact(i, threshold)
	s.makeRuns(i)
	if state.skipped >= threshold { // alpha has pruned so much that a row needs no posting to reach it
		s.reorderRows(i, math.Inf(1))
		return
	}
	floor := max(1, int((threshold-state.skipped)/s.unit)+1)
	for floor > 1 && float64(floor-1)*s.unit+state.skipped >= threshold {
		floor--
	}
	s.accumulate(i, floor, state.skipped)
	if upper := state.belowFloor + state.skipped; upper > 0 {
		s.best.exclude(upper)
	}
}

// successor returns the segment that comes some steps after segment i, if it exists and numbers its terms alike.
func (s *Searcher) successor(i, steps int) *segment.Core {
	if v := s.segments[i].Vocabulary; v != nil && i+steps < len(s.segments) && s.segments[i+steps].Vocabulary == v {
		return s.segments[i+steps].Core
	}
	return nil
}

// prefetch starts to load the descriptions of the lists that the scan after segment i will
// prefetch, and the lists of segment i unless the scan before has done so.
func (s *Searcher) prefetch(i int) {
	spans := s.spans[:0]
	if heads := s.segments[i].Postings.Heads; s.prefetched != i {
		for at := range s.runs {
			run := &s.runs[at]
			spans = append(spans, simd.Span{Data: &heads[run.Head], Len: int(min(coldBytes, simd.HeadSize(run.HeadLen)))})
		}
	}
	if later := s.successor(i, 2); later != nil {
		for at := range s.kept {
			if list := s.kept[at].list(later, 0); list != nil {
				spans = append(spans, simd.Span{Data: (*byte)(unsafe.Pointer(list)), Len: 1})
			}
		}
	}
	s.spans = spans
	Kernels.Prefetch(spans)
}

// accumulate adds up s.runs, and puts into the pool the rows of segment i whose sum reaches
// the floor, if they pass the filter and have not been reordered. Their key is their sum plus extra.
func (s *Searcher) accumulate(i, floor int, extra float64) {
	seg, a, unit := s.segments[i].Core, s.accumulator, s.unit
	if s.readAhead.waiting {
		s.requestLists(i)
	}
	s.prefetch(i)
	if s.states[i].belowFloor = 0; len(s.runs) == 0 {
		return
	}
	s.states[i].belowFloor = float64(floor-1) * unit
	// The first overflow of a sum must come no later than at the floor. A sum that has far to go starts low,
	// so that it overflows seldom, unless it needs room for subtractions.
	start := 256 - floor
	if start < 1 {
		start = 1 + min(1, len(s.negatives))*(math.MaxUint8-1)
	}
	s.startSums(i, uint8(start))
	subtracted := s.subtract(seg)
	next := seg
	if successor := s.successor(i, 1); successor != nil {
		next, s.prefetched = successor, i+1
	}
	s.markReordered(i, 1)
	reached := a.Reached[:Kernels.Accumulate(a, &seg.Postings, &next.Postings, s.runs)]
	s.markReordered(i, 0)
	s.readAhead.noteStep(s.runs)

	// A sum from unbounded on may be too low, because a product or the count of carries did not fit in its byte.
	// The factor keeps a rounding error in the unit from counting as a product that does not fit.
	unbounded := 256*math.MaxUint8 - start
	if s.greatestProduct > maxProduct*unit*1.001 {
		unbounded = math.MaxUint8 - subtracted
	}
	unfiltered := !s.Filtered() && s.segments[i].Deleted.Len() == 0
	s.batch = s.batch[:0]
	for _, slot := range reached {
		sum := 256*int(a.Carries[slot]) + int(a.Sums[slot]) - start
		a.Carries[slot] = 0
		switch c := (candidate{rowID: rowID{int32(i), slot}}); {
		case sum < floor || !unfiltered && !s.passes(i, int(slot)):
		case sum >= unbounded:
			s.batch = append(s.batch, c)
		default:
			c.key = float32((float64(sum)*unit + extra) * (1 + 0x1p-22)) // the conversion must not round down
			s.pool.add(c)
		}
	}
	s.reorder(s.batch)
}

// subtract takes the negative products off the sums, and returns a bound on what any sum has lost.
func (s *Searcher) subtract(seg *segment.Core) (subtracted int) {
	for at := range s.negatives {
		if c := &s.negatives[at]; !c.skipsAll() {
			run := simd.Run{Scale: uint16(c.scale(1 / s.unit))}
			c.locate(&run)
			simd.Subtract(s.accumulator, &seg.Postings, &run)
			subtracted += int(run.Scale)
		}
	}
	return subtracted
}

// startSums gives the sums of segment i their first value. If few rows pass the filter,
// the others start at zero, so that hardly any of them overflows and has to be looked at.
func (s *Searcher) startSums(i int, value uint8) {
	a, rows := s.accumulator, len(s.segments[i].Rows)
	if s.states[i].passing >= rows/selectiveShare || !s.Filtered() {
		Kernels.Fill(a, rows, value)
		return
	}
	Kernels.Fill(a, rows, 0)
	s.eachPossible(i, func(slot int) (more bool) {
		a.Sums[uint16(slot)] = value
		return true
	})
}

// markReordered sets the count of carries of each row of segment i that has been
// reordered. The Accumulate kernel does not report a row whose count is not zero.
func (s *Searcher) markReordered(i int, carries uint8) {
	for _, slot := range s.reordered[i] {
		s.accumulator.Carries[slot] = carries
	}
}
