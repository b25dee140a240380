package segment

import (
	"encoding/binary"
	"math"

	"github.com/pgsindi/pgsindi/simd"
)

// MaxValue is the greatest value of a posting.
const MaxValue = 255

// A list's head has its first minHead postings, or one in headShare of them if that is more.
const minHead, headShare = 2 * simd.Block, 8

// A List describes the postings of one term and sign. A posting with value v stands
// for a weight whose magnitude is at most v/MaxValue of Max. In the list's head, it
// is also at least (v-1)/MaxValue of Max. Saved files hold this struct as it lies in memory.
type List struct {
	Head, Tail uint32 // the offsets in Core.Postings
	// maxAndLen has the length in its lower lenBits bits. The others are the upper
	// bits of Max as a float32, without the sign.
	maxAndLen uint32
}

const lenBits = 17

// newList returns a list without its offsets, for n postings of which the heaviest has this magnitude.
func newList(n uint32, heaviest float32) List {
	return List{maxAndLen: (math.Float32bits(heaviest)+0xffff)>>16<<lenBits | n}
}

// Len returns the number of postings.
func (l *List) Len() uint32 { return l.maxAndLen & (1<<lenBits - 1) }

// Max returns the greatest magnitude of a weight in the list, rounded up by less than 1%.
func (l *List) Max() float32 { return math.Float32frombits(l.maxAndLen >> lenBits << 16) }

// Split returns the numbers of postings in the head and in the tail.
func (l *List) Split() (head, tail uint32) {
	head = min(l.Len(), max(minHead, l.Len()/headShare&^(simd.Block-1)))
	return head, l.Len() - head
}

// Value returns the value of the posting at a position, counted from 0, of one of the core's lists.
func (c *Core) Value(l *List, at uint32) uint8 {
	if head, _ := l.Split(); at >= head {
		return c.Postings.Tails[l.Tail+simd.TailSize((at-head)&^(simd.Block-1))]
	}
	return c.Postings.Heads[l.Head+simd.HeadSize(at&^(simd.Block-1))+at%simd.Block]
}

// storeList writes the sorted postings of a list in the layout that package simd describes.
// The lower 24 bits of each posting are (MaxValue-value)<<16 | slot.
func storeList(l *List, sorted []uint32, to *simd.Postings) {
	n, _ := l.Split()
	for head, out := sorted[:n], to.Heads[l.Head:]; len(head) > 0; {
		block := head[:min(len(head), simd.Block)]
		for i, p := range block {
			out[i] = MaxValue - uint8(p>>16)
		}
		head, out = head[len(block):], storeSlots(out[len(block):], block)
	}
	for tail, out := sorted[n:], to.Tails[l.Tail:]; len(tail) > 0; {
		block := tail[:min(len(tail), simd.Block)]
		out[0] = MaxValue - uint8(block[0]>>16)
		tail, out = tail[len(block):], storeSlots(out[1:], block)
	}
}

func storeSlots(out []byte, block []uint32) (rest []byte) {
	for ; len(block) >= 4 && len(out) >= 8; block, out = block[4:], out[8:] {
		binary.LittleEndian.PutUint64(out, uint64(block[0]&0xffff|block[1]<<16)|uint64(block[2]&0xffff|block[3]<<16)<<32)
	}
	for i, p := range block {
		binary.LittleEndian.PutUint16(out[2*i:], uint16(p))
	}
	return out[2*len(block):]
}
