package segment

import (
	"cmp"
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/dict"
	"github.com/pgsindi/pgsindi/index/internal/mem"
)

// A Memtable collects new rows until they are sealed. It is a segment that has
// no postings yet, so its keys can be found and deleted, but it cannot be
// searched. Only the writer sees it.
//
// A row is added in two steps, so that a bad vector is refused before anything
// changes: Stage or StageCopy encodes the vector, and Add stores it under a key.
type Memtable struct {
	Segment

	staged  []Entry
	encoder encoder
	vectors uint64   // counts the vectors that were checked for repeated terms
	lastUse []uint64 // for each term, the value of vectors when the term last occurred
}

// NewMemtable returns an empty memtable.
func NewMemtable() Memtable { return Memtable{Segment: Segment{Core: new(Core)}} }

// Stage encodes a vector for the next Add. It drops zero weights and rounds the
// others. It fails if a term occurs twice; all else must have been checked.
func (m *Memtable) Stage(v Vector) error {
	if m.Vocabulary != nil && m.stageAscending(v) {
		return nil
	}
	m.vectors++
	row := m.staged[:0]
	for i, weight := range v.Weights {
		if weight == 0 {
			continue
		}
		term, ok := m.Vocabulary.FindTerm(&v, i)
		if !ok {
			term = m.internLocalTerm(v.Term(i))
		}
		for int(term) >= len(m.lastUse) {
			m.lastUse = append(m.lastUse, 0)
		}
		if m.lastUse[term] == m.vectors {
			return v.RepeatedTermError(i)
		}
		m.lastUse[term] = m.vectors
		row = append(row, Entry{term, round(weight)})
	}
	m.staged = row
	return nil
}

// stageAscending is a fast path for vectors as pgvector stores them: with ids in
// ascending order, which therefore cannot repeat, and without zeros. It reports
// whether v is such a vector.
func (m *Memtable) stageAscending(v Vector) bool {
	if len(v.IDs) != len(v.Weights) {
		return false
	}
	m.staged = mem.Resize(m.staged, len(v.IDs))
	row, weights, byID := m.staged[:len(v.IDs)], v.Weights[:len(v.IDs)], m.Vocabulary.byID
	previous, unknown := int64(-1), false
	for i, id := range v.IDs {
		if int64(id) <= previous || exponent(weights[i]) == subnormal {
			return false
		}
		term := uint32(0)
		if previous = int64(id); previous < int64(len(byID)) {
			term = byID[id]
		}
		if term == 0 {
			unknown = true
		}
		row[i] = Entry{term - 1, round(weights[i])} // an id that byID lacks wraps around to MaxUint32
	}
	for i := 0; unknown && i < len(row); i++ {
		if row[i].Term == math.MaxUint32 {
			row[i].Term = m.internTerm(dict.ID(v.IDs[i]))
		}
	}
	return true
}

// StageCopy encodes the vector of an existing row for the next Add.
func (m *Memtable) StageCopy(from *Segment, slot int) {
	m.staged = from.decode(slot, m.staged)
	for i, e := range m.staged {
		m.staged[i].Term = m.internTerm(from.termName(e.Term))
	}
}

// SameVector reports whether staging v would give the vector that an existing row
// has, with its entries in any order. It discards the staged vector.
func (m *Memtable) SameVector(in *Segment, slot int, v Vector) bool {
	m.staged = in.decode(slot, m.staged)
	slices.SortFunc(m.staged, func(a, b Entry) int { return cmp.Compare(a.Term, b.Term) })
	unmatched := len(m.staged)
	for i, weight := range v.Weights {
		if weight == 0 {
			continue
		}
		term, known := in.findTerm(v.Term(i))
		at, found := slices.BinarySearchFunc(m.staged, term, func(e Entry, term uint32) int { return cmp.Compare(e.Term, term) })
		if !known || !found || m.staged[at].Weight != round(weight) {
			return false
		}
		m.staged[at].Weight = 0 // so that a term which v repeats does not match again
		unmatched--
	}
	return unmatched == 0
}

// Add appends a row with the staged vector.
func (m *Memtable) Add(key dict.Name, labels []uint32) { m.add(key, m.staged, labels, &m.encoder) }

// Freeze returns the memtable's rows, for the caller to seal, and leaves the
// memtable empty. The memtable goes on in the buffers of spare, which is either
// nil or the result of an earlier Freeze that is no longer needed.
func (m *Memtable) Freeze(spare *Core, vocabulary *Vocabulary) Segment {
	frozen := m.Segment
	m.Segment = Segment{Core: new(Core)}
	if spare != nil {
		m.Forward = spare.Forward
	}
	if m.Vectors == nil {
		m.Vectors = make([]byte, 0, len(frozen.Vectors)+len(frozen.Vectors)/8)
	}
	m.clear()
	m.Vocabulary = vocabulary
	return frozen
}

// maxIdleBytes is how large the buffers of a memtable may stay between transactions.
const maxIdleBytes = 1 << 18

// Reset empties the memtable at the end of a transaction, and frees its buffers if
// they have grown large. It returns how many entries the memtable had.
func (m *Memtable) Reset() (entries int) {
	entries = m.entries
	if cap(m.Vectors)+4*rowOverhead*cap(m.Rows)+cap(m.Keys.AllText())+cap(m.LocalTerms.AllText()) > maxIdleBytes {
		*m = NewMemtable()
	}
	m.clear()
	return entries
}

func (m *Memtable) clear() {
	m.Keys.Reset()
	m.LocalTerms.Reset()
	m.Rows, m.Vectors, m.Labels, m.entries, m.Longest = m.Rows[:0], m.Vectors[:0], m.Labels[:0], 0, 0
	m.Vocabulary, m.Deleted = nil, Bitmap{}
}
