package segment

import (
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/dict"
	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/simd"
)

// rowOverhead is what a row adds to Forward.Size beyond its entries.
const rowOverhead = 8

// Forward is a forward index: the key, the full vector and the labels of each
// row. Rows are numbered in the order in which they were added, and a row's
// number is called its slot.
type Forward struct {
	// Keys gives the slot of a key. A key that was added twice has the later slot.
	Keys dict.Dictionary
	// The terms in Vocabulary have their numbers from there. The others are in
	// LocalTerms, and are numbered from Vocabulary.Len() on.
	Vocabulary *Vocabulary // may be nil
	LocalTerms dict.Dictionary

	Rows    []Extent // by slot
	Words   []uint32 // the vectors, in the encoding of simd.Row
	Labels  []uint32 // the labels of each row in turn; all rows have equally many
	Longest int      // the most entries in any row
	entries int      // the entries of all rows together
}

// An Extent is a simd.Row with an offset into Forward.Words in place of its
// pointer. Saved files hold this struct as it lies in memory.
type Extent struct {
	Start uint32
	Len   uint16
	Exp   int8
	Wide  bool
}

// Terms returns how many term numbers are in use.
func (f *Forward) Terms() int { return f.Vocabulary.Len() + f.LocalTerms.Len() }

// internTerm returns the number of a term, and first adds the term if it is missing.
func (f *Forward) internTerm(term dict.Name) uint32 {
	if f.Vocabulary == nil {
		return f.LocalTerms.Intern(term)
	}
	if number, ok := f.Vocabulary.Find(term); ok {
		return number
	}
	return uint32(f.Vocabulary.Len()) + f.LocalTerms.Intern(term)
}

func (f *Forward) termName(number uint32) dict.Name {
	if shared := uint32(f.Vocabulary.Len()); number >= shared {
		return f.LocalTerms.Name(number - shared)
	}
	return f.Vocabulary.Name(number)
}

// Row returns the vector of a row in the form that the kernels take.
func (f *Forward) Row(slot uint16) simd.Row {
	e := f.Rows[slot]
	if e.Len == 0 {
		return simd.Row{}
	}
	return simd.Row{Words: &f.Words[e.Start], Len: e.Len, Exp: e.Exp, Wide: e.Wide}
}

// Size estimates the cost of storing or merging the rows. Its unit is one entry.
func (f *Forward) Size() int { return f.entries + rowOverhead*len(f.Rows) + f.textSize() }

func (f *Forward) textSize() int { return (len(f.Keys.AllText()) + len(f.LocalTerms.AllText())) / 8 }

// add appends a row. It uses the narrow encoding unless that would lose information.
func (f *Forward) add(key dict.Name, entries []Entry, labels []uint32) {
	f.Keys.Add(key)
	minExp, maxExp, maxTerm := math.MaxInt8, subnormal+1, uint32(0)
	for _, e := range entries {
		exp := exponent(e.Weight)
		minExp, maxExp, maxTerm = min(minExp, exp), max(maxExp, exp), max(maxTerm, e.Term)
	}
	n := len(entries)
	row := Extent{Start: uint32(len(f.Words)), Len: uint16(n)}
	row.Wide = maxTerm > math.MaxUint16 || minExp == subnormal || maxExp-minExp >= simd.PackedRange
	if row.Wide {
		words := f.appendWords(2 * n)
		for i, e := range entries {
			words[i], words[n+i] = e.Term, math.Float32bits(e.Weight)
		}
	} else {
		row.Exp = int8(maxExp)
		words, scale := f.appendWords(n), Pow2(-maxExp)
		for i, e := range entries {
			words[i] = simd.Pack(uint16(e.Term), e.Weight*scale)
		}
	}
	f.appendRow(row, labels)
}

// addEncoded appends a row of another forward index without decoding it, and
// reports whether it could. The row must be narrow, and all its terms must be in
// a vocabulary that both indexes use, so that their numbers stay the same.
func (f *Forward) addEncoded(from *Forward, slot int) bool {
	row := from.Rows[slot]
	if row.Wide || f.Vocabulary != from.Vocabulary {
		return false
	}
	words, shared := from.Words[row.Start:][:row.Len], f.Vocabulary.Len()
	for _, word := range words {
		if term, _ := simd.Unpack(word); int(term) >= shared {
			return false
		}
	}
	f.Keys.Add(from.Keys.Name(uint32(slot)))
	row.Start = uint32(len(f.Words))
	copy(f.appendWords(len(words)), words)
	f.appendRow(row, from.LabelsOf(slot))
	return true
}

func (f *Forward) appendRow(row Extent, labels []uint32) {
	f.Rows, f.Labels = append(f.Rows, row), append(f.Labels, labels...)
	f.entries += int(row.Len)
	f.Longest = max(f.Longest, int(row.Len))
}

// appendWords lengthens f.Words by n words, and returns them for the caller to fill.
func (f *Forward) appendWords(n int) []uint32 {
	start := len(f.Words)
	if start+n > cap(f.Words) {
		f.Words = slices.Grow(f.Words, max(n, start))
	}
	f.Words = f.Words[:start+n]
	return f.Words[start:]
}

// decode returns the entries of a row. It reuses the array of buffer.
func (f *Forward) decode(slot int, buffer []Entry) []Entry {
	row := f.Rows[slot]
	entries, words := mem.Resize(buffer, int(row.Len)), f.Words[row.Start:]
	if row.Wide {
		for i := range entries {
			entries[i] = Entry{words[i], math.Float32frombits(words[len(entries)+i])}
		}
		return entries
	}
	scale := Pow2(int(row.Exp))
	for i := range entries {
		term, weight := simd.Unpack(words[i])
		entries[i] = Entry{uint32(term), weight * scale}
	}
	return entries
}

// footprint returns the bytes that cloneInto takes from an arena.
func (f *Forward) footprint() int {
	return f.Keys.Footprint() + f.LocalTerms.Footprint() + mem.Size(f.Rows) + mem.Size(f.Words) + mem.Size(f.Labels)
}

func (f *Forward) cloneInto(a *mem.Arena) Forward {
	c := *f
	c.Keys, c.LocalTerms = f.Keys.CloneInto(a), f.LocalTerms.CloneInto(a)
	c.Rows, c.Words, c.Labels = mem.Clone(a, f.Rows), mem.Clone(a, f.Words), mem.Clone(a, f.Labels)
	return c
}
