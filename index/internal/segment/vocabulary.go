package segment

import (
	"cmp"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/dict"
)

// A Vocabulary is an immutable dictionary of terms that large segments share, so
// that a search looks up its terms once and not in each segment. The terms are
// numbered by falling frequency, which keeps the common ones in few cache lines
// of any array that is indexed by term.
type Vocabulary struct {
	dict.Dictionary
	File string // the name under which the vocabulary is saved
	// byID saves the writer from hashing small ids. It has each id's number
	// plus 1, or 0 if the id is not in the vocabulary.
	byID []uint32
}

// NewVocabulary returns a vocabulary of the given terms.
func NewVocabulary(file string, terms dict.Dictionary) *Vocabulary {
	v := &Vocabulary{Dictionary: terms, File: file, byID: make([]uint32, 0, 2*terms.Len())}
	for id := range uint32(cap(v.byID)) {
		if number, ok := v.Find(dict.ID(id)); ok {
			v.byID = v.byID[:id+1]
			v.byID[id] = number + 1
		}
	}
	return v
}

// Len returns the number of terms. A nil vocabulary has none.
func (v *Vocabulary) Len() int {
	if v == nil {
		return 0
	}
	return v.Dictionary.Len()
}

// IfWorthwhile returns v if a segment with this many entries should use it, and
// nil otherwise. A segment has a List for every term of its vocabulary, which
// would be a waste in a small one.
func (v *Vocabulary) IfWorthwhile(entries int) *Vocabulary {
	if entries < 4*v.Len() {
		return nil
	}
	return v
}

// BuildVocabulary returns a vocabulary of the terms that occur in more than one
// live row. It returns nil if there are none, or if the segment is less than a
// quarter full and so too small to tell which terms are common.
func (s *Segment) BuildVocabulary(window int) *Vocabulary {
	if 4*s.LiveRows() < window && 4*s.LiveSize() < MaxSize {
		return nil
	}
	counts := make([]uint32, s.Terms())
	var row []Entry
	for slot := range s.Rows {
		if !s.Deleted.Has(slot) {
			row = s.decode(slot, row)
			for _, e := range row {
				counts[e.Term]++
			}
		}
	}
	var terms []uint32
	for term, count := range counts {
		if count > 1 {
			terms = append(terms, uint32(term))
		}
	}
	if len(terms) == 0 {
		return nil
	}
	slices.SortFunc(terms, func(a, b uint32) int { return cmp.Compare(counts[b], counts[a]) })
	var names dict.Dictionary
	for _, term := range terms {
		names.Add(s.termName(term))
	}
	return NewVocabulary(NewFileName(), names)
}

// FitsVocabulary reports whether at most a third of the core's entries have terms outside its vocabulary.
func (c *Core) FitsVocabulary() bool { return 3*c.localPostings <= c.entries }
