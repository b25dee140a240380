package segment

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/simd"
)

// A row is stored in three parts, with no padding and no loss beyond the rounding of its weights:
//
//   - The packed entries, at 3 bytes each, as a simd.Row. The upper 14 bits of an
//     entry's word are its weight: four bits of exponent and ten of fraction. Where
//     two terms are more than simd.MaxGap apart, a filler of weight zero lies between them.
//   - A byte with the bias of those exponents.
//   - The wide entries, at 8 bytes each: a little-endian uint32 term and a float32 weight.
//
// An entry is wide if its weight is negative, or less than about 2^-14 of the row's
// greatest, or if its term's number is above 65,535.
const (
	packedSize, wideSize = 3, 8
	packedExponents      = 15
	maxPackedTerm        = math.MaxUint16
	// fractionShift is the distance between the fraction's bits in a word and in a float32.
	fractionShift = 11
)

// An Extent locates a row in Forward.Vectors. Saved files hold this struct as it lies in memory.
type Extent struct {
	Start        uint32
	Packed, Wide uint16 // the numbers of entries
}

// Len returns the number of entries, including the fillers.
func (e Extent) Len() int { return int(e.Packed) + int(e.Wide) }

// Size returns the bytes that the row takes.
func (e Extent) Size() int { return packedSize*int(e.Packed) + 1 + wideSize*int(e.Wide) }

// A Row is a stored vector.
type Row struct {
	Data   []byte
	Packed int // the number of packed entries
}

// Row returns the vector of a row. It shares the memory of f.
func (f *Forward) Row(slot int) Row {
	e := f.Rows[slot]
	return Row{f.Vectors[e.Start:][:e.Size()], int(e.Packed)}
}

func (r Row) bias() uint32 { return uint32(r.Data[packedSize*r.Packed]) }

// Scale returns the factor that turns an UnscaledWeight of this row into the weight.
func (r Row) Scale() float64 { return math.Float64frombits(uint64(1023+r.bias()) << 52) }

// UnscaledWeight returns the weight in the word of a packed entry, divided by its row's Scale.
func UnscaledWeight(word uint16) float32 {
	return math.Float32frombits(uint32(word&^simd.GapMask) << fractionShift)
}

// WideEntries returns the bytes of the wide entries, for NextWide.
func (r Row) WideEntries() []byte { return r.Data[packedSize*r.Packed+1:] }

// NextWide returns the first of some wide entries, and the bytes of the others.
func NextWide(wide []byte) (_ Entry, rest []byte) {
	both := binary.LittleEndian.Uint64(wide)
	return Entry{uint32(both), math.Float32frombits(uint32(both >> 32))}, wide[wideSize:]
}

// decode returns the entries of a row, the packed ones first. It reuses the array of buffer.
func (f *Forward) decode(slot int, buffer []Entry) []Entry {
	row := f.Row(slot)
	entries := mem.Resize(buffer, f.Rows[slot].Len())
	n := unpack(entries, row.Data[:2*row.Packed], row.Data[2*row.Packed:][:row.Packed], row.bias()<<23)
	for wide := row.WideEntries(); len(wide) > 0; n++ {
		entries[n], wide = NextWide(wide)
	}
	return entries[:n]
}

// unpack decodes packed entries, leaves out the fillers, and returns how many the others are.
//
//go:noinline
func unpack(entries []Entry, words, gaps []byte, bias uint32) (n int) {
	var term uint32
	for i, low := range gaps {
		word := binary.LittleEndian.Uint16(words[2*i : 2*i+2])
		term += simd.Gap(word, low)
		entries[n] = Entry{term, math.Float32frombits(math.Float32bits(UnscaledWeight(word)) + bias)}
		n += int(-uint32(word) >> 31)
	}
	return n
}

// maxExponent returns the exponent of a row's greatest weight, or a little more if that is tiny.
func (r Row) maxExponent() int {
	greatest := subnormal
	if r.Packed > 0 {
		greatest += int(r.bias()) + packedExponents
	}
	for wide := r.WideEntries(); len(wide) > 0; {
		var e Entry
		e, wide = NextWide(wide)
		greatest = max(greatest, exponent(e.Weight))
	}
	return greatest
}

// An encoder encodes rows. It holds only buffers.
type encoder struct {
	// These hold term<<16 | word, without the bits of the gap.
	packed, local, scratch []uint32
	wide                   []Entry
}

