package format

import (
	"math/bits"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/simd"
)

func writeSegment(w writer, c *segment.Core) {
	writeDictionary(w, &c.Keys)
	writeDictionary(w, &c.LocalTerms)
	// The lengths of the other arrays follow from these and from the dictionaries.
	w.numbers(len(c.Words), len(c.Lists[1]), len(c.Pruned[0]), len(c.Outliers), len(c.Postings))
	w.bytes(segmentArrays(c)...)
}

// segmentArrays returns the arrays that a file holds as they lie in memory, in the file's order.
func segmentArrays(c *segment.Core) [][]byte {
	return [][]byte{
		mem.Bytes(c.Rows), mem.Bytes(c.Words), mem.Bytes(c.Labels), mem.Bytes(c.ByLabel), mem.Bytes(c.Outliers),
		mem.Bytes(c.Lists[0]), mem.Bytes(c.Lists[1]), mem.Bytes(c.Pruned[0]), mem.Bytes(c.Pruned[1]), c.Postings,
	}
}

// readSegment fills a segment that so far has only its file name and its vocabulary.
func readSegment(r *reader, s *segment.Segment, labelsPerRow int, deleted []uint64) {
	keys, localTerms := readDictionary(r), readDictionary(r)
	words, negative, pruned, outliers, postings := r.number(), r.number(), r.number(), r.number(), r.number()
	rows, terms := keys.Len(), s.Vocabulary.Len()+localTerms.Len()
	labels := rows * labelsPerRow
	size := mem.SizeOf[segment.Extent](rows) + mem.SizeOf[uint32](words) +
		mem.SizeOf[uint32](labels) + mem.SizeOf[uint16](labels) + mem.SizeOf[uint16](outliers) +
		mem.SizeOf[segment.List](terms) + mem.SizeOf[segment.List](negative) +
		2*mem.SizeOf[float32](pruned) + mem.SizeOf[byte](postings)
	const maxPadding = 10 * 8 // the ten arrays are padded in an arena, but not in the file
	if !r.require(rows > 0 && rows <= simd.Window && negative <= terms && pruned <= terms) || !r.requireBytes(size-maxPadding) {
		return
	}
	s.Memory = mem.NewArena(size + keys.Footprint() + localTerms.Footprint())
	a := &s.Memory
	s.Keys, s.LocalTerms = keys.CloneInto(a), localTerms.CloneInto(a)
	s.Rows, s.Words = mem.Alloc[segment.Extent](a, rows), mem.Alloc[uint32](a, words)
	s.Labels, s.ByLabel, s.Outliers = mem.Alloc[uint32](a, labels), mem.Alloc[uint16](a, labels), mem.Alloc[uint16](a, outliers)
	s.Lists = [2][]segment.List{mem.Alloc[segment.List](a, terms), mem.Alloc[segment.List](a, negative)}
	s.Pruned = [2][]float32{mem.Alloc[float32](a, pruned), mem.Alloc[float32](a, pruned)}
	s.Postings = mem.Alloc[byte](a, postings)
	r.fill(segmentArrays(s.Core)...)
	if !r.require(inBounds(s.Core)) {
		return
	}
	s.ComputeTotals()
	for i, word := range deleted {
		for ; word != 0; word &= word - 1 {
			if slot := i<<6 + bits.TrailingZeros64(word); r.require(slot < rows) {
				s.Delete(slot)
			}
		}
	}
}

// inBounds reports whether each row and each posting list lies inside its array.
func inBounds(c *segment.Core) bool {
	rowOutside := func(row segment.Extent) bool {
		words := int(row.Len)
		if row.Wide {
			words *= 2
		}
		return int(row.Start)+words > len(c.Words)
	}
	listOutside := func(l segment.List) bool { return int(l.Start)+int(l.Len)*simd.PostingSize > len(c.Postings) }
	return !slices.ContainsFunc(c.Rows, rowOutside) &&
		!slices.ContainsFunc(c.Lists[0], listOutside) && !slices.ContainsFunc(c.Lists[1], listOutside)
}
