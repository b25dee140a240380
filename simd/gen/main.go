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
	for _, l := range []level{avx512, avx2} {
		collect(l)
		reorder(l)
	}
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

func (l level) zero() VecVirtual {
	v := l.vector()
	if l == avx512 {
		VPXORD(v, v, v)
	} else {
		VPXOR(v, v, v)
	}
	return v
}

// broadcast fills a vector with a 32-bit constant.
func (l level) broadcast(value uint32) VecVirtual {
	r, v := GP32(), l.vector()
	MOVL(U32(value), r)
	VMOVD(r, v.AsX())
	VPBROADCASTD(v.AsX(), v)
	return v
}

// lowBits sets the lowest min(n, most) bits of k, and clears the others.
func lowBits(n GPVirtual, most int, k OpmaskVirtual) {
	count, bits := GP64(), GP64()
	MOVQ(U32(most), count)
	CMPQ(n, count)
	CMOVQLT(n, count)
	MOVQ(I32(-1), bits)
	BZHIQ(count, bits, bits)
	KMOVQ(bits, k)
}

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
