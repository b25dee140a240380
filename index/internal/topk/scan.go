package topk

import (
	"math"
	"slices"
	"unsafe"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/simd"
)

const (
	// The threshold is fineUnits units of a sum. If some product would then not fit in a
	// byte, the unit is made coarser, until the threshold is only coarseUnits.
	fineUnits, coarseUnits = 160, 32
	// Each posting is rounded up to a whole unit. If the lists have n times usualDepth postings
	// for each row, the unit is therefore made n times as fine, up to maxRefinement.
	usualDepth, maxRefinement = 2, 32
	// maxProduct is the most units that a product can have and still be sure to fit.
	maxProduct = 254
	// maxFloor is the share of the threshold beyond which a glut of candidates does not raise the floor.
	maxFloor = 0.85
	// A term's greatest weight in the whole index exceeds that in most segments by usualExcess.
	usualExcess = 1.1
	// coldBytes is how much of each list is prefetched if the scan before did not do that.
	coldBytes = 384
)

// A cursor pairs a term of the query with one of its posting lists in the segment that is being scanned.
type cursor struct {
	match    *match
	postings *segment.List
	// max is the greatest magnitude of a product with the list. It is rounded so that
	// sums can only be too high: up for positive products, and down for negative ones.
	max float64
	// The postings whose product is at most skip*max need not be read.
	skip float64
}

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

// open sets up the cursors and the unit for a scan of segment i, on the assumption that the k-th
// score is threshold. It drops the terms whose lists are not worth opening in any segment.
func (s *Searcher) open(i int, threshold float64) {
	seg, state := s.segments[i].Core, s.matchTerms(i)
	skipped := s.keepTerms(s.translations[state.translation].matches, float32(s.effort.cutoff*threshold*worthOpening*usualExcess))
	s.kept = append(s.kept, state.local...)
	if s.lightTerms > 0 {
		s.kept = slices.DeleteFunc(s.kept, func(m match) bool { return int(m.position) >= len(s.query)-s.lightTerms })
	}
	s.positives, s.negatives = s.positives[:0], s.negatives[:0]
	var total, greatest float64
	postings := 0
	for at := range s.kept {
		m := &s.kept[at]
		weight := float64(segment.Magnitude(m.Weight))
		if list := m.list(seg, 0); list != nil && list.Len() > 0 {
			product := s.roundUp(weight * float64(list.Max()))
			s.positives = append(s.positives, cursor{match: m, postings: list, max: product})
			total, greatest, postings = total+product, fastMax(greatest, product), postings+int(list.Len())
		}
		if list := m.list(seg, 1); list != nil {
			if product := s.roundDown(weight * float64(list.Max())); product > 0 {
				s.negatives = append(s.negatives, cursor{match: m, postings: list, max: product})
			}
		}
		if pruned := seg.Pruned[segment.Sign(m.Weight)&1]; int(m.Term) < len(pruned) && pruned[m.Term] > 0 {
			skipped += s.roundUp(weight * float64(pruned[m.Term]))
		}
	}
	state.threshold, state.skipped, s.depth = threshold, skipped, postings/len(seg.Rows)

	fitting := greatest / maxProduct
	unit := max(fitting, min(total, 4*greatest)/maxProduct)
	if threshold > aboveZero {
		units := fineUnits * float64(min(maxRefinement, max(1, s.depth/usualDepth)))
		unit = max(min(fitting, threshold/coarseUnits), threshold/units)
	}
	s.greatestProduct, s.unit = greatest, max(unit, s.absoluteError)
}

// keepTerms sets s.kept to the matches that reach a cutoff, and returns the most that the others can add to a score.
func (s *Searcher) keepTerms(matches []match, cutoff float32) (skipped float64) {
	kept, n := mem.Resize(s.kept, len(matches)), 0
	for _, m := range matches {
		// Neither number is negative, so their bits have their order. This form has no branch to mispredict.
		dropped := (math.Float32bits(m.reach) - math.Float32bits(cutoff)) >> 31
		skipped += float64(math.Float32frombits(math.Float32bits(m.ceiling) & -dropped))
		kept[n] = m
		n += int(1 - dropped)
	}
	s.kept = kept[:n]
	return skipped
}

// fastMax is max for numbers that are not negative. It needs no branch, and no care for NaN.
func fastMax(a, b float64) float64 {
	return math.Float64frombits(max(math.Float64bits(a), math.Float64bits(b)))
}

// skipsAll reports whether none of the list is to be read.
func (c *cursor) skipsAll() bool { return c.skip >= 1 }

// locate makes a run read what the cursor does not skip.
func (c *cursor) locate(run *simd.Run) {
	run.Head, run.Tail, run.Least = c.postings.Head, c.postings.Tail, uint8(min(segment.MaxValue, int(c.skip*segment.MaxValue)+1))
	run.HeadLen, run.TailLen = c.postings.Split()
}

// scale returns the Scale of the cursor's run, before it is rounded to a whole number.
func (c *cursor) scale(perUnit float64) float64 {
	if scale := c.max * perUnit * (256.0 / segment.MaxValue); scale < math.MaxUint16-1 {
		return scale
	}
	return math.MaxUint16 - 1
}

// makeRuns turns the positive cursors into s.runs, and records what the postings that they skip could add.
func (s *Searcher) makeRuns(i int) {
	seg, next := s.segments[i].Core, s.successor(i, 1)
	runs, skipped, perUnit, shared := mem.Resize(s.runs, len(s.positives))[:0], 0.0, 1/s.unit, uint32(seg.Vocabulary.Len())
	for at := range s.positives {
		c := &s.positives[at]
		if c.skipsAll() {
			skipped += c.max
			continue
		}
		runs = runs[:len(runs)+1]
		run := &runs[len(runs)-1]
		if c.locate(run); run.HeadLen > simd.Block { // a run always reads its first block
			skipped += c.max * float64(run.Least-1) * (1.0 / segment.MaxValue)
		}
		run.Scale, run.NextHead, run.NextTail = uint16(c.scale(perUnit))+1, run.Head+coldBytes, run.Tail+coldBytes
		if next != nil && c.match.Term < shared {
			if list := c.match.list(next, 0); list != nil {
				run.NextHead, run.NextTail = list.Head, list.Tail
			}
		}
	}
	s.runs = runs
	s.states[i].skipped += skipped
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
	for at := s.states[i].lastReordered; at > 0; at = s.reordered[at-1].previous {
		s.accumulator.Carries[s.reordered[at-1].slot] = carries
	}
}
