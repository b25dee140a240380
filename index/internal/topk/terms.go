package topk

import "github.com/pgsindi/pgsindi/index/internal/segment"

// A match is an entry of the query, with its term numbered as a segment numbers it.
type match struct {
	segment.Entry
	position int // the entry's index in Searcher.query
}

// A translation is the result of looking up the query's terms in one vocabulary.
// It serves all segments that use that vocabulary.
type translation struct {
	vocabulary *segment.Vocabulary // nil for the segments that have none
	matches    []match
	missing    []match // the terms that the vocabulary lacks, still numbered by Searcher.terms
}

// matchTerms looks up the query's terms in segment i, unless that has been done,
// and returns the segment's state.
func (s *Searcher) matchTerms(i int) *segmentState {
	state := &s.states[i]
	if state.matched {
		return state
	}
	seg := &s.segments[i]
	state.matched, state.translation = true, s.translate(seg.Vocabulary)
	from, shared := len(s.matches), uint32(seg.Vocabulary.Len())
	for _, m := range s.translations[state.translation].missing {
		if term, ok := seg.LocalTerms.Find(s.terms.Name(m.Term)); ok {
			m.Term = shared + term
			s.matches = append(s.matches, m)
		}
	}
	state.local = s.matches[from:]
	return state
}

// translate returns the index in s.translations for a vocabulary, and first adds the translation if it is missing.
func (s *Searcher) translate(vocabulary *segment.Vocabulary) int {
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
	t := &s.translations[at]
	*t = translation{vocabulary, t.matches[:0], t.missing[:0]}
	for position, e := range s.query {
		if vocabulary != nil {
			if term, ok := vocabulary.Find(s.terms.Name(e.Term)); ok {
				t.matches = append(t.matches, match{segment.Entry{Term: term, Weight: e.Weight}, position})
				continue
			}
		}
		t.missing = append(t.missing, match{e, position})
	}
	return at
}

// A denseQuery is the query in the form that the Reorder kernel takes: an array of
// weights that is indexed by the term numbers of one segment.
type denseQuery struct {
	weights []float32
	// The entries now in weights, from the vocabulary and from the local terms. All other weights are zero.
	shared, local []match
}

func sameSlice(a, b []match) bool { return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0]) }

func (d *denseQuery) holds(shared, local []match) bool {
	return sameSlice(d.shared, shared) && sameSlice(d.local, local)
}

func (d *denseQuery) set(shared, local []match) {
	d.erase(d.local)
	if !sameSlice(d.shared, shared) {
		d.erase(d.shared)
		d.write(shared)
	}
	d.write(local)
	d.shared, d.local = shared, local
}

func (d *denseQuery) write(matches []match) {
	for _, m := range matches {
		d.weights[m.Term] = m.Weight
	}
}

func (d *denseQuery) erase(matches []match) {
	for _, m := range matches {
		d.weights[m.Term] = 0
	}
}
