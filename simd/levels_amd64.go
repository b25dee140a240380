//go:build !purego

package simd

import "github.com/klauspost/cpuid/v2"

// supported lists the levels that this CPU runs, best first.
func supported() []Kernels {
	var levels []Kernels
	if cpuid.CPU.Supports(cpuid.AVX2, cpuid.BMI1, cpuid.BMI2, cpuid.POPCNT) {
		avx2 := Kernels{name: "avx2", Accumulate: accumulateAVX2, Collect: collectAVX2, Reorder: reorderAVX2, Prefetch: prefetchAMD64}
		if cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512DQ, cpuid.AVX512VL) {
			avx512 := avx2
			avx512.name, avx512.Collect, avx512.Reorder = "avx512", collectAVX512, reorderAVX512
			levels = append(levels, avx512)
		}
		levels = append(levels, avx2)
	}
	return append(levels, portable)
}

//go:noescape
func prefetchAMD64(memory []byte, spans []Span)

//go:noescape
func collectAVX512(sums []int16, first int, floor int16, out []int32) int

//go:noescape
func reorderAVX512(query []float32, rows []Row, out []Products)

//go:noescape
func accumulateAVX2(sums *Sums, postings []byte, runs []Run)

//go:noescape
func collectAVX2(sums []int16, first int, floor int16, out []int32) int

//go:noescape
func reorderAVX2(query []float32, rows []Row, out []Products)
