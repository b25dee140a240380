package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// stride is how many sums are compared at once. Their results fill a 64-bit mask.
const stride = 64

// collect compares each stride of sums with the floor, which gives a bit mask. The
// mask is nearly always empty, so its set bits are handled one at a time.
func collect(l level) {
	TEXT("collect"+string(l), NOSPLIT, "func(sums []int16, first int, floor int16, out []int32) int")
	sums, left, out := base("sums"), length("sums"), base("out")
	first, floor := Load(Param("first"), GP64()), GP32()
	Load(Param("floor"), floor)
	floors, zero, n := l.vector(), l.zero(), GP64()
	VMOVD(floor, floors.AsX())
	VPBROADCASTW(floors.AsX(), floors)
	XORL(n.As32(), n.As32())

	emit := func(sum, slot GPVirtual) {
		SHLL(U8(16), sum.As32())
		ORL(slot.As32(), sum.As32())
		MOVL(sum.As32(), Mem{Base: out, Index: n, Scale: 4})
		INCQ(n)
	}
	mask, sum, slot := GP64(), GP64(), GP64()

	Label("stride")
	CMPQ(left, U8(stride))
	JB(LabelRef("tail"))
	if l == avx512 {
		compareAVX512(sums, floors, mask)
	} else {
		compareAVX2(sums, floors, mask)
	}
	TESTQ(mask, mask)
	JNZ(LabelRef("found"))
	Label("clear")
	for offset := 0; offset < 2*stride; offset += l.bytes() {
		VMOVUPS(zero, Mem{Base: sums, Disp: offset})
	}
	ADDQ(U32(2*stride), sums)
	ADDQ(U8(stride), first)
	SUBQ(U8(stride), left)
	JMP(LabelRef("stride"))

	Label("found")
	TZCNTQ(mask, slot)
	MOVWLZX(Mem{Base: sums, Index: slot, Scale: 2}, sum.As32())
	ADDQ(first, slot)
	emit(sum, slot)
	BLSRQ(mask, mask)
	JNZ(LabelRef("found"))
	JMP(LabelRef("clear"))

	Label("tail")
	TESTQ(left, left)
	JZ(LabelRef("done"))
	MOVWLSX(Mem{Base: sums}, sum.As32())
	MOVW(U16(0), Mem{Base: sums})
	CMPL(sum.As32(), floor)
	JL(LabelRef("skip"))
	MOVQ(first, slot)
	emit(sum, slot)
	Label("skip")
	ADDQ(U8(2), sums)
	INCQ(first)
	DECQ(left)
	JMP(LabelRef("tail"))

	Label("done")
	Store(n, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

func compareAVX512(sums GPVirtual, floors VecVirtual, mask GPVirtual) {
	const lessOrEqual = 2
	low, high := K(), K()
	VPCMPW(U8(lessOrEqual), Mem{Base: sums}, floors, low)
	VPCMPW(U8(lessOrEqual), Mem{Base: sums, Disp: 64}, floors, high)
	KUNPCKDQ(low, high, low)
	KMOVQ(low, mask)
}

func compareAVX2(sums GPVirtual, floors VecVirtual, mask GPVirtual) {
	high := GP64()
	for i, half := range []GPVirtual{mask, high} {
		a, b := YMM(), YMM()
		VPCMPGTW(Mem{Base: sums, Disp: 64 * i}, floors, a)
		VPCMPGTW(Mem{Base: sums, Disp: 64*i + 32}, floors, b)
		VPACKSSWB(b, a, a)
		VPERMQ(U8(0b11_01_10_00), a, a) // the pack interleaves 128-bit lanes
		VPMOVMSKB(a, half.As32())
	}
	SHLQ(U8(32), high)
	ORQ(high, mask)
	NOTQ(mask)
}
