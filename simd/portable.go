package simd

import (
	"encoding/binary"
	"math"
	"runtime"
	"unsafe"
)

// portable is the kernels in plain Go. The tests compare the assembly with them.
var portable = Kernels{
	name:       "portable",
	Accumulate: accumulatePortable,
	Collect:    collectPortable,
	Reorder:    reorderPortable,
	Prefetch:   prefetchPortable,
}

const cacheLine = 64

func accumulatePortable(sums *Sums, postings []byte, runs []Run) {
	for i := range runs {
		run := &runs[i]
		list := postings[run.Start:][:run.Len*PostingSize]
		rest := list
		more := true
		if run.Sign == 0 {
			rest, more = addBlocks(sums, list, uint32(run.Scale), run.Least)
		}
		scale, sign := int32(run.Scale), int32(run.Sign)
		for more && len(rest) > 0 {
			n := min(Block, len(rest)/PostingSize)
			values, slots := rest[:n], rest[n:n*PostingSize]
			for j, value := range values {
				sums[binary.LittleEndian.Uint16(slots[2*j:])] += int16(((int32(value)+sign)*scale>>8 ^ sign) + 1)
			}
			rest, more = rest[n*PostingSize:], values[n-1] >= run.Least
		}
		run.Read = uint32(len(list)-len(rest)) / PostingSize
	}
}

// addBlocks is the fast path for the full blocks of a run with Sign 0. It returns
// the rest of the list, and whether the run continues there.
func addBlocks(sums *Sums, list []byte, scale uint32, least uint8) (rest []byte, more bool) {
	_ = sums[0]
	for len(list) >= blockSize {
		block := (*[blockSize]byte)(list)
		add := func(i int) {
			sums[binary.LittleEndian.Uint16(block[Block+2*i:])] += int16(uint32(block[i])*scale>>8 + 1)
		}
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
		if list = list[blockSize:]; block[Block-1] < least {
			return list, false
		}
	}
	return list, true
}

// CollectSparse does what Collect does, but looks only at the slots of the postings
// that Accumulate read for runs. It is faster than Collect when those are few. The
// floor must be positive, and out needs room for each posting. All levels share this code.
func CollectSparse(sums *Sums, postings []byte, runs []Run, floor int16, out []int32) int {
	found := 0
	take := func(slots []byte) {
		slot := binary.LittleEndian.Uint16(slots)
		if sum := sums[slot]; sum >= floor {
			out[found] = int32(sum)<<16 | int32(slot)
			found++
		}
		sums[slot] = 0
	}
	for _, run := range runs {
		list := postings[run.Start:][:run.Read*PostingSize]
		for ; len(list) >= blockSize; list = list[blockSize:] {
			for i := Block; i < blockSize; i += 8 {
				slots := (*[8]byte)(list[i:])
				take(slots[0:])
				take(slots[2:])
				take(slots[4:])
				take(slots[6:])
			}
		}
		for slots := list[len(list)/PostingSize:]; len(slots) >= 2; slots = slots[2:] {
			take(slots)
		}
	}
	return found
}

// A chunk is 32 sums, four to a word. collectPortable tests a whole chunk at once,
// because few chunks have a sum that reaches the floor.
type chunk [8]uint64

const (
	chunkSums = 32
	lanes     = 0x0001_0001_0001_0001 // a one in each 16-bit lane of a word
)

func collectPortable(sums []int16, first int, floor int16, out []int32) int {
	n := 0
	collect := func(from, to int) {
		for i, sum := range sums[from:to] {
			if sum >= floor {
				out[n] = int32(sum)<<16 | int32(first+from+i)
				n++
			}
		}
	}
	done := 0
	if start := unsafe.Pointer(unsafe.SliceData(sums)); floor > 0 && uintptr(start)%8 == 0 {
		chunks, bias := unsafe.Slice((*chunk)(start), len(sums)/chunkSums), (1<<15-uint64(floor))*lanes
		for at := nextChunk(chunks, 0, bias); at < len(chunks); at = nextChunk(chunks, at+1, bias) {
			for i, word := range &chunks[at] {
				if from := at*chunkSums + 4*i; mayReach(word, bias) {
					collect(from, from+4)
				}
			}
		}
		done = len(chunks) * chunkSums
	}
	collect(done, len(sums))
	clear(sums)
	return n
}

// mayReach returns false only if all four sums in a word are below the floor. Each
// lane of bias is 2^15 minus the floor, so adding it sets the top bit of a sum that
// reaches the floor. A negative sum may carry into the next lane, so it counts as a match.
func mayReach(word, bias uint64) bool { return (word+bias|word)&(lanes<<15) != 0 }

// nextChunk returns the first chunk, starting with chunks[at], in which a sum may
// reach the floor. It tests the bitwise OR of the sums, which is at least each of them.
//
//go:noinline
func nextChunk(chunks []chunk, at int, bias uint64) int {
	for ; uint(at) < uint(len(chunks)); at++ {
		if s := &chunks[at]; mayReach(s[0]|s[1]|s[2]|s[3]|s[4]|s[5]|s[6]|s[7], bias) {
			break
		}
	}
	return at
}

func reorderPortable(query []float32, rows []Row, out []Products) {
	// Go has no prefetch instruction. Reading a word of each cache line has much the
	// same effect, because the CPU overlaps loads that do not depend on each other.
	var touched uint32
	for _, row := range rows[:len(out)] {
		words := row.words()
		for i := 0; i < len(words); i += cacheLine / 4 {
			touched |= words[i]
		}
	}
	runtime.KeepAlive(touched)

	for i, row := range rows[:len(out)] {
		var sum Products
		if words := row.words(); row.Wide {
			for j, term := range words[:row.Len] {
				if q := query[term]; math.Float32bits(q) != 0 {
					sum = sum.add(q, math.Float32frombits(words[int(row.Len)+j]))
				}
			}
		} else {
			for len(words) > 0 {
				// Pick out the entries whose term is in the query. The loop is written so
				// that it compiles without a branch, which the CPU would often mispredict.
				var shared [256]uint32
				var n uint8
				batch := words[:min(len(words), len(shared)-1)]
				for _, word := range batch {
					shared[n] = word
					if math.Float32bits(query[uint16(word)]) != 0 {
						n++
					}
				}
				for _, word := range shared[:n] {
					term, weight := Unpack(word)
					sum = sum.add(query[term], weight)
				}
				words = words[len(batch):]
			}
		}
		out[i] = sum
	}
}

func prefetchPortable(memory []byte, spans []Span) {
	var touched byte
	for _, span := range spans {
		bytes := memory[span.Start:][:span.Len]
		for i := 0; i < len(bytes); i += cacheLine {
			touched |= bytes[i]
		}
	}
	runtime.KeepAlive(touched)
}

func (p Products) add(a, b float32) Products {
	if product := float64(a) * float64(b); product > 0 {
		p.Positive += product
	} else {
		p.Negative += product
	}
	return p
}
