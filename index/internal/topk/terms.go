package topk

import (
	"math"

	"github.com/pgsindi/pgsindi/index/internal/dict"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// A match is an entry of the query, with its term numbered as a segment numbers it.
type match struct {
	segment.Entry
	position int32 // the entry's index in Searcher.query
	// These are set for the terms of a vocabulary. ceiling bounds the term's products in
	// all segments that use the vocabulary. reach is that bound divided by the cutoffScale of its lists.
	ceiling, reach float32
}

// list returns the term's list whose products are positive if sign is 0, and negative if it is 1. It may return nil for an empty one.
func (m *match) list(in *segment.Core, sign uint32) *segment.List {
	if lists := in.Lists[(segment.Sign(m.Weight)^sign)&1]; int(m.Term) < len(lists) {
		return &lists[m.Term]
	}
	return nil
}

// A translation is the result of looking up the query's terms in one vocabulary.
// It serves all segments that use that vocabulary.
type translation struct {
	vocabulary *segment.Vocabulary // nil for the segments that have none
	matches    []match
	missing    []missingTerm
	inFilter   bool // the matches are in the reorderer's filter
}

// A missingTerm is an entry of the query that a vocabulary lacks.
type missingTerm struct {
	name     dict.Name
	weight   float32
	position int32
}

// matchTerms looks up the query's terms in segment i, unless that has been done,
// and returns the segment's state.
func (s *Searcher) matchTerms(i int) *segmentState {
	state := &s.states[i]
	if state.numbering == 0 {
		s.matchLocalTerms(&s.segments[i], state)
	}
	return state
}

func (s *Searcher) matchLocalTerms(seg *segment.Segment, state *segmentState) {
	state.translation = s.translate(seg.Core)
	from, shared := len(s.matches), uint32(seg.Vocabulary.Len())
	for _, m := range s.translations[state.translation].missing {
		if term, ok := seg.LocalTerms.Find(m.name); ok {
			s.matches = append(s.matches, match{Entry: segment.Entry{Term: shared + term, Weight: m.weight}, position: m.position})
		}
	}
	state.local, state.numbering = s.matches[from:], 1+state.translation
	if len(state.local) > 0 {
		state.numbering = -len(s.matches)
	}
}

// translate returns the index in s.translations for a segment's vocabulary, and first adds the translation if it is missing.
func (s *Searcher) translate(seg *segment.Core) int {
	vocabulary := seg.Vocabulary
	for at := range s.translations {
		if s.translations[at].vocabulary == vocabulary {
			return at
		}
	}
	at := len(s.translations)
	if at < cap(s.translations) {
		s.translations = s.translations[:at+1] // reuses the arrays of an earlier search
	} else {
		s.translations = append(s.translations, translation{})
	}
	matches, missing := s.translations[at].matches[:0], s.translations[at].missing[:0]
	for position, e := range s.query {
		if term, ok := vocabulary.FindTerm(&s.vector, int(e.Term)); ok {
			matches = append(matches, match{Entry: segment.Entry{Term: term, Weight: e.Weight}, position: int32(position)})
		} else {
			missing = append(missing, missingTerm{s.vector.Term(int(e.Term)), e.Weight, int32(position)})
		}
	}
	// These are separate loops so that the CPU can overlap their cache misses.
	perRow := sharePerPosting(seg)
	for i := range matches {
		m, postings := &matches[i], uint32(0)
		if list := m.list(seg, 0); list != nil {
			postings = list.Len()
		}
		// The second allowance for errors covers the conversion to float32.
		m.ceiling = float32(s.roundUp(s.roundUp(float64(segment.Magnitude(m.Weight)) * float64(vocabulary.MaxWeight(m.Term)))))
		m.reach = m.ceiling / cutoffScale(postings, perRow)
	}
	s.translations[at] = translation{vocabulary: vocabulary, matches: matches, missing: missing}
	return at
}

// roundUp raises the greatest product of a list so that, scaled by a posting's value, it covers all rounding errors.
func (s *Searcher) roundUp(product float64) float64 {
	return product*(1+s.relativeError) + segment.MaxValue*s.absoluteError
}

// roundDown is the counterpart of roundUp for the magnitude of a negative product.
func (s *Searcher) roundDown(product float64) float64 {
	return product*(1-s.relativeError) - segment.MaxValue*s.absoluteError
}

// sharePerPosting returns the second argument of cutoffScale for a segment.
func sharePerPosting(seg *segment.Core) float32 {
	const usualShare, fewestRows = 0.02, 4096
	return 1 / (usualShare * float32(max(len(seg.Rows), fewestRows)))
}

// cutoffScale returns the factor by which an approximate search multiplies its cutoff
// in a list of this length. The best rows of a search have its rare terms far more often
// than other rows do, so a short list is read further down. The factor is about the
// fourth root of the list's length over the usual length, taken by dividing the exponent.
func cutoffScale(postings uint32, sharePerPosting float32) float32 {
	const one = 0x3f800000
	return math.Float32frombits(math.Float32bits(float32(postings+1)*sharePerPosting)/4 + one - one/4)
}
