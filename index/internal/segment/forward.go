package segment

import (
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/dict"
	"github.com/pgsindi/pgsindi/index/internal/mem"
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
	Vectors []byte   // in the encoding that row.go describes; in a core, simd.Padding bytes follow the last
	Labels  []uint32 // the labels of each row in turn; all rows have equally many
	Longest int      // the most entries in any row
	entries int      // the entries of all rows together
}

// Terms returns how many term numbers are in use.
func (f *Forward) Terms() int { return f.Vocabulary.Len() + f.LocalTerms.Len() }

// internTerm returns the number of a term, and first adds the term if it is missing.
func (f *Forward) internTerm(term dict.Name) uint32 {
	if f.Vocabulary != nil {
		if number, ok := f.Vocabulary.Find(term); ok {
			return number
		}
	}
	return f.internLocalTerm(term)
}

// internLocalTerm does what internTerm does, for a term that is not in the vocabulary.
func (f *Forward) internLocalTerm(term dict.Name) uint32 {
	return uint32(f.Vocabulary.Len()) + f.LocalTerms.Intern(term)
}

// findTerm returns the number of a term, if it has one.
func (f *Forward) findTerm(term dict.Name) (number uint32, ok bool) {
	if f.Vocabulary != nil {
		if number, ok := f.Vocabulary.Find(term); ok {
			return number, true
		}
	}
	number, ok = f.LocalTerms.Find(term)
	return uint32(f.Vocabulary.Len()) + number, ok
}

func (f *Forward) termName(number uint32) dict.Name {
	if shared := uint32(f.Vocabulary.Len()); number >= shared {
		return f.LocalTerms.Name(number - shared)
	}
	return f.Vocabulary.Name(number)
}

// Size estimates the cost of storing or merging the rows. Its unit is one entry.
func (f *Forward) Size() int { return f.entries + rowOverhead*len(f.Rows) + f.textSize() }

func (f *Forward) textSize() int { return (len(f.Keys.AllText()) + len(f.LocalTerms.AllText())) / 8 }

// add appends a row.
func (f *Forward) add(key dict.Name, entries []Entry, labels []uint32, c *encoder) {
	f.appendRow(key, c.appendRow(f, entries), labels)
}

// addEncoded appends a row of another forward index, whose entries are given, without
// encoding it again. It reports whether it could. All the row's terms must be in a
// vocabulary that both indexes use, so that their numbers stay the same.
func (f *Forward) addEncoded(from *Forward, slot int, entries []Entry) bool {
	shared := uint32(f.Vocabulary.Len())
	if f.Vocabulary != from.Vocabulary || slices.ContainsFunc(entries, func(e Entry) bool { return e.Term >= shared }) {
		return false
	}
	extent := from.Rows[slot]
	extent.Start = uint32(len(f.Vectors))
	f.Vectors = append(f.Vectors, from.Row(slot).Data...)
	f.appendRow(from.Keys.Name(uint32(slot)), extent, from.LabelsOf(slot))
	return true
}

func (f *Forward) appendRow(key dict.Name, row Extent, labels []uint32) {
	f.Keys.Add(key)
	f.Rows, f.Labels = append(f.Rows, row), append(f.Labels, labels...)
	f.entries += row.Len()
	f.Longest = max(f.Longest, row.Len())
}

// footprint returns the bytes that the forward index takes.
func (f *Forward) footprint() int {
	return f.Keys.Footprint() + f.LocalTerms.Footprint() + mem.Size(f.Rows) + mem.Size(f.Vectors) + mem.Size(f.Labels)
}
