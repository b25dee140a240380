package simd

// Kernels are the kernels of one level. The comments below are their contracts.
type Kernels struct {
	name string

	// Accumulate adds the postings of each run to sums, and sets the run's Read.
	// A sum that overflows wraps around.
	Accumulate func(sums *Sums, postings []byte, runs []Run)

	// Collect finds the sums that are at least floor, and then zeroes all sums.
	// For each sums[i] that it finds, it writes sums[i]<<16 | (first+i) to out,
	// which must be as long as sums. It returns how many it found.
	Collect func(sums []int16, first int, floor int16, out []int32) int

	// Reorder multiplies the first len(out) rows by the query, which is a dense
	// array with a weight for every term of those rows. No product is rounded.
	// Any further rows may be prefetched.
	Reorder func(query []float32, rows []Row, out []Products)

	// Prefetch starts to load spans of memory into the CPU's cache.
	Prefetch func(memory []byte, spans []Span)
}

// Active returns the kernels of the level in use.
func Active() Kernels { return active }
