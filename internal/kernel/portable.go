package kernel

import (
	"encoding/binary"
	"math"
	"runtime"
	"unsafe"
)

// Portable is the kernels in plain Go, which the assembly is tested against.
var Portable = Set{Name: "portable", Accumulate: accumulate, Harvest: harvest, Reorder: reorder, Prefetch: prefetch}

const cacheLine = 64

// A packed weight keeps the sign, the low five bits of the exponent and the top
// ten of the fraction of a float32.
const (
	packedBits = 0x8fffe000
	packedBias = 0x30000000

	// PackedRange is how many binades, from 1 to 2 downward, a packed weight spans.
	PackedRange = 32
)

// Pack makes an entry of a narrow row. The weight must have at most eleven
// significant bits and lie within PackedRange.
func Pack(term uint16, weight float32) uint32 {
	bits := math.Float32bits(weight)
	return bits&0x80000000 | bits<<3&0x7fff0000 | uint32(term)
}

// Unpack undoes Pack.
func Unpack(word uint32) (term uint16, weight float32) {
	return uint16(word), math.Float32frombits(uint32(int32(word)>>3)&packedBits | packedBias)
}

func accumulate(sums *Sums, postings []byte, runs []Run) {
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

// addBlocks takes the whole blocks of a run that has no sign, and reports whether the run goes on.
func addBlocks(sums *Sums, list []byte, scale uint32, least uint8) (rest []byte, more bool) {
	_ = sums[0]
	for len(list) >= BlockSize {
		block := (*[BlockSize]byte)(list)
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
		if list = list[BlockSize:]; block[Block-1] < least {
			return list, false
		}
	}
	return list, true
}

// Revisit is a Harvest, with a positive floor, of just the slots that runs have
// added to. It is the quicker one when those are few.
func Revisit(sums *Sums, postings []byte, runs []Run, floor int16, out []int32) int {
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
		for ; len(list) >= BlockSize; list = list[BlockSize:] {
			for i := Block; i < BlockSize; i += 8 {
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

// A stretch is 32 sums, in lanes of 16 bits.
type stretch [8]uint64

const (
	stretchSums = 32
	lanes       = 0x0001_0001_0001_0001
)

func harvest(sums []int16, first int, floor int16, out []int32) int {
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
		stretches, bias := unsafe.Slice((*stretch)(start), len(sums)/stretchSums), (1<<15-uint64(floor))*lanes
		for at := passOver(stretches, 0, bias); at < len(stretches); at = passOver(stretches, at+1, bias) {
			for i, word := range &stretches[at] {
				if from := at*stretchSums + 4*i; mayReach(word, bias) {
					collect(from, from+4)
				}
			}
		}
		done = len(stretches) * stretchSums
	}
	collect(done, len(sums))
	clear(sums)
	return n
}

// mayReach reports whether a lane is negative, or carries into its top bit with the bias.
func mayReach(word, bias uint64) bool { return (word+bias|word)&(lanes<<15) != 0 }

// passOver returns the next stretch whose sums' bitwise or may reach the floor.
//
//go:noinline
func passOver(stretches []stretch, at int, bias uint64) int {
	for ; uint(at) < uint(len(stretches)); at++ {
		if s := &stretches[at]; mayReach(s[0]|s[1]|s[2]|s[3]|s[4]|s[5]|s[6]|s[7], bias) {
			break
		}
	}
	return at
}

// words returns the memory of a row.
func (r Row) words() []uint32 {
	if r.Wide {
		return unsafe.Slice(r.Words, 2*int(r.Len))
	}
	return unsafe.Slice(r.Words, r.Len)
}

func reorder(query []float32, rows []Row, out []Products) {
	// Go has no prefetch, but loads that do not depend on each other overlap too.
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
				// Shared terms are picked out without a branch, which no CPU could predict.
				var shared [256]uint32
				var n uint8
				chunk := words[:min(len(words), len(shared)-1)]
				for _, word := range chunk {
					shared[n] = word
					if math.Float32bits(query[uint16(word)]) != 0 {
						n++
					}
				}
				for _, word := range shared[:n] {
					term, weight := Unpack(word)
					sum = sum.add(query[term], weight)
				}
				words = words[len(chunk):]
			}
		}
		out[i] = sum
	}
}

func prefetch(memory []byte, spans []Span) {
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
