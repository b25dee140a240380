package index

import (
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/internal/kernel"
)

// rowOverhead is what a row costs beyond its entries, counted in entries.
const rowOverhead = 8

// An entry is a term, by its number in one table, and its rounded weight.
type entry struct {
	term   uint32
	weight float32
}

// A table holds keys and their full vectors. A row's slot is the number of its
// key; a key that was put twice is found at its later slot.
type table struct {
	keys dictionary
	// Terms are numbered first by common, which may be nil, and then by own.
	common  *vocabulary
	own     dictionary
	rows    []extent
	words   []uint32
	labels  []uint32 // the same number for each row
	entries int
	longest int // the most entries in a row
}

// An extent is a kernel.Row by its place in a table's words.
type extent struct {
	start uint32
	len   uint16
	exp   int8
	wide  bool
}

func (t *table) terms() int { return t.common.len() + t.own.len() }

// intern returns the number of a term, which it adds if need be.
func (t *table) intern(term name) uint32 {
	if t.common == nil {
		return t.own.intern(term)
	}
	if number, ok := t.common.find(term); ok {
		return number
	}
	return uint32(t.common.len()) + t.own.intern(term)
}

func (t *table) term(number uint32) name {
	if shared := uint32(t.common.len()); number >= shared {
		return t.own.name(number - shared)
	}
	return t.common.name(number)
}

func (t *table) row(slot uint16) kernel.Row {
	e := t.rows[slot]
	if e.len == 0 {
		return kernel.Row{}
	}
	return kernel.Row{Words: &t.words[e.start], Len: e.len, Exp: e.exp, Wide: e.wide}
}

// size measures a table in entries.
func (t *table) size() int { return t.entries + rowOverhead*len(t.rows) + t.textSize() }

func (t *table) textSize() int { return (len(t.keys.text) + len(t.own.text)) / 8 }

// add appends a row, narrow if that loses nothing.
func (t *table) add(key name, entries []entry, labels []uint32) {
	t.keys.add(key)
	low, high, last := math.MaxInt8, subnormal+1, uint32(0)
	for _, e := range entries {
		exp := exponent(e.weight)
		low, high, last = min(low, exp), max(high, exp), max(last, e.term)
	}
	start, n := len(t.words), len(entries)
	row := extent{start: uint32(start), len: uint16(n)}
	row.wide = last > math.MaxUint16 || low == subnormal || high-low >= kernel.PackedRange
	if row.wide {
		words := t.extend(2 * n)
		for i, e := range entries {
			words[i], words[n+i] = e.term, math.Float32bits(e.weight)
		}
	} else {
		row.exp = int8(high)
		words, scale := t.extend(n), pow2(-high)
		for i, e := range entries {
			words[i] = kernel.Pack(uint16(e.term), e.weight*scale)
		}
	}
	t.note(row, labels)
}

// addShared appends a narrow row of another table as it is, if all its terms
// are in a vocabulary that both have.
func (t *table) addShared(from *table, slot int) bool {
	row := from.rows[slot]
	if row.wide || t.common != from.common {
		return false
	}
	words, shared := from.words[row.start:][:row.len], t.common.len()
	for _, word := range words {
		if term, _ := kernel.Unpack(word); int(term) >= shared {
			return false
		}
	}
	t.keys.add(from.keys.name(uint32(slot)))
	row.start = uint32(len(t.words))
	copy(t.extend(len(words)), words)
	t.note(row, from.labelsOf(slot))
	return true
}

func (t *table) note(row extent, labels []uint32) {
	t.rows, t.labels = append(t.rows, row), append(t.labels, labels...)
	t.entries += int(row.len)
	t.longest = max(t.longest, int(row.len))
}

func (t *table) extend(n int) []uint32 {
	start := len(t.words)
	if start+n > cap(t.words) {
		t.words = slices.Grow(t.words, max(n, start))
	}
	t.words = t.words[:start+n]
	return t.words[start:]
}

// read decodes a row into the array of buffer.
func (t *table) read(slot int, buffer []entry) []entry {
	row := t.rows[slot]
	entries, words := resized(buffer, int(row.len)), t.words[row.start:]
	if row.wide {
		for i := range entries {
			entries[i] = entry{words[i], math.Float32frombits(words[len(entries)+i])}
		}
		return entries
	}
	scale := pow2(int(row.exp))
	for i := range entries {
		term, weight := kernel.Unpack(words[i])
		entries[i] = entry{uint32(term), weight * scale}
	}
	return entries
}

func (t *table) reset() {
	t.keys.reset()
	t.own.reset()
	t.common = nil
	t.rows, t.words, t.labels, t.entries, t.longest = t.rows[:0], t.words[:0], t.labels[:0], 0, 0
}

func (t *table) footprint() int {
	return t.keys.footprint() + t.own.footprint() + footprint(t.rows) + footprint(t.words) + footprint(t.labels)
}

func (t *table) cloneInto(a *arena) table {
	c := *t
	c.keys, c.own = t.keys.cloneInto(a), t.own.cloneInto(a)
	c.rows, c.words, c.labels = clone(a, t.rows), clone(a, t.words), clone(a, t.labels)
	return c
}
