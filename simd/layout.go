package simd

// The assembly hard-codes the layouts in this file. Change simd/gen along with them.

// Window is the most rows that one accumulator serves. A row's position in its
// window is called its slot.
const Window = 1 << 16

// An Accumulator holds a partial score for each slot.
//
// A caller that wants the slots whose sum reaches some floor starts each sum at 256
// minus that floor. Those sums then overflow, so the additions themselves find the
// slots, and nothing has to look at the other sums.
type Accumulator struct {
	Sums [Window]uint8
	// Carries counts the overflows of each sum, up to 255.
	Carries [Window]uint8
	// Reached lists the slots whose count of carries rose from zero. Its last element is scratch space.
	Reached [Window + 1]uint16
}

// Postings holds the posting lists of one window. A posting is a value from 1 to
// 255 and a two-byte slot, which is little-endian. A list has each slot at most once. It is
// sorted by falling value, and is split into a head and a tail. Both are stored in blocks, of which only the
// list's last may be short.
//
// A block of a head has the value of each posting, followed by their slots. A block
// of a tail has only the value of its first posting, which stands for all of them,
// followed by their slots.
type Postings struct{ Heads, Tails []byte }

// Block is the number of postings in a full block.
const Block = 16

const headBlockSize, tailBlockSize = 3 * Block, 1 + 2*Block

// HeadSize returns the bytes that a head of n postings takes.
func HeadSize(n uint32) uint32 { return 3 * n }

// TailSize returns the bytes that a tail of n postings takes.
func TailSize(n uint32) uint32 { return 2*n + (n+Block-1)/Block }

// A Run says how far to read one posting list, and how to scale it.
type Run struct {
	Head, Tail uint32 // the list's offsets in Postings.Heads and Postings.Tails
	// NextHead and NextTail are the offsets of the list that is likely to be read
	// next time. They are only hints, and may have any value.
	NextHead, NextTail uint32
	// HeadLen is at least 1, and a multiple of Block unless TailLen is 0.
	HeadLen, TailLen uint32
	Read             uint32 // set to the number of postings that were read
	Scale            uint16
	// Least ends the run. In the head, reading stops after a block whose last value is
	// below Least. In the tail, it stops before a block whose value is.
	Least uint8
}

// A Row is the packed entries of a sparse vector, in the order of their terms. It
// has Len little-endian 16-bit words, followed by Len bytes.
//
// An entry's term is given as its distance from the term before it, or from zero.
// The byte has the low eight bits of that gap, and the word's lowest two bits have
// the rest. The kernels do not interpret the other bits of the word. An entry whose
// word is zero is a filler, which bridges a longer gap: its own is 256 times its byte.
// Terms are counted modulo 65,536.
type Row struct {
	Data *byte
	Len  int
	// Next is memory that Match prefetches while it reads the row. Its length may be zero.
	Next Span
}

const (
	// MaxGap is the greatest distance between two terms of a Row that needs no filler.
	MaxGap = 1<<10 - 1
	// GapMask selects the bits of a word that belong to the gap.
	GapMask = MaxGap >> 8
	// Padding is how many bytes after a Row must be readable, and how many spare elements Matches needs.
	Padding = 64
)

// Gap returns the gap of an entry of a Row.
func Gap(word uint16, low uint8) uint32 {
	// The shift is 8 for a filler and otherwise 0. A branch would be mispredicted at each filler.
	return (uint32(word&GapMask)<<8 | uint32(low)) << ((uint32(word) - 1) >> 28 & 8)
}

// Matches receives entries of rows: for each its term, and its word.
type Matches struct{ Terms, Words []uint16 }

// A Filter is a set of terms that may have false positives, like a Bloom filter.
// It holds the set once for each level, in the form that the level looks up fastest.
// The zero value is empty.
type Filter struct {
	words [2][64]uint16 // two sets of 1,024 bits
	bytes [2][32]uint8  // two sets of 256 bits
	flags [4096]uint8
}

// filterHash is the multiplier that gives the key of a term in the second set of a Filter.
const filterHash = 0x9e37

// Add adds a term.
func (f *Filter) Add(term uint16) {
	hash := term * filterHash
	f.words[0][term&63] |= 1 << (term >> 6 & 15)
	f.words[1][hash>>10] |= 1 << (hash >> 6 & 15)
	f.bytes[0][term>>3&16|term&15] |= 1 << (term >> 4 & 7)
	f.bytes[1][hash>>11&16|hash>>8&15] |= 1 << (hash >> 12 & 7)
	f.flags[term&4095] = 1
}

// MayHave returns false only if the term was never added.
func (f *Filter) MayHave(term uint16) bool { return f.flags[term&4095] != 0 }

// A Span is a range of memory.
type Span struct {
	Data *byte
	Len  int
}
