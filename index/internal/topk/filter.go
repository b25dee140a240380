package topk

import (
	"math/bits"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/segment"
)

const (
	// It is faster to reorder every row that passes a filter than to read postings if at
	// most one row in fewShare passes, or at most fewPerHit rows for each of the k wanted.
	fewShare, fewPerHit = 200, 8
	// A filter is selective in a segment if it passes less than one row in selectiveShare.
	selectiveShare = 16
)

// A Condition holds for the rows in which a label has one of Values. The values
// must be sorted and distinct.
type Condition struct {
	Label  int
	Values []uint32
}

// A filter passes the rows that meet all conditions and are in the subset.
type filter struct {
	where   []Condition
	among   []segment.Bitmap
	passing int // an upper bound on the live rows that pass
}

// Filtered reports whether the request has conditions or a subset.
func (s *Searcher) Filtered() bool { return len(s.filter.where) > 0 || s.filter.among != nil }

// Passing returns an upper bound on the number of live rows that pass the filter.
func (s *Searcher) Passing() int { return s.filter.passing }

// countPassing bounds the rows that pass in each segment, by the rows that pass
// the narrowest of the conditions and the subset there.
func (s *Searcher) countPassing() {
	f := &s.filter
	for i := range s.segments {
		seg, state := &s.segments[i], &s.states[i]
		if state.passing = len(seg.Rows); f.among != nil {
			state.passing = f.among[i].Len()
		}
		for at, c := range f.where {
			n := 0
			for _, value := range c.Values {
				n += len(seg.SlotsWith(c.Label, value))
			}
			if n < state.passing || f.among == nil && at == 0 {
				state.passing, state.narrowest = n, &f.where[at]
			}
		}
		f.passing += min(state.passing, seg.LiveRows())
	}
}

// eachPossible visits the slots that countPassing counted in segment i. They
// include every row that passes, but each must still be checked with passes.
func (s *Searcher) eachPossible(i int, visit func(slot int)) {
	if c := s.states[i].narrowest; c != nil {
		for _, value := range c.Values {
			for _, slot := range s.segments[i].SlotsWith(c.Label, value) {
				visit(int(slot))
			}
		}
		return
	}
	for at, word := range s.filter.among[i].Words() {
		for ; word != 0; word &= word - 1 {
			visit(at<<6 + bits.TrailingZeros64(word))
		}
	}
}

// passes reports whether a row of segment i is live and passes the filter.
func (s *Searcher) passes(i, slot int) bool {
	seg := &s.segments[i]
	if seg.Deleted.Has(slot) || s.filter.among != nil && !s.filter.among[i].Has(slot) {
		return false
	}
	for _, c := range s.filter.where {
		if _, ok := slices.BinarySearch(c.Values, seg.LabelsOf(slot)[c.Label]); !ok {
			return false
		}
	}
	return true
}

// keepPassing removes from the collected words of segment i the rows that are deleted or do not pass.
func (s *Searcher) keepPassing(i int, words []int32) []int32 {
	if s.segments[i].Deleted.Len() == 0 && !s.Filtered() {
		return words
	}
	kept := words[:0]
	for _, word := range words {
		if s.passes(i, int(uint16(word))) {
			kept = append(kept, word)
		}
	}
	return kept
}

// selective reports whether so few rows of segment i pass that collectSelective is the fastest way to collect.
func (s *Searcher) selective(i int) bool {
	return s.states[i].passing < len(s.segments[i].Rows)/selectiveShare
}

// collectSelective does what collectRange does for the whole segment, but reads
// only the sums of the rows that may pass.
func (s *Searcher) collectSelective(i, floor int) []int32 {
	s.found = s.found[:0]
	s.eachPossible(i, func(slot int) {
		if sum := s.sums[slot]; int(sum) >= floor {
			s.found = append(s.found, int32(sum)<<16|int32(slot))
		}
	})
	clear(s.sums[:len(s.segments[i].Rows)])
	return s.keepPassing(i, s.found)
}

// FewPass reports whether there is a filter, and so few rows pass it that SearchPassing is faster than Search.
func (s *Searcher) FewPass() bool {
	return s.Filtered() && (s.filter.passing <= s.liveRows/fewShare || s.filter.passing/fewPerHit <= s.best.k)
}

// SearchPassing is an exact search that reads no postings. It reorders every row
// that passes the filter, which the request must have.
func (s *Searcher) SearchPassing() {
	s.filter.passing = 0
	for i := range s.segments {
		s.batch = s.batch[:0]
		s.eachPossible(i, func(slot int) {
			if s.passes(i, slot) {
				s.batch = append(s.batch, candidate{segment: int32(i), slot: uint16(slot), sum: noSum})
			}
		})
		s.reorder(s.batch)
		s.filter.passing += len(s.batch)
	}
}
