package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
)

// The layout of a simd.Span, and of a simd.Row.
const (
	spanData = 0
	spanLen  = 8
	spanSize = 16
)

func prefetch() {
	TEXT("prefetchAMD64", NOSPLIT, "func(spans []byte)")
	span := base("spans")
	last := end("spans", span, spanSize)
	Label("span")
	CMPQ(span, last)
	JAE(LabelRef("done"))
	at, stop := GP64(), GP64()
	MOVQ(Mem{Base: span, Disp: spanData}, at)
	MOVQ(Mem{Base: span, Disp: spanLen}, stop)
	ADDQ(at, stop)
	ANDQ(I8(-cacheLine), at)
	Label("line")
	PREFETCHT0(Mem{Base: at})
	ADDQ(U8(cacheLine), at)
	CMPQ(at, stop)
	JB(LabelRef("line"))
	ADDQ(U8(spanSize), span)
	JMP(LabelRef("span"))
	Label("done")
	RET()
}
