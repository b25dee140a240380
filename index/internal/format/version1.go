package format

import (
	"math"

	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// In version 1, a segment's dictionaries are followed by five lengths, and then by its
// rows, the words of their vectors, and their labels. The other arrays are derived from those.

// An extentV1 locates a row among the words. A wide row has its terms, and then its
// weights as float32. Any other row has a word for each entry, whose weight was divided by 2^Exp.
type extentV1 struct {
	Start uint32
	Len   uint16
	Exp   int8
	Wide  bool
}

func (e extentV1) words() int {
	if e.Wide {
		return 2 * int(e.Len)
	}
	return int(e.Len)
}

// entry returns entry i of the row. The lower half of a word is the term. The upper half
// has the sign, the low five bits of the exponent and the top ten bits of the fraction of a float32.
func (e extentV1) entry(words []uint32, i int) segment.Entry {
	word := words[int(e.Start)+i]
	if e.Wide {
		return segment.Entry{Term: word, Weight: math.Float32frombits(words[int(e.Start)+int(e.Len)+i])}
	}
	const storedBits, sharedBits = 0x8fffe000, 0x30000000
	weight := math.Float32frombits(uint32(int32(word)>>3)&storedBits | sharedBits)
	return segment.Entry{Term: word & 0xffff, Weight: weight * math.Float32frombits(uint32(int(e.Exp)+127)<<23)}
}

// readSegmentV1 does what readSegment does, for version 1. It seals the rows anew, each in its old slot.
func readSegmentV1(r *reader, f *segment.Forward, options Options) *segment.Core {
	wordCount := r.number()
	r.skip(4 * 4)
	rows, words := readArray[extentV1](r, f.Keys.Len()), readArray[uint32](r, wordCount)
	f.Labels = readArray[uint32](r, len(rows)*options.Labels)
	r.skip(r.left - checksumSize)
	terms := uint32(f.Terms())
	// A row has each term at most once, and the rows do not overlap.
	start := 0
	for _, row := range rows {
		r.require(int(row.Start) >= start && int(row.Start)+row.words() <= len(words) && uint32(row.Len) <= min(terms, segment.MaxEntries))
		start = int(row.Start) + row.words()
	}
	if !r.finish() { // sealing trusts its rows, so the checksum comes first
		return nil
	}
	var entries []segment.Entry
	lastRow := make([]int, terms) // for each term, 1 plus the last slot that had it
	return segment.SealRows(f, options.Alpha, func(slot int) []segment.Entry {
		entries = entries[:0]
		for i := range int(rows[slot].Len) {
			e := rows[slot].entry(words, i)
			if r.require(e.Term < terms && lastRow[e.Term] <= slot && e.Weight != 0 && segment.Magnitude(e.Weight) < math.MaxFloat32/2) {
				entries, lastRow[e.Term] = append(entries, e), slot+1
			}
		}
		return entries
	})
}
