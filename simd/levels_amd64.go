//go:build !purego

package simd

import (
	"github.com/klauspost/cpuid/v2"

	"github.com/pgsindi/pgsindi/internal/kernel"
)

// supported lists the levels that this CPU runs, best first.
func supported() []kernel.Set {
	var levels []kernel.Set
	if cpuid.CPU.Supports(cpuid.AVX2, cpuid.BMI1, cpuid.BMI2, cpuid.POPCNT) {
		avx2 := kernel.Set{Name: "avx2", Accumulate: accumulateAVX2, Harvest: harvestAVX2, Reorder: reorderAVX2, Prefetch: prefetch}
		if cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512DQ, cpuid.AVX512VL) {
			avx512 := avx2
			avx512.Name, avx512.Harvest, avx512.Reorder = "avx512", harvestAVX512, reorderAVX512
			levels = append(levels, avx512)
		}
		levels = append(levels, avx2)
	}
	return append(levels, kernel.Portable)
}

//go:noescape
func prefetch(memory []byte, spans []kernel.Span)

//go:noescape
func harvestAVX512(sums []int16, first int, floor int16, out []int32) int

//go:noescape
func reorderAVX512(query []float32, rows []kernel.Row, out []kernel.Products)

//go:noescape
func accumulateAVX2(sums *kernel.Sums, postings []byte, runs []kernel.Run)

//go:noescape
func harvestAVX2(sums []int16, first int, floor int16, out []int32) int

//go:noescape
func reorderAVX2(query []float32, rows []kernel.Row, out []kernel.Products)
