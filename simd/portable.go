package simd

import (
	"encoding/binary"
	"runtime"
	"unsafe"
)

// portable is the kernels in plain Go.
var portable = Kernels{
	name:       "portable",
	Fill:       fillPortable,
	Accumulate: accumulatePortable,
	Match:      matchPortable,
	Prefetch:   prefetchPortable,
}

const cacheLine = 64

// fillPortable fills the start of the sums, and copies that over the rest with the runtime's vectorized copy.
func fillPortable(a *Accumulator, n int, value uint8) {
	const maxCopy = 1024
	for i := 0; i < cacheLine; i += 8 {
		binary.LittleEndian.PutUint64(a.Sums[i:], uint64(value)*0x0101010101010101)
	}
	for done := cacheLine; done < n; {
		done += copy(a.Sums[done:], a.Sums[:min(done, maxCopy)])
	}
}

func accumulatePortable(a *Accumulator, postings, next *Postings, runs []Run) (reached int) {
	adder := adder{Accumulator: a}
	for i := range runs {
		run := &runs[i]
		if adder.addHead(postings.Heads[run.Head:][:HeadSize(run.HeadLen)], run) && run.TailLen > 0 {
			adder.addTail(postings.Tails[run.Tail:][:TailSize(run.TailLen)], run)
		}
	}
	var touched byte
	for i := range runs {
		run := &runs[i]
		head := min(run.Read, run.HeadLen)
		touched |= touch(next.Heads, int(run.NextHead), int(HeadSize(head))+cacheLine)
		if run.Read > head {
			touched |= touch(next.Tails, int(run.NextTail), int(TailSize(run.Read-head))+cacheLine)
		}
	}
	runtime.KeepAlive(touched)
	return adder.reached
}

// An adder adds postings to an accumulator.
type adder struct {
	*Accumulator
	reached int // the length of Reached
}

func product(value uint8, scale uint32) uint32 { return min(255, uint32(value)*scale>>8+1) }

// add adds a product to the sum of the slot that is stored at the start of b, and reports whether the sum overflowed.
func add(sums *[Window]uint8, b []byte, product uint32) bool {
	sum := &sums[binary.LittleEndian.Uint16(b)]
	product += uint32(*sum)
	*sum = uint8(product)
	return product > 255
}

// carry records an overflow of the slot that is stored at the start of b.
func (a *adder) carry(b []byte) {
	slot := binary.LittleEndian.Uint16(b)
	carries := uint32(a.Carries[slot])
	a.Carries[slot], a.Reached[a.reached] = uint8(min(255, carries+1)), slot
	if carries == 0 {
		a.reached++
	}
}

// addHead adds the head of a run, and reports whether the run continues in the tail.
func (a *adder) addHead(head []byte, run *Run) (more bool) {
	sums, scale := &a.Sums, uint32(run.Scale)
	_ = sums[0]
	for len(head) >= headBlockSize {
		block := (*[headBlockSize]byte)(head)
		for i := 0; i <= Block-4; i += 4 {
			values, slots := (*[4]byte)(block[i:]), (*[8]byte)(block[Block+2*i:])
			if add(sums, slots[0:], product(values[0], scale)) {
				a.carry(slots[0:])
			}
			if add(sums, slots[2:], product(values[1], scale)) {
				a.carry(slots[2:])
			}
			if add(sums, slots[4:], product(values[2], scale)) {
				a.carry(slots[4:])
			}
			if add(sums, slots[6:], product(values[3], scale)) {
				a.carry(slots[6:])
			}
		}
		if head = head[headBlockSize:]; block[Block-1] < run.Least {
			run.Read = run.HeadLen - uint32(len(head))/3
			return false
		}
	}
	n := len(head) / 3
	for i, value := range head[:n] {
		if slot := head[n+2*i:]; add(sums, slot, product(value, scale)) {
			a.carry(slot)
		}
	}
	run.Read = run.HeadLen
	return true
}

