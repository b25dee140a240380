package segment

import (
	"encoding/binary"
	"math"
	"slices"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/simd"
)

// Seal builds a core from the rows of a memtable, and returns it with one
// reference. Every row keeps its slot, deleted rows included, so the memtable's
// deletion bitmap is valid for the core.
//
// Seal may overwrite f.Words. Afterwards, and meanwhile, only the keys, the labels
// and the lengths of the rows may be read from f.
func Seal(f *Forward, vocabulary *Vocabulary, alpha float64) *Core {
	if f.Vocabulary == vocabulary.IfWorthwhile(f.entries) {
		return invert(f, alpha)
	}
	// The terms have to be numbered anew, which Merge does.
	return Merge([]Segment{{Core: &Core{Forward: *f}}}, vocabulary, alpha, new(atomic.Bool))
}

// invert copies a forward index into a new core, and builds its posting lists.
// This is the paper's algorithm 1 for one window, or its algorithm 3 if alpha is
// below 1. It uses f.Words as scratch space.
func invert(f *Forward, alpha float64) *Core {
	in := inverter{forward: f, alpha: alpha, terms: uint32(f.Terms()), outliers: findOutliers(f)}
	in.measure()

	c := &Core{File: NewFileName()}
	c.Retain()
	c.Memory = mem.NewArena(f.footprint() + mem.SizeOf[List](len(in.lists)) + mem.Size(in.pruned) +
		mem.Size(in.outliers) + mem.SizeOf[uint16](len(f.Labels)) + mem.SizeOf[byte](in.postings*simd.PostingSize))
	a := &c.Memory
	lists, pruned := mem.Alloc[List](a, len(in.lists)), mem.Clone(a, in.pruned)
	c.Lists = [2][]List{lists[:in.terms], lists[in.terms:]}
	if pruned != nil {
		c.Pruned = [2][]float32{pruned[:in.terms], pruned[in.terms:]}
	}
	c.Forward, c.Outliers = f.cloneInto(a), mem.Clone(a, in.outliers)
	c.ByLabel = mem.Alloc[uint16](a, len(f.Labels))
	c.sortByLabel()
	c.Postings = mem.Alloc[byte](a, in.postings*simd.PostingSize)

	// The postings are first split into partitions, and each partition is then
	// sorted by itself. Neither step writes to more places at once than the
	// CPU's cache can hold.
	partitions := make([]uint32, (len(lists)+partitionLists-1)/partitionLists)
	var next uint32
	for i, l := range in.lists {
		if i%partitionLists == 0 {
			partitions[i/partitionLists] = next
		}
		lists[i] = List{Start: next * simd.PostingSize, Len: l.len, Max: l.max, CutoffScale: cutoffScale(l.len, len(f.Rows))}
		next += l.len
	}
	c.ComputeTotals()
	in.forward = &c.Forward
	in.partition(f.Words, partitions)

	var scratch []uint32
	var start uint32
	for i, end := range partitions {
		scratch = mem.Resize(scratch, int(end-start))
		storePartition(f.Words[start:end], scratch, lists[i*partitionLists:min(len(lists), (i+1)*partitionLists)], c.Postings)
		start = end
	}
	return c
}

// cutoffScale returns the factor by which an approximate search multiplies its
// cutoff in a list of this length. The best rows of a search have its rare terms
// far more often than other rows do, so a short list is read further down.
func cutoffScale(postings uint32, rows int) float32 {
	const usualShare, fewestRows = 0.02, 4096
	share := float64(postings) / float64(max(rows, fewestRows))
	return float32(math.Sqrt(math.Sqrt(share / usualShare)))
}

// A partition holds the postings of partitionLists consecutive lists. While it is
// sorted, a posting is one word: (list%partitionLists)<<24 | (MaxValue-value)<<16 | slot.
const partitionLists = 256

// An inverter turns rows into postings, in two passes: measure, then partition.
type inverter struct {
	forward  *Forward
	alpha    float64
	terms    uint32
	outliers []uint16

	lists    []listStats // by sign*terms + term; the second half is dropped if no weight is negative
	pruned   []float32   // by sign*terms + term; becomes Core.Pruned
	postings int
	row      []Entry // a buffer
}

