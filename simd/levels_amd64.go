//go:build !purego

package simd

import "github.com/klauspost/cpuid/v2"

// supported lists the levels that this CPU runs, best first.
func supported() []Kernels {
	var levels []Kernels
	if cpuid.CPU.Supports(cpuid.AVX2, cpuid.BMI1, cpuid.BMI2, cpuid.POPCNT) {
		avx2 := Kernels{name: "avx2", Fill: fillAVX2, Accumulate: accumulateAVX2, Match: matchAVX2, Prefetch: prefetchAMD64}
		if cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512DQ, cpuid.AVX512VL) {
			avx512 := avx2
			avx512.name, avx512.Fill = "avx512", fillAVX512
			if cpuid.CPU.Supports(cpuid.AVX512VBMI2) {
				avx512.Match = matchAVX512
			}
			levels = append(levels, avx512)
		}
		levels = append(levels, avx2)
	}
	return append(levels, portable)
}

// compressShuffles has, for each mask of eight 16-bit lanes, the byte shuffle that
// moves the selected lanes to the front. matchAVX2 reads it.
var compressShuffles [256][16]uint8

func init() {
	for mask := range compressShuffles {
		shuffle := compressShuffles[mask][:0]
		for lane := range uint8(8) {
			if mask>>lane&1 != 0 {
				shuffle = append(shuffle, 2*lane, 2*lane+1)
			}
		}
	}
}

//go:noescape
func prefetchAMD64(spans []Span)

//go:noescape
func fillAVX512(a *Accumulator, n int, value uint8)

//go:noescape
func matchAVX512(filter *Filter, rows []Row, out *Matches, ends []int32)

//go:noescape
func fillAVX2(a *Accumulator, n int, value uint8)

//go:noescape
func accumulateAVX2(a *Accumulator, postings, next *Postings, runs []Run) (reached int)

//go:noescape
func matchAVX2(filter *Filter, rows []Row, out *Matches, ends []int32)
