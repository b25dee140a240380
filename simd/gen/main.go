// Command gen writes the amd64 assembly of package simd. It is a module of its
// own, so that users of the index do not depend on avo. The contracts of the
// kernels are in simd/kernels.go, and the layouts of their arguments in simd/layout.go.
package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

func main() {
	ConstraintExpr("!purego")
	accumulate()
	prefetch()
	fill(avx512)
	fill(avx2)
	matchAVX512()
	matchAVX2()
	Generate()
}

// A level is an instruction set. Its value is the suffix of its functions' names.
type level string

const (
	avx512 level = "AVX512"
	avx2   level = "AVX2"
)

const cacheLine = 64

// vector allocates a register of the level's full width.
func (l level) vector() VecVirtual {
	if l == avx512 {
		return ZMM()
	}
	return YMM()
}

// bytes returns the width of the level's vectors.
func (l level) bytes() int {
	if l == avx512 {
		return 64
	}
	return 32
}

// broadcast fills a vector with a 32-bit constant.
func (l level) broadcast(value uint32) VecVirtual {
	r, v := GP32(), l.vector()
	MOVL(U32(value), r)
	VMOVD(r, v.AsX())
	VPBROADCASTD(v.AsX(), v)
	return v
}

// lowBits returns a register whose lowest min(n, 32) bits are set. n must be positive.
func lowBits(n GPVirtual) GPVirtual {
	count, bits := GP64(), GP64()
	MOVQ(U32(32), count)
	CMPQ(n, count)
	CMOVQLT(n, count)
	MOVQ(I32(-1), bits)
	BZHIQ(count, bits, bits)
	return bits
}

// constant declares a read-only array of n bytes, of which at gives each.
func constant(name string, n int, at func(i int) int) Mem {
	m := GLOBL(name, RODATA|NOPTR)
	for i := 0; i < n; i += 8 {
		var word uint64
		for j := range 8 {
			word |= uint64(uint8(at(i+j))) << (8 * j)
		}
		DATA(i, U64(word))
	}
	return m
}

// field loads the word at an offset of the struct that a parameter points to.
func field(param string, offset int) GPVirtual {
	r := GP64()
	Load(Param(param), r)
	MOVQ(Mem{Base: r, Disp: offset}, r)
	return r
}

// sliceSize is the size of a slice header.
const sliceSize = 24

func base(param string) GPVirtual {
	r := GP64()
	Load(Param(param).Base(), r)
	return r
}

func length(param string) GPVirtual {
	r := GP64()
	Load(Param(param).Len(), r)
	return r
}

// end returns the address past a slice whose elements have the given size.
func end(param string, start Register, size int) GPVirtual {
	r := length(param)
	IMUL3Q(U32(size), r, r)
	ADDQ(start, r)
	return r
}
