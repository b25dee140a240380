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
	keys, terms dictionary
	rows        []kernel.Row
	words       []uint32
	entries     int
	longest     int // the most entries in a row
}

// size measures a table in entries.
func (t *table) size() int { return t.entries + rowOverhead*len(t.rows) + t.textSize() }

func (t *table) textSize() int { return (len(t.keys.text) + len(t.terms.text)) / 8 }

// add appends a row, narrow if that loses nothing.
func (t *table) add(key name, entries []entry) {
	t.keys.add(key)
	low, high, last := math.MaxInt8, subnormal+1, uint32(0)
	for _, e := range entries {
		exp := exponent(e.weight)
		low, high, last = min(low, exp), max(high, exp), max(last, e.term)
	}
	start, n := len(t.words), len(entries)
	row := kernel.Row{Start: uint32(start), Len: uint16(n)}
	row.Wide = last > math.MaxUint16 || low == subnormal || high-low >= kernel.PackedRange
	if row.Wide {
		words := t.extend(2 * n)
		for i, e := range entries {
			words[i], words[n+i] = e.term, math.Float32bits(e.weight)
		}
	} else {
		row.Exp = int8(high)
		words, scale := t.extend(n), pow2(-high)
		for i, e := range entries {
			words[i] = kernel.Pack(uint16(e.term), e.weight*scale)
		}
	}
	t.rows = append(t.rows, row)
	t.entries += n
	t.longest = max(t.longest, n)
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
	entries, words := resized(buffer, int(row.Len)), t.words[row.Start:]
	if row.Wide {
		for i := range entries {
			entries[i] = entry{words[i], math.Float32frombits(words[len(entries)+i])}
		}
		return entries
	}
	scale := pow2(int(row.Exp))
	for i := range entries {
		term, weight := kernel.Unpack(words[i])
		entries[i] = entry{uint32(term), weight * scale}
	}
	return entries
}

func (t *table) reset() {
	t.keys.reset()
	t.terms.reset()
	t.rows, t.words, t.entries, t.longest = t.rows[:0], t.words[:0], 0, 0
}

func (t *table) footprint() int {
	return t.keys.footprint() + t.terms.footprint() + footprint(t.rows) + footprint(t.words)
}

func (t *table) cloneInto(a *arena) table {
	c := *t
	c.keys, c.terms = t.keys.cloneInto(a), t.terms.cloneInto(a)
	c.rows, c.words = clone(a, t.rows), clone(a, t.words)
	return c
}
