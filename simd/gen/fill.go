package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
)

// fillStep divides simd.Window, so a fill never passes the end of the sums.
const fillStep = 4 * cacheLine

func fill(l level) {
	TEXT("fill"+string(l), NOSPLIT, "func(a *byte, n int, value uint8)")
	at, stop, value, v := GP64(), GP64(), GP32(), l.vector()
	Load(Param("a"), at)
	Load(Param("n"), stop)
	Load(Param("value"), value)
	VMOVD(value, v.AsX())
	VPBROADCASTB(v.AsX(), v)
	ADDQ(at, stop)
	Label("step")
	for offset := 0; offset < fillStep; offset += l.bytes() {
		VMOVUPS(v, Mem{Base: at, Disp: offset})
	}
	ADDQ(U32(fillStep), at)
	CMPQ(at, stop)
	JB(LabelRef("step"))
	VZEROUPPER()
	RET()
}
