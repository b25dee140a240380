package kernel

import "math"

// Portable is the kernels in plain Go, which the assembly is tested against.
var Portable = Set{Name: "portable", Accumulate: accumulate, Harvest: harvest, Reorder: reorder}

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

func accumulate(sums *Sums, slots []uint16, values []uint8, runs []Run) {
	for i := range runs {
		run := &runs[i]
		run.Start += uint32(accumulateRun(sums, slots[run.Start:run.End], values[run.Start:run.End], *run))
	}
}

func accumulateRun(sums *Sums, slots []uint16, values []uint8, run Run) int {
	slots = slots[:len(values)]
	scale, sign := int32(run.Scale), int32(run.Sign)
	for i, value := range values {
		if uint16(value) < run.Least {
			return i
		}
		sums[slots[i]] += int16(((int32(value)+sign)*scale>>8 ^ sign) + 1)
	}
	return len(values)
}

func harvest(sums []int16, first int, floor int16, out []int32) int {
	n := 0
	for i, sum := range sums {
		if sum >= floor {
			out[n] = int32(sum)<<16 | int32(first+i)
			n++
		}
	}
	clear(sums)
	return n
}

func reorder(query []float32, words []uint32, rows []Row, out []Products) {
	for i, row := range rows {
		var sum Products
		entries := words[row.Start:][:row.Len]
		if row.Wide {
			weights := words[row.Start+uint32(row.Len):][:row.Len]
			for j, term := range entries {
				if q := query[term]; q != 0 {
					sum = sum.add(q, math.Float32frombits(weights[j]))
				}
			}
		} else {
			for _, word := range entries {
				if q := query[uint16(word)]; q != 0 {
					_, weight := Unpack(word)
					sum = sum.add(q, weight)
				}
			}
		}
		out[i] = sum
	}
}

func (p Products) add(a, b float32) Products {
	if product := float64(a) * float64(b); product > 0 {
		p.Positive += product
	} else {
		p.Negative += product
	}
	return p
}
