package topk

import (
	"math"
	"unsafe"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/simd"
)

const (
	// collectSparse takes as long for one posting as collectRange does for sparseCost slots.
	sparseCost = 40
	// headBytes is how much of each list is prefetched before any list is read.
	headBytes = 448
)

// A cursor pairs a term of the query with one of its posting lists in the open segment.
type cursor struct {
	list *segment.List
	// negative says that the query's weight and the list's have opposite signs.
	negative bool
	// max is the greatest magnitude of a product with the list. It is rounded so that
	// sums can only be too high: up for positive products, and down for negative ones.
	max float64

	skip    float64 // the postings whose product is at most skip*max need not be read
	density float64 // used by pruneExact
}

// run returns a run that reads the list down to the value least, into sums of the given unit.
func (c *cursor) run(unit float64, least uint8) simd.Run {
	scale := c.max / unit * 256 / segment.MaxValue
	run := simd.Run{Start: c.list.Start, Len: c.list.Len, Scale: uint16(math.Ceil(scale)), Least: least}
	if c.negative {
		run.Scale, run.Sign = uint16(scale), -1
	}
	return run
}

// open makes segment i the open segment. It sets up cursors for the query's first
// terms, as many as terms says, and chooses the unit of the sums. It returns the
// greatest score that those terms can give a row, outliers aside.
func (s *Searcher) open(i, terms int) (maxScore float64) {
	seg, state := &s.segments[i], s.matchTerms(i)
	cursors, skipped := s.cursors[:0], 0.0
	up, down, slack := 1+s.relativeError, 1-s.relativeError, segment.MaxValue*s.absoluteError
	var gain, loss, greatest float64
	for _, matches := range [][]match{s.translations[state.translation].matches, state.local} {
		for _, m := range matches {
			if m.position >= terms {
				break
			}
			weight, sign, term := float64(segment.Magnitude(m.Weight)), segment.Sign(m.Weight), int(m.Term)
			if lists := seg.Lists[sign]; term < len(lists) && lists[term].Len > 0 {
				product := weight*float64(lists[term].Max)*up + slack
				cursors = append(cursors, cursor{list: &lists[term], max: product})
				if gain += product; product > greatest {
					greatest = product
				}
			}
			if lists := seg.Lists[sign^1]; term < len(lists) {
				if product := weight*float64(lists[term].Max)*down - slack; product > 0 {
					cursors = append(cursors, cursor{list: &lists[term], max: product, negative: true})
					loss, greatest = loss+product, max(greatest, product)
				}
			}
			if pruned := seg.Pruned[sign]; term < len(pruned) && pruned[term] > 0 {
				skipped += weight*float64(pruned[term])*up + slack
			}
		}
	}
	// The unit is the finest with which no sum can overflow, even if each posting
	// of a row is rounded up by 2.
	postingsPerRow := float64(min(len(cursors), seg.Longest))
	maxMagnitude := min(max(gain, loss), float64(seg.Longest)*greatest)
	s.cursors, state.skipped, state.cutoff = cursors, skipped, 0
	state.unit = max(maxMagnitude, s.absoluteError) / (math.MaxInt16 - 1 - 2*postingsPerRow)
	return gain + skipped
}

// openPostings returns the total length of the lists that the cursors are on.
func (s *Searcher) openPostings() (postings int) {
	for _, c := range s.cursors {
		postings += int(c.list.Len)
	}
	return postings
}

// prefetchLists prefetches the list headers that open will read in segment i, if that segment exists.
func (s *Searcher) prefetchLists(i int) {
	if i >= len(s.segments) {
		return
	}
	s.spans = s.spans[:0]
	for _, m := range s.translations[s.matchTerms(i).translation].matches {
		s.spans = append(s.spans, simd.Span{Start: m.Term * uint32(unsafe.Sizeof(segment.List{})), Len: 1})
	}
	Kernels.Prefetch(mem.Bytes(s.segments[i].Lists[0]), s.spans)
}

