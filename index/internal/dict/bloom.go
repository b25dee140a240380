package dict

import (
	"math/bits"

	"github.com/pgsindi/pgsindi/index/internal/mem"
)

// A Bloom counts as full at namesPerWord names for each of its words.
const namesPerWord = 4

// A Bloom is a Bloom filter of the hashes of names. Each hash sets four bits in
// one word, so a lookup costs one memory access. The zero value has no room: it
// contains nothing, and is full.
type Bloom struct {
	words []uint64
	added int
}

// NewBloom returns an empty filter with room for at least n names.
func NewBloom(n int) Bloom { return Bloom{words: make([]uint64, 16+n/namesPerWord)} }

func (f *Bloom) locate(hash uint64) (word *uint64, mask uint64) {
	at, _ := bits.Mul64(hash, uint64(len(f.words)))
	h := (hash >> 32) * 0x9e3779b97f4a7c15
	return &f.words[at], 1<<(h>>58) | 1<<(h>>52&63) | 1<<(h>>46&63) | 1<<(h>>40&63)
}

// MayContain returns false only if the hash was never added.
func (f *Bloom) MayContain(hash uint64) bool {
	if len(f.words) == 0 {
		return false
	}
	word, mask := f.locate(hash)
	return *word&mask == mask
}

// Add adds a hash to a filter that NewBloom made.
func (f *Bloom) Add(hash uint64) {
	if word, mask := f.locate(hash); *word&mask != mask {
		*word |= mask
		f.added++
	}
}

// Full reports whether more names would cause too many false positives.
func (f *Bloom) Full() bool { return f.added >= namesPerWord*len(f.words) }

// Footprint returns the bytes that the filter takes.
func (f *Bloom) Footprint() int { return mem.Size(f.words) }
