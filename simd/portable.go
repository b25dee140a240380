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
	for i := range runs {
		run := &runs[i]
		head, tail := postings.Heads[run.Head:][:HeadSize(run.HeadLen)], postings.Tails[run.Tail:][:TailSize(run.TailLen)]
		var more bool
		if reached, more = a.addHead(head, run, reached); more {
			reached = a.addTail(tail, run, reached)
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
	return reached
}

func product(value uint8, scale uint32) uint32 { return min(255, uint32(value)*scale>>8+1) }

// add adds a product to the sum of the slot that is stored at the start of b. The result is above 255 if the sum has overflowed.
func (a *Accumulator) add(b []byte, product uint32) uint32 {
	sum := &a.Sums[uint16(b[0])|uint16(b[1])<<8]
	product += uint32(*sum)
	*sum = uint8(product)
	return product
}

// carry finds the sums that a block has made overflow: they are now less than what was added. It returns the new
// length of a.Reached. Calling it only for such a block keeps all branches out of the loops that add.
func (a *Accumulator) carry(values, slots []byte, scale uint32, reached int) int {
	for i := range len(slots) / 2 {
		slot := binary.LittleEndian.Uint16(slots[2*i:])
		if uint32(a.Sums[slot]) >= product(values[min(i, len(values)-1)], scale) {
			continue
		}
		if a.Carries[slot] == 0 {
			a.Reached[reached] = slot
			reached++
		}
		a.Carries[slot] = uint8(min(255, int(a.Carries[slot])+1))
	}
	return reached
}

// addHead adds the head of a run, and reports whether the run continues in the tail.
func (a *Accumulator) addHead(head []byte, run *Run, reached int) (_ int, more bool) {
	run.Read, more = 0, true
	for scale := uint32(run.Scale); more && len(head) > 0; {
		n := min(Block, len(head)/3)
		values, slots := head[:n], head[n:3*n]
		var sums uint32
		if n == Block && scale < 256 {
			sums = a.addHeadBlock((*[headBlockSize]byte)(head), scale)
		} else {
			for i, value := range values {
				sums |= a.add(slots[2*i:], product(value, scale))
			}
		}
		if sums > 255 {
			reached = a.carry(values, slots, scale, reached)
		}
		head, more = head[3*n:], values[n-1] >= run.Least
		run.Read += uint32(n)
	}
	return reached, more
}

// addHeadBlock adds a full block whose products cannot exceed 255, and returns the bitwise OR of what add returns.
func (a *Accumulator) addHeadBlock(block *[headBlockSize]byte, scale uint32) (sums uint32) {
	add := func(i int) { sums |= a.add(block[Block+2*i:], uint32(block[i])*scale>>8+1) }
	add(0)
	add(1)
	add(2)
	add(3)
	add(4)
	add(5)
	add(6)
	add(7)
	add(8)
	add(9)
	add(10)
	add(11)
	add(12)
	add(13)
	add(14)
	add(15)
	return sums
}

func (a *Accumulator) addTail(tail []byte, run *Run, reached int) int {
	for scale := uint32(run.Scale); len(tail) > 0 && tail[0] >= run.Least; {
		size, p := min(tailBlockSize, len(tail)), product(tail[0], scale)
		var sums uint32
		if size == tailBlockSize {
			sums = a.addTailBlock((*[2 * Block]byte)(tail[1:]), p)
		} else {
			for i := 1; i < size; i += 2 {
				sums |= a.add(tail[i:], p)
			}
		}
		if sums > 255 {
			reached = a.carry(tail[:1], tail[1:size], scale, reached)
		}
		tail = tail[size:]
		run.Read += uint32(size / 2)
	}
	return reached
}

// addTailBlock adds one product for each slot of a full block, and returns the bitwise OR of what add returns.
func (a *Accumulator) addTailBlock(slots *[2 * Block]byte, product uint32) (sums uint32) {
	add := func(i int) { sums |= a.add(slots[2*i:], product) }
	add(0)
	add(1)
	add(2)
	add(3)
	add(4)
	add(5)
	add(6)
	add(7)
	add(8)
	add(9)
	add(10)
	add(11)
	add(12)
	add(13)
	add(14)
	add(15)
	return sums
}

// Subtract takes the postings of a run off the sums, but leaves each sum that it touches at 1 or more, so
// that a product of 255 still makes it overflow. A posting subtracts (value-1)*Scale/256, rounded down. In the
// tail, the next block's value is used, since no posting of this block is below it. All levels share this code.
func Subtract(a *Accumulator, postings *Postings, run *Run) {
	scale := int32(run.Scale)
	subtract := func(slot []byte, amount int32) {
		sum := &a.Sums[binary.LittleEndian.Uint16(slot)]
		*sum = uint8(max(1, int32(*sum)-amount))
	}
	for head := postings.Heads[run.Head:][:HeadSize(run.HeadLen)]; len(head) > 0; {
		n := min(Block, len(head)/3)
		for i, value := range head[:n] {
			subtract(head[n+2*i:], int32(value-1)*scale>>8)
		}
		if head[n-1] < run.Least {
			return
		}
		head = head[3*n:]
	}
	tail := postings.Tails[run.Tail:][:TailSize(run.TailLen)]
	for ; len(tail) > tailBlockSize && tail[0] >= run.Least; tail = tail[tailBlockSize:] {
		amount := int32(tail[tailBlockSize]-1) * scale >> 8
		for i := 1; i <= tailBlockSize-8; i += 8 {
			slots := (*[8]byte)(tail[i:])
			subtract(slots[0:], amount)
			subtract(slots[2:], amount)
			subtract(slots[4:], amount)
			subtract(slots[6:], amount)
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
		n = matchRow(&filter.flags, unsafe.Pointer(row.Data), row.Len, out, n)
		ends[r] = int32(n)
	}
}

// matchRow appends the matches of a row to the first n of out, and returns their new number.
// It takes a pointer because with slices, the loop has more variables than amd64 has registers.
//
//go:noinline
func matchRow(flags *[4096]uint8, data unsafe.Pointer, entries int, out *Matches, n int) int {
	_ = flags[0]
	var term uint32
	for i, low := range unsafe.Slice((*byte)(unsafe.Add(data, 2*entries)), entries) {
		word := binary.LittleEndian.Uint16((*[2]byte)(unsafe.Add(data, 2*i))[:])
		if term += Gap(word, low); flags[term&4095] != 0 {
			out.Terms[n], out.Words[n] = uint16(term), word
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
	memory = memory[:min(start+n, len(memory))]
	for i := uint(start); i < uint(len(memory)); i += cacheLine {
		touched |= memory[i]
	}
	return touched
}
