package simd

import (
	"math"
	"unsafe"
)

// The assembly hard-codes the layouts in this file. Change simd/gen along with them.

// Window is the most rows that one accumulator serves. A row's position in its
// window is called its slot.
const Window = 1 << 16

// Sums is the accumulator: a partial score for each slot.
type Sums [Window]int16

// A posting is a one-byte value and a two-byte slot. A posting list is sorted by
// falling value and stored in blocks. A block has all its values first, and then
// its slots, which are little-endian. Only the last block of a list may be short.
const (
	Block       = 16 // postings in a full block
	PostingSize = 3  // bytes in a posting
	blockSize   = Block * PostingSize
)

// A Run tells Accumulate how far to read one posting list, and how to scale it.
//
// With Sign 0, a posting adds floor(value*Scale/256) + 1 to the sum of its slot.
// With Sign -1, it subtracts floor((value-1)*Scale/256). In both cases the
// rounding makes the sum too high and never too low.
type Run struct {
	Start uint32 // the list's offset in the postings, in bytes
	Len   uint32 // the most postings to read: the whole list, or a multiple of Block
	Read  uint32 // set by Accumulate to the number of postings that it read
	Scale uint16
	Sign  int8
	Least uint8 // reading stops after the first block whose last value is below Least
}

// A Row is a sparse vector in 32-bit words. A narrow row has one word for each
// entry, made by Pack. A wide row has Len terms, followed by Len float32 weights.
type Row struct {
	Words *uint32
	Len   uint16
	Exp   int8 // the weights were divided by 2^Exp; the kernels leave it to the caller to undo that
	Wide  bool
}

func (r Row) words() []uint32 {
	if r.Wide {
		return unsafe.Slice(r.Words, 2*int(r.Len))
	}
	return unsafe.Slice(r.Words, r.Len)
}

// A Span is a range of an array, in bytes.
type Span struct{ Start, Len uint32 }

// Products is the inner product of a row and the query, in two parts: the sum of
// the positive products and the sum of the negative ones.
type Products struct{ Positive, Negative float64 }

// PackedRange is how many exponents a packed weight can have. They are 0 and those below it.
const PackedRange = 32

// A packed weight has 16 bits of a float32: the sign, the low five bits of the
// exponent and the top ten bits of the fraction.
const (
	packedBits = 0x8fffe000 // where those bits are in a float32
	packedBias = 0x30000000 // the high bits of the exponent, which all packed weights share
)

// Pack makes an entry of a narrow row. The weight must have at most eleven
// significant bits, and an exponent within PackedRange.
func Pack(term uint16, weight float32) uint32 {
	bits := math.Float32bits(weight)
	return bits&0x80000000 | bits<<3&0x7fff0000 | uint32(term)
}

// Unpack undoes Pack.
func Unpack(word uint32) (term uint16, weight float32) {
	return uint16(word), math.Float32frombits(uint32(int32(word)>>3)&packedBits | packedBias)
}
