package segment

// A Bitmap is a set of rows of one segment: the deleted rows, or those that a
// search is confined to. It is copied on write, so that sharing it is cheap.
// The zero value is empty.
type Bitmap struct {
	words []uint64
	count int
	size  int  // the size of the rows in the set, in the unit of Forward.Size
	owned bool // no other Bitmap shares words, so Add may write to them
}

// Len returns the number of rows in the set.
func (b *Bitmap) Len() int { return b.count }

// Words returns the bits of the set, one for each slot. Trailing zero words may be missing.
func (b *Bitmap) Words() []uint64 { return b.words }

// Has reports whether a row is in the set.
func (b *Bitmap) Has(slot int) bool {
	return slot>>6 < len(b.words) && b.words[slot>>6]>>(slot&63)&1 != 0
}

// Add adds a row of f that is not in the set yet.
func (b *Bitmap) Add(f *Forward, slot int) {
	if !b.owned || slot>>6 >= len(b.words) {
		words := make([]uint64, (len(f.Rows)+63)/64)
		copy(words, b.words)
		b.words, b.owned = words, true
	}
	b.words[slot>>6] |= 1 << (slot & 63)
	b.count++
	b.size += f.Rows[slot].Len() + rowOverhead
}

// share returns a copy that later additions do not affect.
func (b *Bitmap) share() Bitmap {
	b.owned = false
	return *b
}
