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
	selectiveShare = 4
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
	passing int        // an upper bound on the live rows that pass
	slots   [][]uint16 // the backing array of each segmentState.possible
}

// Filtered reports whether the request has conditions or a subset.
func (s *Searcher) Filtered() bool { return len(s.filter.where) > 0 || s.filter.among != nil }

// Passing returns an upper bound on the number of live rows that pass the filter.
func (s *Searcher) Passing() int { return s.filter.passing }

// setFilter takes the filter, and bounds the rows that pass it in each segment, by the
// rows that pass the narrowest of the conditions and the subset there.
func (s *Searcher) setFilter(where []Condition, among []segment.Bitmap) {
	f := filter{where: where, among: among, slots: s.filter.slots[:0]}
	for i := range s.segments {
		seg, state := &s.segments[i], &s.states[i]
		if state.passing = len(seg.Rows); among != nil {
			state.passing = among[i].Len()
		}
		for _, c := range where {
			from, n := len(f.slots), 0
			for _, value := range c.Values {
				if slots := seg.SlotsWith(c.Label, value); len(slots) > 0 {
					f.slots, n = append(f.slots, slots), n+len(slots)
				}
			}
			if n < state.passing {
				state.passing, state.possible = n, f.slots[from:]
			}
		}
		state.passing = min(state.passing, seg.LiveRows())
		f.passing += state.passing
	}
	s.filter = f
}

// eachPossible visits the slots that setFilter counted in segment i, until visit returns
// false. They include every row that passes, but each must still be checked with passes.
func (s *Searcher) eachPossible(i int, visit func(slot int) (more bool)) {
	switch state := &s.states[i]; {
	case state.passing == 0:
	case state.possible != nil:
		for _, slots := range state.possible {
			for _, slot := range slots {
				if !visit(int(slot)) {
					return
				}
			}
		}
	case s.filter.among != nil:
		for at, word := range s.filter.among[i].Words() {
			for ; word != 0; word &= word - 1 {
				if !visit(at<<6 + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	default:
		for slot := 0; slot < len(s.segments[i].Rows) && visit(slot); {
			slot++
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

// FewPass reports whether there is a filter, and so few rows pass it that SearchPassing is faster than Search.
func (s *Searcher) FewPass() bool {
	return s.Filtered() && (s.filter.passing <= s.liveRows/fewShare || s.filter.passing/fewPerHit <= s.best.k)
}
