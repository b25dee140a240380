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

// A Run is a stretch of postings, sorted by falling value, and what each adds
// to its slot: value*Scale/256 rounded down, plus one; or, with Sign -1, minus
// (value-1)*Scale/256 rounded down. Either way the sum errs upward.
type Run struct {
	Start, End uint32
	Scale      uint16
	Sign       int16  // 0 or -1
	Least      uint16 // 1 to 256; the run stops at the first smaller value
}

// A Row locates a vector among 32-bit words. A narrow row has a word an entry,
// made by Pack. A wide row has Len terms, then Len float32 weights.
type Row struct {
	Start uint32
	Len   uint16
	Exp   int8 // weights are stored divided by 2^Exp; the kernels ignore it
	Wide  bool
}

// Products holds the sum of a row's positive products with the query, and the
// sum of its negative ones.
type Products struct{ Positive, Negative float64 }

// A Set is the kernels for one instruction set.
type Set struct {
	Name string

	// Accumulate adds each run to sums, with wraparound, and moves the run's
	// Start past the postings that it read.
	Accumulate func(sums *Sums, slots []uint16, values []uint8, runs []Run)

	// Harvest zeroes sums, and writes sum<<16 | first+i to out for each sums[i]
	// that was at least floor. It returns how many; out must be as long as sums.
	Harvest func(sums []int16, first int, floor int16, out []int32) int

	// Reorder multiplies each row by the dense query, which must have a place
	// for every term in the rows. The products are exact.
	Reorder func(query []float32, words []uint32, rows []Row, out []Products)
}

// Active is the Set that searches use. It is fixed once package simd is
// initialized.
var Active = Portable
