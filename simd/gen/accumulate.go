package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// The layouts of a simd.Run, a simd.Accumulator, a simd.Postings and a list.
const (
	runHead     = 0
	runTail     = 4
	runNextHead = 8
	runNextTail = 12
	runHeadLen  = 16
	runTailLen  = 20
	runRead     = 24
	runScale    = 28
	runLeast    = 30
	runSize     = 32

	carries = 1 << 16
	reached = 2 << 16

	postingsHeads = 0
	postingsTails = sliceSize

	block         = 16
	headBlockSize = 3 * block
	tailBlockSize = 1 + 2*block
)

// accumulate multiplies the values of a block in a vector, and then adds the products
// one by one, because no instruction scatters bytes. Each addition is a store, and stores
// limit the speed of the loop. The AVX-512 level therefore uses this kernel too.
func accumulate() {
	TEXT("accumulateAVX2", NOSPLIT, "func(a, postings, next *byte, runs []byte) (reached int)")
	a := accumulator{
		products: AllocLocal(2 * block), sums: GP64(), count: GP64(),
		at: GP64(), ahead: GP64(), left: GP64(), least: GP64(), scale: GP32(), slot: GP64(), product: GP32(),
	}
	Load(Param("a"), a.sums)
	XORL(a.count.As32(), a.count.As32())
	a.run = base("runs")
	last := end("runs", a.run, runSize)
	a.one, a.most = avx2.broadcast(0x00010001), avx2.broadcast(0x00ff00ff)

	heads, tails, offset := field("next", postingsHeads), field("next", postingsTails), GP64()
	prefetchStarts(a.run, last, runSize, func(run Mem) {
		MOVL(run.Offset(runNextHead), offset.As32())
		PREFETCHT0(Mem{Base: heads, Index: offset, Scale: 1})
		MOVL(run.Offset(runNextTail), offset.As32())
		PREFETCHT0(Mem{Base: tails, Index: offset, Scale: 1})
	})

	Label("run")
	CMPQ(a.run, last)
	JAE(LabelRef("done"))
	MOVBLZX(a.field(runLeast), a.least.As32())
	MOVWLZX(a.field(runScale), a.scale)
	a.head()
	a.tail()
	Label("next")
	SUBL(a.left.As32(), a.field(runRead))
	ADDQ(U8(runSize), a.run)
	JMP(LabelRef("run"))

	Label("done")
	Store(a.count, Return("reached"))
	VZEROUPPER()
	RET()
	a.carryHandlers()
}

type accumulator struct {
	sums, count, run GPVirtual // count is the length of Accumulator.Reached
	at, ahead        GPVirtual // the address of the next block, and the distance from there to what is prefetched
	left             GPVirtual // the postings of the head or the tail that are not read yet
	least, scale     GPVirtual
	slot, product    GPVirtual // the posting that is being added
	one, most        VecVirtual
	products         Mem
	additions        int // how many calls of add have emitted code
}

func (a *accumulator) field(offset int) Mem { return Mem{Base: a.run, Disp: offset} }

// address returns the address of a list, given the parameter and the field that have its array, and the run's field with its offset.
func (a *accumulator) address(param string, array, offset int) GPVirtual {
	r, start := GP64(), field(param, array)
	MOVL(a.field(offset), r.As32())
	ADDQ(start, r)
	return r
}

// begin prepares to read the head or the tail.
func (a *accumulator) begin(array, offset, nextOffset, length int) {
	MOVQ(a.address("postings", array, offset), a.at)
	MOVQ(a.address("next", array, nextOffset), a.ahead)
	PREFETCHT0(Mem{Base: a.ahead, Disp: cacheLine})
	SUBQ(a.at, a.ahead)
	MOVL(a.field(length), a.left.As32())
}

func (a *accumulator) prefetch() {
	PREFETCHT0(Mem{Base: a.at, Index: a.ahead, Scale: 1, Disp: 2 * cacheLine})
}

