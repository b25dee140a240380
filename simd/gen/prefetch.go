package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// The layout of a simd.Span.
const (
	spanStart = 0
	spanLen   = 4
	spanSize  = 8
)

func prefetch() {
	TEXT("prefetchAMD64", NOSPLIT, "func(memory []byte, spans []byte)")
	memory, span := base("memory"), base("spans")
	last := end("spans", span, spanSize)
	Label("span")
	CMPQ(span, last)
	JAE(LabelRef("done"))
	at, stop := GP64(), GP64()
	MOVL(Mem{Base: span, Disp: spanStart}, at.As32())
	MOVL(Mem{Base: span, Disp: spanLen}, stop.As32())
	ADDQ(memory, at)
	ADDQ(at, stop)
	prefetchLines(at, stop)
	ADDQ(U8(spanSize), span)
	JMP(LabelRef("span"))
	Label("done")
	RET()
}

// prefetchLines prefetches the memory from at to stop, and overwrites at. It loads into
// the L2 cache, which can have more requests in flight than the L1 cache.
func prefetchLines(at, stop GPVirtual) {
	ANDQ(I8(-cacheLine), at)
	Label("line")
	PREFETCHT1(Mem{Base: at})
	ADDQ(U8(cacheLine), at)
	CMPQ(at, stop)
	JB(LabelRef("line"))
}
