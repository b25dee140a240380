package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// The layout of a kernel.Run.
const (
	runStart = 0
	runEnd   = 4
	runScale = 8
	runSign  = 10
	runLeast = 12
	runSize  = 16
)

const (
	block     = 32 // postings multiplied at once
	runsAhead = 3
)

// accumulate multiplies a block of postings in vectors, then adds the products
// one by one: no instruction scatters 16-bit lanes.
func accumulate(l level) {
	TEXT("accumulate"+string(l), NOSPLIT, "func(sums *int16, slots []uint16, values []uint8, runs []byte)")
	a := accumulator{level: l, products: AllocLocal(2 * block), at: GP64(), stop: GP64()}
	a.sums = Load(Param("sums"), GP64())
	a.slots, a.values, a.run = base("slots"), base("values"), base("runs")
	last := end("runs", a.run, runSize)
	a.scale, a.sign = l.vector(), l.vector()
	a.one = l.broadcast(0x00010001)
	ahead := GP64()
	MOVQ(a.run, ahead)

	Label("run")
	CMPQ(a.run, last)
	JAE(LabelRef("done"))
	a.prefetchRuns(ahead, last)
	MOVL(a.field(runStart), a.at.As32())
	MOVL(a.field(runEnd), a.stop.As32())
	VPBROADCASTW(a.field(runScale), a.scale)
	VPBROADCASTW(a.field(runSign), a.sign)
	a.wholeBlocks()
	if l == avx512 {
		a.maskedTail()
	} else {
		a.scalarTail()
	}
	Label("next")
	MOVL(a.at.As32(), a.field(runStart))
	ADDQ(U8(runSize), a.run)
	JMP(LabelRef("run"))

	Label("done")
	VZEROUPPER()
	RET()
}

type accumulator struct {
	level
	sums               Register
	slots, values, run GPVirtual
	at, stop           GPVirtual // postings of the run
	scale, sign, one   VecVirtual
	products           Mem
}

func (a accumulator) field(offset int) Mem { return Mem{Base: a.run, Disp: offset} }
func (a accumulator) slot(i int) Mem       { return Mem{Base: a.slots, Index: a.at, Scale: 2, Disp: 2 * i} }
func (a accumulator) value(i int) Mem      { return Mem{Base: a.values, Index: a.at, Scale: 1, Disp: i} }

// prefetchRuns keeps the heads of the next few runs on their way.
func (a accumulator) prefetchRuns(ahead, last GPVirtual) {
	limit := GP64()
	LEAQ(a.field((runsAhead+1)*runSize), limit)
	CMPQ(limit, last)
	CMOVQHI(last, limit)
	Label("prefetch")
	CMPQ(ahead, limit)
	JAE(LabelRef("prefetched"))
	MOVL(Mem{Base: ahead, Disp: runStart}, a.at.As32())
	for line := range 2 {
		PREFETCHT0(a.value(line * cacheLine))
	}
	for line := range 4 {
		PREFETCHT0(a.slot(line * cacheLine / 2))
	}
	ADDQ(U8(runSize), ahead)
	JMP(LabelRef("prefetch"))
	Label("prefetched")
}

// wholeBlocks takes blocks while their last posting belongs to the run.
func (a accumulator) wholeBlocks() {
	Label("block")
	r := GP64()
	LEAQ(Mem{Base: a.at, Disp: block}, r)
	CMPQ(r, a.stop)
	JA(LabelRef("tail"))
	MOVBLZX(a.value(block-1), r.As32())
	CMPW(r.As16(), a.field(runLeast))
	JB(LabelRef("tail"))
	PREFETCHT0(a.value(4 * block))
	PREFETCHT0(a.slot(4 * block))
	for i := 0; i < block; i += a.bytes() / 2 {
		v := a.vector()
		VPMOVZXBW(a.value(i), v)
		a.multiply(v, a.products.Offset(2*i))
	}
	for i := range block {
		a.add(a.slot(i), a.products.Offset(2*i))
	}
	ADDQ(U8(block), a.at)
	JMP(LabelRef("block"))
	Label("tail")
}

// multiply stores ((v+sign)*scale>>8 ^ sign) + 1.
func (a accumulator) multiply(v VecVirtual, to Mem) {
	VPADDW(a.sign, v, v)
	VPSLLW(U8(8), v, v)
	VPMULHUW(a.scale, v, v)
	if a.level == avx512 {
		VPXORD(a.sign, v, v)
		VPADDW(a.one, v, v)
		VMOVDQU16(v, to)
	} else {
		VPXOR(a.sign, v, v)
		VPADDW(a.one, v, v)
		VMOVDQU(v, to)
	}
}

func (a accumulator) add(slot, product Mem) {
	s, p := GP64(), GP32()
	MOVWLZX(slot, s.As32())
	MOVWLZX(product, p)
	ADDW(p.As16(), Mem{Base: a.sums, Index: s, Scale: 2})
}

func (a accumulator) maskedTail() {
	n, k, v, least := GP64(), K(), ZMM(), ZMM()
	MOVQ(a.stop, n)
	SUBQ(a.at, n)
	lowBits(n, block, k)
	VMOVDQU8_Z(a.value(0), k, v.AsY())
	VPMOVZXBW(v.AsY(), v)
	VPBROADCASTW(a.field(runLeast), least)
	const notLess = 5
	VPCMPUW(U8(notLess), least, v, k)
	KMOVD(k, n.As32())
	POPCNTL(n.As32(), n.As32())
	JZ(LabelRef("next"))
	a.multiply(v, a.products)
	i := GP64()
	XORL(i.As32(), i.As32())
	Label("posting")
	a.add(a.slot(0), a.products.Idx(i, 2))
	INCQ(a.at)
	INCQ(i)
	CMPQ(i, n)
	JB(LabelRef("posting"))
}

func (a accumulator) scalarTail() {
	scale, sign, v, s := GP32(), GP32(), GP32(), GP64()
	MOVWLZX(a.field(runScale), scale)
	MOVWLSX(a.field(runSign), sign)
	Label("posting")
	CMPQ(a.at, a.stop)
	JAE(LabelRef("next"))
	MOVBLZX(a.value(0), v)
	CMPW(v.As16(), a.field(runLeast))
	JB(LabelRef("next"))
	ADDL(sign, v)
	IMULL(scale, v)
	SHRL(U8(8), v)
	XORL(sign, v)
	INCL(v)
	MOVWLZX(a.slot(0), s.As32())
	ADDW(v.As16(), Mem{Base: a.sums, Index: s, Scale: 2})
	INCQ(a.at)
	JMP(LabelRef("posting"))
}