// head reads the head. It jumps to next, unless the run continues in the tail.
func (a *accumulator) head() {
	a.begin(postingsHeads, runHead, runNextHead, runHeadLen)
	MOVL(a.left.As32(), a.field(runRead))
	scale, v := YMM(), YMM()
	VPBROADCASTW(a.field(runScale), scale)

	Label("headBlock")
	CMPQ(a.left, U8(block))
	JB(LabelRef("headRest"))
	a.prefetch()
	VPMOVZXBW(Mem{Base: a.at}, v)
	VPSLLW(U8(8), v, v)
	VPMULHUW(scale, v, v)
	VPADDW(a.one, v, v)
	VPMINUW(a.most, v, v)
	VMOVDQU(v, a.products)
	for i := range block {
		MOVBLZX(a.products.Offset(2*i), a.product)
		a.add(Mem{Base: a.at, Disp: block + 2*i})
	}
	ADDQ(U8(headBlockSize), a.at)
	SUBQ(U8(block), a.left)
	CMPB(Mem{Base: a.at, Disp: block - 1 - headBlockSize}, a.least.As8())
	JAE(LabelRef("headBlock"))
	JMP(LabelRef("next"))

	Label("headRest")
	TESTQ(a.left, a.left)
	JZ(LabelRef("tail"))
	// From here on, ahead is the address of the next slot.
	LEAQ(Mem{Base: a.at, Index: a.left, Scale: 1}, a.ahead)
	Label("headPosting")
	a.multiply(Mem{Base: a.at})
	a.add(Mem{Base: a.ahead})
	INCQ(a.at)
	ADDQ(U8(2), a.ahead)
	DECQ(a.left)
	JNZ(LabelRef("headPosting"))
	JMP(LabelRef("next"))
}

func (a *accumulator) tail() {
	Label("tail")
	a.begin(postingsTails, runTail, runNextTail, runTailLen)
	ADDL(a.left.As32(), a.field(runRead))

	Label("tailBlock")
	TESTQ(a.left, a.left)
	JZ(LabelRef("next"))
	CMPB(Mem{Base: a.at}, a.least.As8())
	JB(LabelRef("next"))
	a.prefetch()
	a.multiply(Mem{Base: a.at})
	CMPQ(a.left, U8(block))
	JB(LabelRef("tailPosting"))
	for i := range block {
		a.add(Mem{Base: a.at, Disp: 1 + 2*i})
	}
	ADDQ(U8(tailBlockSize), a.at)
	SUBQ(U8(block), a.left)
	JMP(LabelRef("tailBlock"))

	Label("tailPosting")
	a.add(Mem{Base: a.at, Disp: 1})
	ADDQ(U8(2), a.at)
	DECQ(a.left)
	JNZ(LabelRef("tailPosting"))
}

// multiply sets a.product from one value.
func (a *accumulator) multiply(value Mem) {
	most := GP32()
	MOVBLZX(value, a.product)
	IMULL(a.scale, a.product)
	SHRL(U8(8), a.product)
	INCL(a.product)
	MOVL(U32(255), most)
	CMPL(a.product, most)
	CMOVLHI(most, a.product)
}

// add adds a.product to the sum of a slot. Overflows are rare, so they are handled out of line.
func (a *accumulator) add(slot Mem) {
	MOVWLZX(slot, a.slot.As32())
	ADDB(a.product.As8(), Mem{Base: a.sums, Index: a.slot, Scale: 1})
	JCS(LabelRef(fmt.Sprint("carry", a.additions)))
	Label(fmt.Sprint("added", a.additions))
	a.additions++
}

// carryHandlers emits, for each call of add, the code that records an overflow.
func (a *accumulator) carryHandlers() {
	for i := range a.additions {
		Label(fmt.Sprint("carry", i))
		counter, n := Mem{Base: a.sums, Index: a.slot, Scale: 1, Disp: carries}, GP32()
		MOVBLZX(counter, n)
		MOVW(a.slot.As16(), Mem{Base: a.sums, Index: a.count, Scale: 2, Disp: reached})
		CMPL(n, U8(1))
		ADCQ(U8(0), a.count) // counts the slot if n is 0
		CMPL(n, U32(255))
		ADCL(U8(0), n) // counts the carry unless n is 255
		MOVB(n.As8(), counter)
		JMP(LabelRef(fmt.Sprint("added", i)))
	}
}
