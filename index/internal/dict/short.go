package dict

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"

	"github.com/pgsindi/pgsindi/index/internal/mem"
)

// MaxShort is the most bytes in a short text. Most tokens are short.
const MaxShort = 7

var shortSeed = rand.Uint64()

// ShortTexts finds the short texts of a dictionary faster than the dictionary does. A
// bucket holds a text itself, so a lookup needs one memory access and no call of a hash function.
type ShortTexts struct{ buckets []shortBucket }

type shortBucket struct {
	text   uint64 // as pack returns it, or 0 if the bucket is empty
	number uint32
}

// NewShortTexts returns a table of the short texts that a dictionary has now.
func NewShortTexts(d *Dictionary) (t ShortTexts) {
	var all []shortBucket
	for number := range uint32(d.Len()) {
		if text, ok := d.Name(number).Text(); ok && len(text) <= MaxShort {
			all = append(all, shortBucket{pack(text), number})
		}
	}
	t.buckets = make([]shortBucket, 1<<bits.Len(uint(2*len(all))))
	for _, b := range all {
		*t.probe(b.text) = b
	}
	return t
}

// pack returns a word, never 0, that only this short text has.
func pack(text string) uint64 {
	n := len(text)
	word := uint64(n+1) << 56
	switch {
	case n >= 4:
		// The two loads overlap, and between them cover the text.
		first, last := binary.LittleEndian.Uint32([]byte(text[:4])), binary.LittleEndian.Uint32([]byte(text[n-4:]))
		return word | uint64(first) | uint64(last)<<(8*(n-4))
	case n > 0:
		return word | uint64(text[0]) | uint64(text[n/2])<<8 | uint64(text[n-1])<<16
	}
	return word
}

// probe returns the bucket that holds a packed text, or else the empty bucket where it belongs.
func (t *ShortTexts) probe(text uint64) *shortBucket {
	high, low := bits.Mul64(text^shortSeed, 0x9e3779b97f4a7c15)
	for at := high ^ low; ; at++ {
		if b := &t.buckets[at&uint64(len(t.buckets)-1)]; b.text == text || b.text == 0 {
			return b
		}
	}
}

// Find returns the number of a text of at most MaxShort bytes.
func (t *ShortTexts) Find(text string) (number uint32, ok bool) {
	b := t.probe(pack(text))
	return b.number, b.text != 0
}

// Footprint returns the bytes that the table takes.
func (t *ShortTexts) Footprint() int { return mem.Size(t.buckets) }
