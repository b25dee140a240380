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
		if cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512DQ, cpuid.AVX512VL) {
			levels = append(levels, kernel.Set{Name: "avx512", Accumulate: accumulateAVX512, Harvest: harvestAVX512, Reorder: reorderAVX512})
		}
		levels = append(levels, kernel.Set{Name: "avx2", Accumulate: accumulateAVX2, Harvest: harvestAVX2, Reorder: reorderAVX2})
	}
	return append(levels, kernel.Portable)
}

//go:noescape
func accumulateAVX512(sums *kernel.Sums, slots []uint16, values []uint8, runs []kernel.Run)

//go:noescape
func harvestAVX512(sums []int16, first int, floor int16, out []int32) int

//go:noescape
func reorderAVX512(query []float32, words []uint32, rows []kernel.Row, out []kernel.Products)

//go:noescape
func accumulateAVX2(sums *kernel.Sums, slots []uint16, values []uint8, runs []kernel.Run)

//go:noescape
func harvestAVX2(sums []int16, first int, floor int16, out []int32) int

//go:noescape
func reorderAVX2(query []float32, words []uint32, rows []kernel.Row, out []kernel.Products)
