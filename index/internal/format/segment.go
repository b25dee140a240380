package format

import (
	"math/bits"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/simd"
)

func writeSegment(w writer, c *segment.Core) {
	writeDictionary(w, &c.Keys)
	writeDictionary(w, &c.LocalTerms)
	shape := c.Shape()
	w.numbers(shape.NegativeLists, shape.Pruned, shape.Outliers)
	w.numbers(shape.Parts[:]...)
	w.bytes(c.Arrays()...)
	for _, part := range c.Parts() {
		w.bytes(*part)
	}
}

// readSegment reads the rest of a segment's file, after the dictionaries that f has. It may return nil if r has failed.
func readSegment(r *reader, f *segment.Forward, labelsPerRow int) *segment.Core {
	shape := segment.Shape{Labels: f.Keys.Len() * labelsPerRow, NegativeLists: r.number(), Pruned: r.number(), Outliers: r.number()}
	size := shape.ArraysSize(f)
	for i := range shape.Parts {
		shape.Parts[i] = r.number()
		size += shape.Parts[i]
	}
	const maxPadding = 8 * 8 // the eight arrays are padded in an arena, but not in the file
	if !r.require(shape.NegativeLists <= f.Terms() && shape.Pruned <= f.Terms()) || !r.requireBytes(size-maxPadding) {
		return nil
	}
	c := segment.NewCore(f, shape, 0, nil, 0)
	r.fill(c.Arrays()...)
	for _, part := range c.Parts() {
		r.fill(*part)
	}
	if r.require(inBounds(c)) {
		c.File = r.name
		c.ComputeTotals()
	}
	return c
}

// inBounds reports whether each row and each posting list lies inside its array.
func inBounds(c *segment.Core) bool {
	rowOutside := func(row segment.Extent) bool { return int(row.Start)+row.Size()+simd.Padding > len(c.Vectors) }
	listOutside := func(l segment.List) bool {
		head, tail := l.Split()
		return int(l.Head)+int(simd.HeadSize(head)) > len(c.Postings.Heads) || int(l.Tail)+int(simd.TailSize(tail)) > len(c.Postings.Tails)
	}
	return !slices.ContainsFunc(c.Rows, rowOutside) &&
		!slices.ContainsFunc(c.Lists[0], listOutside) && !slices.ContainsFunc(c.Lists[1], listOutside)
}

// deleteRows deletes the rows of a bitmap from a segment, and reports whether it has all of them.
func deleteRows(s *segment.Segment, deleted []uint64) bool {
	for i, word := range deleted {
		for ; word != 0; word &= word - 1 {
			slot := i<<6 + bits.TrailingZeros64(word)
			if slot >= len(s.Rows) {
				return false
			}
			s.Delete(slot)
		}
	}
	return true
}
