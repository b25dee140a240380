package segment

import "github.com/pgsindi/pgsindi/index/internal/mem"

// Parts is the number of a core's arrays that can be read in place from its file. They
// are nearly all of its bytes. The other arrays are always in memory.
const Parts = 3

// Parts returns the arrays that can be read from the file, starting with the one that
// searches need most. The last OnDisk of them are.
func (c *Core) Parts() [Parts]*[]byte {
	return [Parts]*[]byte{&c.Postings.Heads, &c.Vectors, &c.Postings.Tails}
}

// Arrays returns the memory of the arrays that are neither parts nor dictionaries.
func (c *Core) Arrays() [][]byte {
	return [][]byte{
		mem.Bytes(c.Rows), mem.Bytes(c.Labels), mem.Bytes(c.ByLabel), mem.Bytes(c.Outliers),
		mem.Bytes(c.Lists[0]), mem.Bytes(c.Lists[1]), mem.Bytes(c.Pruned[0]), mem.Bytes(c.Pruned[1]),
	}
}

// A Shape has the lengths of a core's arrays that do not follow from its dictionaries.
type Shape struct {
	Labels, NegativeLists, Pruned, Outliers int
	Parts                                   [Parts]int
}

// Shape returns the lengths of the core's arrays.
func (c *Core) Shape() Shape {
	s := Shape{Labels: len(c.Labels), NegativeLists: len(c.Lists[1]), Pruned: len(c.Pruned[0]), Outliers: len(c.Outliers)}
	for i, part := range c.Parts() {
		s.Parts[i] = len(*part)
	}
	return s
}

// ArraysSize returns the bytes that the Arrays of a core with the dictionaries of f take in an arena.
func (s Shape) ArraysSize(f *Forward) int {
	return mem.SizeOf[Extent](f.Keys.Len()) + mem.SizeOf[uint32](s.Labels) + mem.SizeOf[uint16](s.Labels) + mem.SizeOf[uint16](s.Outliers) +
		mem.SizeOf[List](f.Terms()) + mem.SizeOf[List](s.NegativeLists) + 2*mem.SizeOf[float32](s.Pruned)
}

// NewCore returns a core with one reference. It has the vocabulary of f, copies of its
// dictionaries, and zeroed arrays of a shape. The caller must fill those, and then call ComputeTotals.
//
// The last onDisk parts get no memory. They lie in file, and the last part ends at the offset end.
// The core closes the file when it is freed. The file must be nil if onDisk is 0.
func NewCore(f *Forward, s Shape, onDisk int, file *mem.File, end int) *Core {
	size := f.Keys.Footprint() + f.LocalTerms.Footprint() + s.ArraysSize(f)
	for _, n := range s.Parts[:Parts-onDisk] {
		size += mem.SizeOf[byte](n)
	}
	c := &Core{Memory: mem.NewArena(size), Mapped: file, OnDisk: onDisk}
	c.Retain()
	a := &c.Memory
	c.Vocabulary, c.Keys, c.LocalTerms = f.Vocabulary, f.Keys.CloneInto(a), f.LocalTerms.CloneInto(a)
	c.Rows, c.Outliers = mem.Alloc[Extent](a, c.Keys.Len()), mem.Alloc[uint16](a, s.Outliers)
	c.Labels, c.ByLabel = mem.Alloc[uint32](a, s.Labels), mem.Alloc[uint16](a, s.Labels)
	c.Lists = [2][]List{mem.Alloc[List](a, c.Terms()), mem.Alloc[List](a, s.NegativeLists)}
	c.Pruned = [2][]float32{mem.Alloc[float32](a, s.Pruned), mem.Alloc[float32](a, s.Pruned)}
	parts := c.Parts()
	for i := range Parts - onDisk {
		*parts[i] = mem.Alloc[byte](a, s.Parts[i])
	}
	for i := Parts - 1; i >= Parts-onDisk; i-- {
		*parts[i], end = file.Bytes()[end-s.Parts[i]:end:end], end-s.Parts[i]
	}
	return c
}

// CopyFrom fills a new core from another of the same shape, and gives it the same file name.
func (c *Core) CopyFrom(from *Core) {
	c.File = from.File
	arrays, parts := from.Arrays(), from.Parts()
	for i, array := range c.Arrays() {
		copy(array, arrays[i])
	}
	for i, part := range c.Parts() {
		if i < Parts-c.OnDisk {
			copy(*part, *parts[i])
		}
	}
	c.ComputeTotals()
}

// DiskBytes returns the size of the parts that are read from the file.
func (c *Core) DiskBytes() (bytes int) {
	parts := c.Parts()
	for _, part := range parts[Parts-c.OnDisk:] {
		bytes += len(*part)
	}
	return bytes
}

// Guard calls read, which may touch the core's parts. If the core's file has been damaged,
// the error wraps mem.ErrDamaged, and whatever read has produced must be discarded.
func (c *Core) Guard(read func()) error {
	if c.Mapped == nil {
		read()
		return nil
	}
	return mem.Guard([]*mem.File{c.Mapped}, read)
}
