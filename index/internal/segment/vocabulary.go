package segment

import (
	"cmp"
	"math"
	"slices"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index/internal/dict"
	"github.com/pgsindi/pgsindi/index/internal/mem"
)

// A Vocabulary is a fixed dictionary of terms that large segments share, so
// that a search looks up its terms once and not in each segment.
//
// The most frequent terms get the numbers that a packed entry can have. Among those,
// the numbers follow the order in which Postgres stores the entries of a vector, so
// that a row from there seldom has to be sorted.
type Vocabulary struct {
	dict.Dictionary
	File string // the name under which the vocabulary is saved
	// byID saves hashing small ids. It has each id's number
	// plus 1, or 0 if the id is not in the vocabulary.
	byID  []uint32
	short dict.ShortTexts
	// maxWeights has, for each term, the bits of the greatest magnitude that it has
	// ever had in a core, outliers aside. It is the only field that changes.
	maxWeights []atomic.Uint32
}

// NewVocabulary returns a vocabulary of the given terms.
func NewVocabulary(file string, terms dict.Dictionary) *Vocabulary {
	v := &Vocabulary{
		Dictionary: terms, File: file, short: dict.NewShortTexts(&terms),
		byID: make([]uint32, 0, 2*terms.Len()), maxWeights: make([]atomic.Uint32, terms.Len()),
	}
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

// Bytes returns the memory that the vocabulary takes.
func (v *Vocabulary) Bytes() int {
	return v.Footprint() + mem.Size(v.byID) + v.short.Footprint() + mem.Size(v.maxWeights)
}

// FindTerm returns the number of term i of a vector. A nil vocabulary has no terms.
func (v *Vocabulary) FindTerm(vector *Vector, i int) (number uint32, ok bool) {
	switch {
	case v == nil:
		return 0, false
	case i < len(vector.IDs) && int64(vector.IDs[i]) < int64(len(v.byID)):
		number = v.byID[vector.IDs[i]]
		return number - 1, number != 0
	case i < len(vector.Tokens) && len(vector.Tokens[i]) <= dict.MaxShort:
		return v.short.Find(vector.Tokens[i])
	}
	return v.Find(vector.Term(i))
}

// MaxWeight returns an upper bound on the magnitude of a term's weight in all cores that
// use the vocabulary, outliers aside. With it a search can drop a term without looking at its lists.
func (v *Vocabulary) MaxWeight(term uint32) float32 {
	return math.Float32frombits(v.maxWeights[term].Load())
}

func (v *Vocabulary) raiseMaxWeight(term int, magnitude float32) {
	bits, at := math.Float32bits(magnitude), &v.maxWeights[term]
	for old := at.Load(); old < bits && !at.CompareAndSwap(old, bits); {
		old = at.Load()
	}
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
	slices.SortFunc(terms[:min(len(terms), maxPackedTerm+1)], func(a, b uint32) int { return storedOrder(s.termName(a), s.termName(b)) })
	var names dict.Dictionary
	for _, term := range terms {
		names.Add(s.termName(term))
	}
	return NewVocabulary(NewFileName(), names)
}

// storedOrder compares ids as pgvector's sparsevec orders them, and tokens as jsonb orders its keys.
func storedOrder(a, b dict.Name) int {
	aText, aIsText := a.Text()
	bText, bIsText := b.Text()
	switch {
	case aIsText && bIsText:
		return cmp.Or(cmp.Compare(len(aText), len(bText)), cmp.Compare(aText, bText))
	case aIsText:
		return 1
	case bIsText:
		return -1
	}
	return cmp.Compare(a.ID(), b.ID())
}

// FitsVocabulary reports whether at most a third of the core's entries have terms outside its vocabulary.
func (c *Core) FitsVocabulary() bool { return 3*c.localPostings <= c.entries }
