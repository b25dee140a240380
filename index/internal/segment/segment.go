// Package segment holds the rows of the index in memory. New rows collect in a
// Memtable. Sealing turns a memtable into an immutable Segment, which has both a
// forward index, from row to terms, and posting lists, from term to rows. Merge
// combines segments, and a Snapshot lists those of one commit.
//
// The package knows nothing of queries, file formats or transactions, and takes no
// locks: its caller decides when to seal and merge, and orders the writes.
//
// Invariants:
//   - A segment has at most simd.Window rows, so a row's slot fits in 16 bits.
//   - A sealed Core never changes. Deleting a row only sets a bit in a Bitmap,
//     and does not affect the copies that Share returned earlier.
//   - A Core's memory is freed when its last reference is released.
//   - The parts of a Core that are on disk are touched only under a guard; see mem.Guard.
//   - Weights are rounded once, as they enter a memtable. Rounding them again
//     changes nothing, so merges add no error.
package segment

import (
	"crypto/rand"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index/internal/dict"
	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/simd"
)

// MaxSize limits a segment's Forward.Size, which bounds the time and the memory
// of a merge. A segment of long rows reaches it before its window is full.
const MaxSize = 1 << 24

// A Segment is a Core together with the rows deleted from it as of some moment.
// The writer and each snapshot have a Segment of their own for the same Core.
type Segment struct {
	*Core
	Deleted Bitmap
}

// A Core is the immutable part of a segment: one window of rows, and their postings.
type Core struct {
	Forward
	// Lists has a posting list for each sign and term, indexed by Sign(weight) and
	// then by the term's number. Lists[1] is empty if no weight is negative.
	Lists [2][]List
	// Pruned is indexed like Lists. It has the greatest magnitude among the weights
	// that got no posting because of alpha, and is empty if alpha is 1.
	Pruned   [2][]float32
	Postings simd.Postings
	ByLabel  []uint16 // for each label in turn, all slots, sorted by that label's value
	Outliers []uint16 // the slots of the outlier rows, which have no postings; see findOutliers

	File   string    // the name under which the core is saved
	Memory mem.Arena // holds the core's arrays, except for the parts that are on disk
	OnDisk int       // how many of the Parts are read from Mapped
	Mapped *mem.File // nil if OnDisk is 0

	localPostings int // how many postings belong to terms outside the vocabulary
	refs          atomic.Int32
}

// FileNameLength is the length of a name that NewFileName returns. It is part of the file format.
const FileNameLength = 26

// NewFileName returns a random name, made of capital letters and digits.
func NewFileName() string { return rand.Text()[:FileNameLength] }

// ComputeTotals derives the core's counts from its arrays, once those are filled. It
// also tells the vocabulary of the core's greatest weights.
func (c *Core) ComputeTotals() {
	c.entries, c.Longest, c.localPostings = 0, 0, 0
	for _, row := range c.Rows {
		c.entries, c.Longest = c.entries+row.Len(), max(c.Longest, row.Len())
	}
	shared := c.Vocabulary.Len()
	for sign, lists := range c.Lists {
		for term := range lists {
			if term < shared {
				c.Vocabulary.raiseMaxWeight(term, lists[term].Max())
			} else {
				c.localPostings += int(lists[term].Len())
			}
		}
		for term, weight := range c.Pruned[sign][:min(shared, len(c.Pruned[sign]))] {
			c.Vocabulary.raiseMaxWeight(term, weight)
		}
	}
}

// Sealed reports whether the core has postings. If not, it is a memtable.
func (c *Core) Sealed() bool { return c.File != "" }

// Bytes returns the memory that the core takes, without its vocabulary and its parts on disk.
func (c *Core) Bytes() int {
	if !c.Sealed() {
		return c.footprint()
	}
	return len(c.Memory.Block())
}

// Retain adds a reference.
func (c *Core) Retain() { c.refs.Add(1) }

// Release drops a reference, and frees the core's memory if that was the last.
func (c *Core) Release() {
	if c.refs.Add(-1) == 0 {
		c.Memory.Free()
		c.Mapped.Close()
	}
}

// Share returns a copy that later deletions do not affect. The caller must release it.
func (s *Segment) Share() Segment {
	s.Retain()
	return Segment{s.Core, s.Deleted.share()}
}

// Find returns the slot of the row with this key, unless the row is deleted.
func (s *Segment) Find(key dict.Name) (slot int, ok bool) {
	number, ok := s.Keys.Find(key)
	return int(number), ok && !s.Deleted.Has(int(number))
}

// AddLiveKeys adds the key of each live row to a Bloom filter.
func (s *Segment) AddLiveKeys(keys *dict.Bloom) {
	for slot := range s.Rows {
		if !s.Deleted.Has(slot) {
			keys.Add(s.Keys.Hash(uint32(slot)))
		}
	}
}

// Delete marks a live row as deleted.
func (s *Segment) Delete(slot int) { s.Deleted.Add(&s.Forward, slot) }

// LiveRows returns the number of rows that are not deleted.
func (s *Segment) LiveRows() int { return len(s.Rows) - s.Deleted.count }

// LiveSize returns the segment's Size without its deleted rows.
func (s *Segment) LiveSize() int { return s.Size() - s.Deleted.size }

// DeletedShare returns the share of the segment that is deleted, weighted by the rows' lengths.
func (s *Segment) DeletedShare() float64 {
	if s.Deleted.count == 0 {
		return 0
	}
	return float64(s.Deleted.size) / float64(s.Size()-s.textSize())
}