func (a *adder) addTail(tail []byte, run *Run) {
	sums, scale := &a.Sums, uint32(run.Scale)
	_ = sums[0]
	for ; len(tail) >= tailBlockSize && tail[0] >= run.Least; tail = tail[tailBlockSize:] {
		block, p := (*[tailBlockSize]byte)(tail), product(tail[0], scale)
		for i := 1; i <= tailBlockSize-8; i += 8 {
			slots := (*[8]byte)(block[i:])
			if add(sums, slots[0:], p) {
				a.carry(slots[0:])
			}
			if add(sums, slots[2:], p) {
				a.carry(slots[2:])
			}
			if add(sums, slots[4:], p) {
				a.carry(slots[4:])
			}
			if add(sums, slots[6:], p) {
				a.carry(slots[6:])
			}
		}
		run.Read += Block
	}
	if len(tail) == 0 || tail[0] < run.Least {
		return
	}
	for slots, p := tail[1:], product(tail[0], scale); len(slots) >= 2; slots = slots[2:] {
		if add(sums, slots, p) {
			a.carry(slots)
		}
		run.Read++
	}
}

// Subtract takes the postings of a run off the sums, but takes no sum below zero. A
// posting subtracts (value-1)*Scale/256, rounded down. In the tail, the next block's
// value is used, since no posting of this block is below it. All levels share this code.
func Subtract(a *Accumulator, postings *Postings, run *Run) {
	subtract := func(slot []byte, value uint8) {
		sum := &a.Sums[binary.LittleEndian.Uint16(slot)]
		*sum = uint8(max(0, int(*sum)-int(value-1)*int(run.Scale)>>8))
	}
	for head := postings.Heads[run.Head:][:HeadSize(run.HeadLen)]; len(head) > 0; {
		n := min(Block, len(head)/3)
		for i, value := range head[:n] {
			subtract(head[n+2*i:], value)
		}
		if head[n-1] < run.Least {
			return
		}
		head = head[3*n:]
	}
	tail := postings.Tails[run.Tail:][:TailSize(run.TailLen)]
	for ; len(tail) > tailBlockSize && tail[0] >= run.Least; tail = tail[tailBlockSize:] {
		for i := 1; i < tailBlockSize; i += 2 {
			subtract(tail[i:], tail[tailBlockSize])
		}
	}
}

func matchPortable(filter *Filter, rows []Row, out *Matches, ends []int32) {
	var touched byte
	for i := range rows {
		touched |= rows[i].Next.touch()
	}
	runtime.KeepAlive(touched)
	n := 0
	for r, row := range rows {
		words, gaps := row.planes()
		n += matchRow(&filter.flags, words, gaps, out.Terms[n:], out.Words[n:])
		ends[r] = int32(n)
	}
}

func matchRow(flags *[4096]uint8, words, gaps []byte, outTerms, outWords []uint16) (n int) {
	_, words = flags[0], words[:2*len(gaps)]
	var term uint32
	for i, low := range gaps {
		word := binary.LittleEndian.Uint16(words[2*i : 2*i+2])
		if term += Gap(word, low); flags[term&4095] != 0 {
			outTerms[n], outWords[n] = uint16(term), word
			n++
		}
	}
	return n
}

// prefetchPortable reads a byte of each cache line, because Go has no prefetch instruction.
// That has much the same effect, since the CPU overlaps loads that do not depend on each other.
func prefetchPortable(spans []Span) {
	var touched byte
	for _, span := range spans {
		touched |= span.touch()
	}
	runtime.KeepAlive(touched)
}

func (s Span) touch() byte {
	memory := unsafe.Slice(s.Data, s.Len)
	return touch(memory, 0, s.Len) | touch(memory, max(0, s.Len-1), 1)
}

// touch reads a byte of each cache line in a range, as far as that lies within memory.
func touch(memory []byte, start, n int) (touched byte) {
	for i := start; i < min(start+n, len(memory)); i += cacheLine {
		touched |= memory[i]
	}
	return touched
}
