package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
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

// prefetchStarts emits a loop over the elements from first to last, in which prefetch emits the code for one element.
// The first prefetch in a page waits for the page's address. In a tight loop, those waits overlap.
func prefetchStarts(first, last Register, size uint8, prefetch func(element Mem)) {
	at := GP64()
	MOVQ(first, at)
	Label("start")
	CMPQ(at, last)
	JAE(LabelRef("started"))
	prefetch(Mem{Base: at})
	ADDQ(U8(size), at)
	JMP(LabelRef("start"))
	Label("started")
}
