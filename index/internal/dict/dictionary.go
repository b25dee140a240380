package dict

import (
	"math/bits"

	"github.com/pgsindi/pgsindi/index/internal/mem"
)

// A Dictionary numbers names from zero, in the order in which they are added. It
// is a hash table with linear probing. Its texts must take less than 2 GiB in all. The zero value is empty.
type Dictionary struct {
	// A bucket is 0 if it is empty, and otherwise holds code | (number+1). The
	// number of buckets is a power of two, and at most half of them are in use.
	buckets []uint64
	hashes  []uint32 // the upper half of each name's code, by number
	ends    []uint32 // where each name ends in text, by number, plus its code's isText flag
	text    []byte
}

// numberMask selects the bits of a bucket that hold number+1.
const numberMask = isText - 1

// Len returns how many numbers have been given out.
func (d *Dictionary) Len() int { return len(d.hashes) }

// Name returns the name with the given number. It shares the dictionary's memory.
func (d *Dictionary) Name(number uint32) Name {
	return Name{code: d.Hash(number), text: mem.String(d.Bytes(number))}
}

// Hash returns the hash of the name with the given number.
func (d *Dictionary) Hash(number uint32) uint64 {
	return uint64(d.hashes[number])<<32 | uint64(d.ends[number]&isText)
}

// Bytes returns the text of the name with the given number. It shares the dictionary's memory.
func (d *Dictionary) Bytes(number uint32) []byte {
	var start uint32
	if number > 0 {
		start = d.ends[number-1] &^ isText
	}
	return d.text[start : d.ends[number]&^isText]
}

// AllText returns the texts of all names, joined in the order of their numbers.
func (d *Dictionary) AllText() []byte { return d.text }

func (d *Dictionary) firstBucket(code uint64) int {
	at, _ := bits.Mul64(code, uint64(len(d.buckets)))
	return int(at)
}

// probe returns the bucket that holds n, or else the empty bucket where n belongs.
func (d *Dictionary) probe(n Name) *uint64 {
	for at := d.firstBucket(n.code); ; at = (at + 1) & (len(d.buckets) - 1) {
		bucket := &d.buckets[at]
		if *bucket == 0 || *bucket&^numberMask == n.code &&
			(n.code&isText == 0 || mem.String(d.Bytes(uint32(*bucket&numberMask)-1)) == n.text) {
			return bucket
		}
	}
}

// Find returns the number of n.
func (d *Dictionary) Find(n Name) (number uint32, ok bool) {
	if len(d.buckets) == 0 {
		return 0, false
	}
	bucket := *d.probe(n)
	return uint32(bucket&numberMask) - 1, bucket != 0
}

// Intern returns the number of n, and first adds n if it is missing.
func (d *Dictionary) Intern(n Name) uint32 {
	if number, ok := d.Find(n); ok {
		return number
	}
	return d.Add(n)
}

// Add copies n and gives it the next number. If n already has a number, Find
// returns the new one from now on.
func (d *Dictionary) Add(n Name) uint32 {
	if 2*d.Len() >= len(d.buckets) {
		d.grow()
	}
	number := uint32(d.Len())
	*d.probe(n) = n.code | uint64(number+1)
	d.hashes = append(d.hashes, uint32(n.code>>32))
	d.text = append(d.text, n.text...)
	d.ends = append(d.ends, uint32(len(d.text))|uint32(n.code&isText))
	return number
}

func (d *Dictionary) grow() {
	old := d.buckets
	size := max(4, 2*len(old))
	d.buckets = make([]uint64, size)
	for _, bucket := range old {
		if bucket == 0 {
			continue
		}
		at := d.firstBucket(bucket &^ numberMask)
		for d.buckets[at] != 0 {
			at = (at + 1) & (size - 1)
		}
		d.buckets[at] = bucket
	}
}

// Reset empties the dictionary, and keeps its arrays for reuse.
func (d *Dictionary) Reset() {
	// Keeping every bucket of a large dictionary would make each later Reset
	// slow, and each later clone large.
	const keptBuckets = 512
	buckets := d.buckets[:min(len(d.buckets), keptBuckets)]
	clear(buckets)
	*d = Dictionary{buckets: buckets, hashes: d.hashes[:0], ends: d.ends[:0], text: d.text[:0]}
}

// Footprint returns the bytes that CloneInto takes from an arena.
func (d *Dictionary) Footprint() int {
	return mem.Size(d.buckets) + mem.Size(d.hashes) + mem.Size(d.ends) + mem.Size(d.text)
}

// CloneInto returns a copy of the dictionary whose arrays lie in the arena.
func (d *Dictionary) CloneInto(a *mem.Arena) Dictionary {
	return Dictionary{mem.Clone(a, d.buckets), mem.Clone(a, d.hashes), mem.Clone(a, d.ends), mem.Clone(a, d.text)}
}