type listStats struct {
	len uint32
	max float32
}

// split divides a row into the entries that get postings and those that alpha prunes.
func (in *inverter) split(slot int) (kept, pruned []Entry) {
	if _, outlier := slices.BinarySearch(in.outliers, uint16(slot)); outlier {
		return nil, nil
	}
	in.row = in.forward.decode(slot, in.row)
	n := Heaviest(in.row, in.alpha)
	return in.row[:n], in.row[n:]
}

// measure finds the length and the greatest weight of each list.
func (in *inverter) measure() {
	in.lists = make([]listStats, 2*in.terms)
	if in.alpha < 1 {
		in.pruned = make([]float32, 2*in.terms)
	}
	for slot := range in.forward.Rows {
		kept, pruned := in.split(slot)
		measureRow(in.lists, in.terms, kept)
		for _, e := range pruned {
			at := Sign(e.Weight)*in.terms + e.Term
			in.pruned[at] = max(in.pruned[at], Magnitude(e.Weight))
		}
		in.postings += len(kept)
	}
	if !slices.ContainsFunc(in.lists[in.terms:], func(l listStats) bool { return l.len > 0 }) {
		in.lists = in.lists[:in.terms]
	}
}

//go:noinline
func measureRow(lists []listStats, terms uint32, entries []Entry) {
	for _, e := range entries {
		l := &lists[Sign(e.Weight)*terms+e.Term]
		l.len++
		if m := Magnitude(e.Weight); m > l.max {
			l.max = m
		}
	}
}

// partition writes each posting to its partition of the array postings. On entry,
// offsets holds where each partition starts, and on return where each ends.
func (in *inverter) partition(postings, offsets []uint32) {
	for slot := range in.forward.Rows {
		kept, _ := in.split(slot)
		in.partitionRow(postings, offsets, kept, uint32(slot))
	}
}

func (in *inverter) partitionRow(postings, offsets []uint32, entries []Entry, slot uint32) {
	for _, e := range entries {
		list := Sign(e.Weight)*in.terms + e.Term
		below := min(MaxValue-1, uint32(float64(Magnitude(e.Weight))*MaxValue/float64(in.lists[list].max))) // the value minus 1
		at := &offsets[list/partitionLists]
		postings[*at] = list<<24 | (MaxValue-1-below)<<16 | slot
		*at++
	}
}

// storePartition sorts the postings of a partition by list, then by falling value,
// then by slot, and writes each list to its place. The scratch array must be as
// long as postings.
func storePartition(postings, scratch []uint32, lists []List, to []byte) {
	var byValue, byList [256]uint32
	for _, p := range postings {
		byValue[uint8(p>>16)]++
	}
	var values, total uint32
	for i, n := range &byValue {
		byValue[i], values = values, values+n
	}
	for i, l := range lists {
		byList[i], total = total, total+l.Len
	}
	radixPass(scratch, postings, &byValue, 16)
	radixPass(postings, scratch, &byList, 24)
	for _, l := range lists {
		storeList(postings[:l.Len], to[l.Start:])
		postings = postings[l.Len:]
	}
}

// radixPass is one pass of a radix sort, on the byte at the given shift. For each
// value of that byte, next holds the position where its first word goes.
//
//go:noinline
func radixPass(to, from []uint32, next *[256]uint32, shift uint) {
	for _, p := range from {
		at := &next[uint8(p>>(shift&31))]
		to[*at] = p
		*at++
	}
}

// storeList writes sorted postings in the block layout that package simd describes.
func storeList(sorted []uint32, to []byte) {
	const blockSize = simd.Block * simd.PostingSize
	for ; len(sorted) >= simd.Block; sorted, to = sorted[simd.Block:], to[blockSize:] {
		block := (*[blockSize]byte)(to)
		for i, p := range (*[simd.Block]uint32)(sorted) {
			block[i] = MaxValue - uint8(p>>16)
			binary.LittleEndian.PutUint16(block[simd.Block+2*i:], uint16(p))
		}
	}
	for i, p := range sorted {
		to[i] = MaxValue - uint8(p>>16)
		binary.LittleEndian.PutUint16(to[len(sorted)+2*i:], uint16(p))
	}
}
