package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// The layouts of a simd.Run and of a list.
const (
	runStart  = 0
	runLen    = 4
	runRead   = 8
	runScale  = 12
	runSign   = 14
	runLeast  = 15
	runSize   = 16
	block     = 16
	blockSize = 3 * block
)

// bytesAhead is how far ahead of the current block a list is prefetched.
const bytesAhead = 8 * cacheLine

// accumulate multiplies a block of postings in a vector, and then adds the products
// one by one, because no instruction scatters 16-bit lanes. A block fills only 256
// bits, so the AVX-512 level uses this AVX2 kernel too.
func accumulate() {
	TEXT("accumulateAVX2", NOSPLIT, "func(sums *int16, postings []byte, runs []byte)")
	a := accumulator{products: AllocLocal(2 * block), at: GP64(), left: GP64(), least: GP64()}
	a.sums = Load(Param("sums"), GP64())
	postings := base("postings")
	a.run = base("runs")
	last := end("runs", a.run, runSize)
	a.scale, a.sign, a.one = YMM(), YMM(), avx2.broadcast(0x00010001)

	Label("run")
	CMPQ(a.run, last)
	JAE(LabelRef("done"))
	MOVL(a.field(runStart), a.at.As32())
	ADDQ(postings, a.at)
	MOVL(a.field(runLen), a.left.As32())
	MOVBLZX(a.field(runLeast), a.least.As32())
	VPBROADCASTW(a.field(runScale), a.scale)
	VPBROADCASTB(a.field(runSign), a.sign)
	a.wholeBlocks()
	a.lastBlock()
	Label("next")
	read := GP32()
	MOVL(a.field(runLen), read)
	SUBL(a.left.As32(), read)
	MOVL(read, a.field(runRead))
	ADDQ(U8(runSize), a.run)
	JMP(LabelRef("run"))

	Label("done")
	VZEROUPPER()
	RET()
}

type accumulator struct {
	sums             Register
	run              GPVirtual
	at, left, least  GPVirtual // the address of the next block, the postings left, and Run.Least
	scale, sign, one VecVirtual
	products         Mem
}

func (a accumulator) field(offset int) Mem { return Mem{Base: a.run, Disp: offset} }

func (a accumulator) wholeBlocks() {
	Label("block")
	CMPQ(a.left, U8(block))
	JB(LabelRef("last"))
	PREFETCHT0(Mem{Base: a.at, Disp: bytesAhead})
	// The products are ((v+sign)*scale>>8 ^ sign) + 1.
	v := YMM()
	VPMOVZXBW(Mem{Base: a.at}, v)
	VPADDW(a.sign, v, v)
	VPSLLW(U8(8), v, v)
	VPMULHUW(a.scale, v, v)
	VPXOR(a.sign, v, v)
	VPADDW(a.one, v, v)
	VMOVDQU(v, a.products)
	// The number of loads limits the speed of this loop, so each load serves two postings.
	for i := 0; i < block; i += 2 {
		products, slots, slot := GP32(), GP64(), GP64()
		MOVL(a.products.Offset(2*i), products)
		MOVL(Mem{Base: a.at, Disp: block + 2*i}, slots.As32())
		MOVWLZX(slots.As16(), slot.As32())
		a.add(slot, products)
		SHRL(U8(16), products)
		SHRL(U8(16), slots.As32())
		a.add(slots, products)
	}
	ADDQ(U8(blockSize), a.at)
	SUBQ(U8(block), a.left)
	CMPB(Mem{Base: a.at, Disp: block - 1 - blockSize}, a.least.As8())
	JAE(LabelRef("block"))
	JMP(LabelRef("next"))
	Label("last")
}

func (a accumulator) add(slot, product GPVirtual) {
	ADDW(product.As16(), Mem{Base: a.sums, Index: slot, Scale: 2})
}

func (a accumulator) lastBlock() {
	TESTQ(a.left, a.left)
	JZ(LabelRef("next"))
	scale, sign, v, slots := GP32(), GP32(), GP32(), GP64()
	MOVWLZX(a.field(runScale), scale)
	MOVBLSX(a.field(runSign), sign)
	LEAQ(Mem{Base: a.at, Index: a.left, Scale: 1}, slots)
	Label("posting")
	MOVBLZX(Mem{Base: a.at, Index: a.left, Scale: 1, Disp: -1}, v)
	ADDL(sign, v)
	IMULL(scale, v)
	SHRL(U8(8), v)
	XORL(sign, v)
	INCL(v)
	slot := GP64()
	MOVWLZX(Mem{Base: slots, Index: a.left, Scale: 2, Disp: -2}, slot.As32())
	a.add(slot, v)
	DECQ(a.left)
	JNZ(LabelRef("posting"))
}
