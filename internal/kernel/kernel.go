// Package kernel defines the inner loops of a search, and holds their portable
// form. Package simd has the assembly, and puts the best Set in Active when it
// is initialized; the two are apart so that the kernels, which follow the
// layout of the index and trust their arguments, are not a public promise.
//
// The package knows nothing of keys, segments or scores. Every Set gives the
// same results, but for the order in which Reorder adds.
package kernel

// Window is the most rows that one accumulator serves.
const Window = 1 << 16

// Sums is the accumulator. Any uint16 slot lies inside it.
type Sums [Window]int16

// A list of postings is sorted by falling value, and stored in blocks. A block
// of n postings has n values of a byte, then n little-endian slots of two. Only
// the last block of a list is shorter than Block.
const (
	Block       = 16
	PostingSize = 3
	BlockSize   = Block * PostingSize
)

// A Run is the head of a list, and what each posting adds to its slot:
// value*Scale/256 rounded down, plus one; or, with Sign -1, minus
// (value-1)*Scale/256 rounded down. Either way the sum errs upward.
type Run struct {
	Start uint32 // in bytes
	Len   uint32 // that of the list, or a multiple of Block below it
	Read  uint32 // how many postings Accumulate took
	Scale uint16
	Sign  int8  // 0 or -1
	Least uint8 // the run ends with the first block whose last value is less
}

// A Row is a vector in 32-bit words. A narrow row has a word an entry, made by
// Pack. A wide row has Len terms, then Len float32 weights.
type Row struct {
	Words *uint32
	Len   uint16
	Exp   int8 // weights are stored divided by 2^Exp; the kernels ignore it
	Wide  bool
}

// A Span is a stretch of an array, in bytes.
type Span struct{ Start, Len uint32 }

// Products holds the sum of a row's positive products with the query, and the
// sum of its negative ones.
type Products struct{ Positive, Negative float64 }

// A Set is the kernels for one instruction set.
type Set struct {
	Name string

	// Accumulate adds each run to sums, with wraparound, and sets its Read.
	Accumulate func(sums *Sums, postings []byte, runs []Run)

	// Harvest zeroes sums, and writes sum<<16 | first+i to out for each sums[i]
	// that was at least floor. It returns how many; out must be as long as sums.
	Harvest func(sums []int16, first int, floor int16, out []int32) int

	// Reorder multiplies the first len(out) rows by the dense query, which must
	// have a place for every term in them. The products are exact. It may start
	// to fetch the rows that follow.
	Reorder func(query []float32, rows []Row, out []Products)

	// Prefetch brings spans of memory closer to the CPU, if it can.
	Prefetch func(memory []byte, spans []Span)
}

// Active is the Set that searches use. It is fixed once package simd is
// initialized.
var Active = Portable