// accumulate adds the postings of the open segment i to s.sums, except for those that
// the cursors skip. It records what those could add, and returns how many it read.
func (s *Searcher) accumulate(i int) int {
	state := &s.states[i]
	s.runs = s.runs[:0]
	for at := range s.cursors {
		c := &s.cursors[at]
		maxSkipped := int(c.skip * segment.MaxValue) // the greatest value that may go unread
		// A run always reads its first block, so a list of one block is skipped whole or not at all.
		if !c.negative && (c.list.Len > simd.Block || maxSkipped == segment.MaxValue) {
			state.skipped += c.max * float64(maxSkipped) * (1.0 / segment.MaxValue)
		}
		if maxSkipped < segment.MaxValue {
			s.runs = append(s.runs, c.run(state.unit, uint8(maxSkipped)+1))
		}
	}
	return s.addRuns(&s.segments[i])
}

// addRuns accumulates s.runs, and returns how many postings it read.
func (s *Searcher) addRuns(seg *segment.Segment) (read int) {
	s.spans = s.spans[:0]
	for _, run := range s.runs {
		s.spans = append(s.spans, simd.Span{Start: run.Start, Len: min(headBytes, run.Len*simd.PostingSize)})
	}
	Kernels.Prefetch(seg.Postings, s.spans)
	Kernels.Accumulate(s.sums, seg.Postings, s.runs)
	for _, run := range s.runs {
		read += int(run.Read)
	}
	return read
}

// collectRange returns the rows in a range of slots whose sum is at least floor,
// if they are live and pass the filter. Each is a word of the form sum<<16 | slot.
// It zeroes the sums of the range. If the filter is selective in segment i, the
// range must be the whole segment.
func (s *Searcher) collectRange(i, from, to, floor int) []int32 {
	if s.selective(i) {
		return s.collectSelective(i, floor)
	}
	s.found = mem.Resize(s.found, to-from)
	return s.keepPassing(i, s.found[:Kernels.Collect(s.sums[from:to], from, int16(floor), s.found)])
}

// collectSparse does what collectRange does for the whole segment, but looks only
// at the slots of the postings that were read. The floor must be positive.
func (s *Searcher) collectSparse(i, read, floor int) []int32 {
	s.found = mem.Resize(s.found, read)
	return s.keepPassing(i, s.found[:simd.CollectSparse(s.sums, s.segments[i].Postings, s.runs, int16(floor), s.found)])
}

// fewPostings reports whether so few postings were read that collectSparse is faster than collectRange.
func fewPostings(seg *segment.Segment, read int) bool { return read*sparseCost < len(seg.Rows) }

// sumOf returns the sum in a collected word.
func sumOf(word int32) int { return int(word >> 16) }

// candidateOf unpacks a word that was collected from segment i.
func candidateOf(i int, word int32) candidate {
	return candidate{segment: int32(i), slot: uint16(word), sum: int16(word >> 16)}
}

// batchOf unpacks words that were collected from segment i into s.batch.
func (s *Searcher) batchOf(i int, words []int32) []candidate {
	s.batch = s.batch[:0]
	for _, word := range words {
		s.batch = append(s.batch, candidateOf(i, word))
	}
	return s.batch
}

// estimate returns the score that a sum stands for.
func (state *segmentState) estimate(sum int) float64 { return float64(sum) * state.unit }

// leastSum returns the least sum whose estimate, plus extra, reaches score. The
// result is clamped to the range of an int16, whose two extremes no real sum reaches.
func (state *segmentState) leastSum(score, extra float64) int {
	sum := int(max(noSum+1, min(math.MaxInt16, math.Ceil((score-extra)/state.unit))))
	// The rounding of the division can put the result off by one.
	if sum < math.MaxInt16 && state.estimate(sum)+extra < score {
		return sum + 1
	}
	if sum > noSum+1 && state.estimate(sum-1)+extra >= score {
		return sum - 1
	}
	return sum
}