// appendRow appends the encoding of entries, whose weights are rounded, to the vectors of f.
func (c *encoder) appendRow(f *Forward, entries []Entry) Extent {
	bias := c.split(entries, uint32(f.Vocabulary.Len()))
	c.scratch = mem.Resize(c.scratch, 2*len(entries)+1)
	sortByTerm(c.packed, c.scratch)
	sortByTerm(c.local, c.scratch)
	c.packed = append(c.packed, c.local...)
	packed := c.scratch[:toGaps(c.scratch, c.packed)]

	extent := Extent{Start: uint32(len(f.Vectors)), Packed: uint16(len(packed)), Wide: uint16(len(c.wide))}
	row := f.extendVectors(extent.Size())
	words, gaps := row[:2*len(packed)], row[2*len(packed):][:len(packed)]
	for i, p := range packed {
		words[2*i], words[2*i+1], gaps[i] = byte(p), byte(p>>8), byte(p>>16)
	}
	row[packedSize*len(packed)] = byte(bias)
	for i, e := range c.wide {
		binary.LittleEndian.PutUint64(row[packedSize*len(packed)+1+wideSize*i:], uint64(math.Float32bits(e.Weight))<<32|uint64(e.Term))
	}
	return extent
}

// extendVectors lengthens f.Vectors by n bytes, and returns those for the caller to fill.
func (f *Forward) extendVectors(n int) []byte {
	start := len(f.Vectors)
	if start+n > cap(f.Vectors) {
		f.Vectors = slices.Grow(f.Vectors, max(n, start))
	}
	f.Vectors = f.Vectors[:start+n]
	return f.Vectors[start:]
}

// split divides entries into c.wide, c.packed for the terms below shared, and c.local for the
// others, whose numbers are in no useful order. It returns the bias of the packed exponents.
func (c *encoder) split(entries []Entry, shared uint32) (bias uint32) {
	var greatest int32 // the bits of a negative weight are negative as an int32
	for _, e := range entries {
		greatest = max(greatest, int32(math.Float32bits(e.Weight)))
	}
	bias = uint32(max(0, greatest>>23-packedExponents))
	packed, n := mem.Resize(c.packed, len(entries)), 0
	c.wide, c.local, shared = c.wide[:0], c.local[:0], min(shared, maxPackedTerm+1)
	for _, e := range entries {
		// The exponent of a negative weight is out of range here, because it includes the sign.
		bits := math.Float32bits(e.Weight) - bias<<23
		switch word, fits := e.Term<<16|bits>>fractionShift, bits>>23-1 < packedExponents; {
		case fits && e.Term < shared:
			packed[n] = word
			n++
		case fits && e.Term <= maxPackedTerm:
			c.local = append(c.local, word)
		default:
			c.wide = append(c.wide, e)
		}
	}
	c.packed = packed[:n]
	return bias
}

// sortByTerm sorts words by their upper halves. The scratch array must be at least as long.
func sortByTerm(words, scratch []uint32) {
	const fewWords = 16
	switch {
	case slices.IsSorted(words):
	case len(words) <= fewWords:
		slices.Sort(words)
	default:
		radixSort(words, scratch[:len(words)])
	}
}

func radixSort(words, scratch []uint32) {
	var low, high byteCounts
	for _, word := range words {
		low[uint8(word>>16)]++
		high[word>>24]++
	}
	low.scatter(scratch, words, 16)
	high.scatter(words, scratch, 24)
}

// byteCounts counts the words that have each value in one of their bytes.
type byteCounts [256]uint16

// scatter is one pass of a radix sort, on the byte at the given shift.
//
//go:noinline
func (counts *byteCounts) scatter(to, from []uint32, shift uint) {
	// A row has fewer entries than there are counts, so these are summed four at a time, by a multiplication.
	const lanes = 0x0001_0001_0001_0001
	var total uint64
	for i := 0; i <= len(counts)-4; i += 4 {
		four := (*[4]uint16)(counts[i:])
		sums := (uint64(four[0]) | uint64(four[1])<<16 | uint64(four[2])<<32 | uint64(four[3])<<48) * lanes
		starts := sums<<16 + total
		four[0], four[1], four[2], four[3] = uint16(starts), uint16(starts>>16), uint16(starts>>32), uint16(starts>>48)
		total += sums >> 48 * lanes
	}
	for _, word := range from {
		at := &counts[uint8(word>>(shift&31))]
		to[*at] = word
		*at++
	}
}

// toGaps turns sorted entries into those of a simd.Row, each as byte<<16 | word, and returns
// how many they are with their fillers. It has no branch that the CPU could mispredict.
//
//go:noinline
func toGaps(to, sorted []uint32) (n int) {
	var previous uint32
	for _, p := range sorted {
		gap := p>>16 - previous
		previous = p >> 16
		long := (simd.MaxGap - gap) >> 31
		to[n] = gap >> 8 << 16 // the filler, which the entry overwrites unless it is needed
		n += int(long)
		to[n] = gap&0xff<<16 | p&0xffff | gap>>8&(long-1)
		n++
	}
	return n
}
