package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
)

// The layout of a simd.Span, with which a simd.Row starts too.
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
	prefetchSpan(Mem{Base: span})
	ADDQ(U8(spanSize), span)
	JMP(LabelRef("span"))
	Label("done")
	RET()
}

// prefetchSpan prefetches each cache line of a span. For an empty span it prefetches one line, which does no harm at any address.
func prefetchSpan(span Mem) {
	at, stop := GP64(), GP64()
	MOVQ(span.Offset(spanData), at)
	MOVQ(span.Offset(spanLen), stop)
	ADDQ(at, stop)
	ANDQ(I8(-cacheLine), at)
	Label("line")
	PREFETCHT0(Mem{Base: at})
	ADDQ(U8(cacheLine), at)
	CMPQ(at, stop)
	JB(LabelRef("line"))
}
