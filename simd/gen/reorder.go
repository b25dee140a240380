package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// The layouts of a simd.Row and of simd.Products, and the constants of simd.Unpack.
const (
	rowWords     = 0
	rowLen       = 8
	rowWide      = 11
	rowSize      = 16
	productsSize = 16
	packedBits   = 0x8fffe000
	packedBias   = 0x30000000
)

const (
	// rowsAhead is how many rows after the current one are prefetched.
	rowsAhead = 6
	// wordsAhead is the most words of one row that are prefetched. The CPU's own
	// prefetcher takes over in longer rows.
	wordsAhead = 400
)

// reorder gathers the query's weight for each entry of a row, and multiplies in
// float64, where no product of two float32 values rounds or underflows.
func reorder(l level) {
	TEXT("reorder"+string(l), NOSPLIT, "func(query []float32, rows []byte, out []byte)")
	r := reorderer{level: l, query: base("query"), entry: GP64(), left: GP64()}
	row, out := base("rows"), base("out")
	lastRow, last := end("rows", row, rowSize), end("out", out, productsSize)
	r.termBits, r.bits, r.bias = l.broadcast(0xffff), l.broadcast(packedBits), l.broadcast(packedBias)
	r.zeros = l.zero()
	if l == avx2 {
		lanes := GP64()
		r.lanes = YMM()
		MOVQ(U64(0x0706050403020100), lanes)
		VMOVQ(lanes, r.lanes.AsX())
		VPMOVZXBD(r.lanes.AsX(), r.lanes)
	}
	ahead := GP64()
	MOVQ(row, ahead)

	Label("row")
	CMPQ(out, last)
	JAE(LabelRef("done"))
	prefetchRows(row, ahead, lastRow)
	r.positive, r.negative = l.zero(), l.zero()
	MOVQ(Mem{Base: row, Disp: rowWords}, r.entry)
	MOVWLZX(Mem{Base: row, Disp: rowLen}, r.left.As32())
	TESTQ(r.left, r.left)
	JZ(LabelRef("store"))
	CMPB(Mem{Base: row, Disp: rowWide}, U8(0))
	JE(LabelRef("narrow"))
	r.wideRow()
	JMP(LabelRef("store"))
	r.narrowRow()

	Label("store")
	r.store(out)
	ADDQ(U8(productsSize), out)
	ADDQ(U8(rowSize), row)
	JMP(LabelRef("row"))

	Label("done")
	VZEROUPPER()
	RET()
}

func prefetchRows(row, ahead, last GPVirtual) {
	limit, start := GP64(), GP64()
	LEAQ(Mem{Base: row, Disp: (rowsAhead + 1) * rowSize}, limit)
	CMPQ(limit, last)
	CMOVQHI(last, limit)
	Label("prefetch")
	CMPQ(ahead, limit)
	JAE(LabelRef("prefetched"))
	words, other := GP64(), GP64()
	MOVQ(Mem{Base: ahead, Disp: rowWords}, start)
	MOVWLZX(Mem{Base: ahead, Disp: rowLen}, words.As32())
	MOVBLZX(Mem{Base: ahead, Disp: rowWide}, other.As32())
	SHLXQ(other, words, words)
	MOVL(U32(wordsAhead), other.As32())
	CMPQ(words, other)
	CMOVQHI(other, words)
	LEAQ(Mem{Base: start, Index: words, Scale: 4}, words)
	prefetchLines(start, words)
	ADDQ(U8(rowSize), ahead)
	JMP(LabelRef("prefetch"))
	Label("prefetched")
}

type reorderer struct {
	level
	query, entry, left          GPVirtual
	termBits, bits, bias, zeros VecVirtual
	lanes                       VecVirtual // 0, 1, 2 and so on; AVX2 only
	positive, negative          VecVirtual
}

func (r reorderer) narrowRow() {
	Label("narrow")
	mask, terms := r.mask(), r.vector()
	weights := r.load(Mem{Base: r.entry}, mask)
	VANDPS(r.termBits, weights, terms)
	VPSRAD(U8(3), weights, weights)
	VANDPS(r.bits, weights, weights)
	VORPS(r.bias, weights, weights)
	r.multiply(r.gather(terms, mask), weights)
	r.loop("narrow")
}

func (r reorderer) wideRow() {
	n := GP64()
	MOVQ(r.left, n)
	Label("wide")
	mask := r.mask()
	terms := r.load(Mem{Base: r.entry}, mask)
	weights := r.load(Mem{Base: r.entry, Index: n, Scale: 4}, mask)
	r.multiply(r.gather(terms, mask), weights)
	r.loop("wide")
}

func (r reorderer) loop(label string) {
	ADDQ(U8(r.bytes()), r.entry)
	SUBQ(U8(r.bytes()/4), r.left)
	JG(LabelRef(label))
}

// mask selects the lanes that lie within the row.
func (r reorderer) mask() Register {
	if r.level == avx512 {
		k := K()
		lowBits(r.left, 16, k)
		return k
	}
	v := YMM()
	VMOVD(r.left.As32(), v.AsX())
	VPBROADCASTD(v.AsX(), v)
	VPCMPGTD(r.lanes, v, v)
	return v
}

func (r reorderer) load(from Mem, mask Register) VecVirtual {
	v := r.vector()
	if r.level == avx512 {
		VMOVDQU32_Z(from, mask, v)
	} else {
		VPMASKMOVD(from, mask, v)
	}
	return v
}

// gather loads the query's weight for each term. It overwrites mask.
func (r reorderer) gather(terms VecVirtual, mask Register) VecVirtual {
	v, from := r.zero(), Mem{Base: r.query, Index: terms, Scale: 4}
	if r.level == avx512 {
		VGATHERDPS(from, mask, v)
	} else {
		VGATHERDPS(mask, from, v)
	}
	return v
}

// widen converts the two halves of a vector to float64.
func (r reorderer) widen(v VecVirtual) (low, high VecVirtual) {
	low, high = r.vector(), r.vector()
	if r.level == avx512 {
		VCVTPS2PD(v.AsY(), low)
		VEXTRACTF64X4(U8(1), v, high.AsY())
		VCVTPS2PD(high.AsY(), high)
	} else {
		VCVTPS2PD(v.AsX(), low)
		VEXTRACTF128(U8(1), v, high.AsX())
		VCVTPS2PD(high.AsX(), high)
	}
	return low, high
}

func (r reorderer) multiply(a, b VecVirtual) {
	aLow, aHigh := r.widen(a)
	bLow, bHigh := r.widen(b)
	for _, pair := range [][2]VecVirtual{{aLow, bLow}, {aHigh, bHigh}} {
		product, part := pair[0], pair[1]
		VMULPD(part, product, product)
		VMAXPD(r.zeros, product, part)
		VADDPD(part, r.positive, r.positive)
		VMINPD(r.zeros, product, part)
		VADDPD(part, r.negative, r.negative)
	}
}

// store adds up the lanes of the positive and of the negative total, and writes both to out.
func (r reorderer) store(out GPVirtual) {
	half := YMM()
	if r.level == avx512 {
		for _, total := range []VecVirtual{r.positive, r.negative} {
			VEXTRACTF64X4(U8(1), total, half)
			VADDPD(half, total.AsY(), total.AsY())
		}
	}
	both := YMM()
	VHADDPD(r.negative.AsY(), r.positive.AsY(), both)
	VEXTRACTF128(U8(1), both, half.AsX())
	VADDPD(half.AsX(), both.AsX(), both.AsX())
	VMOVUPD(both.AsX(), Mem{Base: out})
}
