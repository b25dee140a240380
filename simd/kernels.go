package simd

// Kernels are the kernels of one level. The comments below are their contracts.
type Kernels struct {
	name string

	// Fill sets the first n sums to a value. It may set further sums too.
	Fill func(a *Accumulator, n int, value uint8)

	// Accumulate adds the postings of each run to the sums, and sets the run's Read.
	// A posting adds min(255, value*Scale/256 + 1), with the division rounded down.
	// Accumulate returns how many slots it has written to a.Reached.
	//
	// It also prefetches from next as much as it has read from postings, at each
	// run's NextHead and NextTail.
	Accumulate func(a *Accumulator, postings, next *Postings, runs []Run) (reached int)

	// Match writes to out the entries of the rows whose terms are in the filter, in
	// their order. Which false positives it writes too differs between the levels.
	// It sets ends[i] to the number of entries written for the rows up to row i.
	// Both arrays of out need room for all entries of the rows, plus Padding.
	Match func(filter *Filter, rows []Row, out *Matches, ends []int32)

	// Prefetch starts to load spans of memory into the CPU's cache.
	Prefetch func(spans []Span)
}

// Active returns the kernels of the level in use.
func Active() Kernels { return active }
