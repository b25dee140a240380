package segment

import (
	"math"
	"slices"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/simd"
)

// Seal builds a core from the rows of a memtable, and returns it with one
// reference. Every row keeps its slot, deleted rows included, so the memtable's
// deletion bitmap is valid for the core.
func Seal(f *Forward, vocabulary *Vocabulary, alpha float64) *Core {
	if f.Vocabulary == vocabulary.IfWorthwhile(f.entries) {
		return invert(f, alpha)
	}
	// The terms have to be numbered anew, which Merge does.
	return Merge([]Segment{{Core: &Core{Forward: *f}}}, vocabulary, alpha, new(atomic.Bool))
}

// SealRows builds a core with one reference from the dictionaries and the labels of f,
// which has no vectors yet. row returns the entries of each slot, whose weights SealRows rounds in place.
func SealRows(f *Forward, alpha float64, row func(slot int) []Entry) *Core {
	var c encoder
	f.Rows = make([]Extent, f.Keys.Len())
	for slot := range f.Rows {
		entries := row(slot)
		for i := range entries {
			entries[i].Weight = round(entries[i].Weight)
		}
		f.Rows[slot] = c.appendRow(f, entries)
	}
	return invert(f, alpha)
}

// invert copies a forward index into a new core, and builds its posting lists.
// This is the paper's algorithm 1 for one window, or its algorithm 3 if alpha is
// below 1.
func invert(f *Forward, alpha float64) *Core {
	in := inverter{forward: f, alpha: alpha, terms: uint32(f.Terms()), outliers: findOutliers(f)}
	in.measure()
	lists, heads, tails := in.layOut()
	c := NewCore(f, Shape{
		Labels: len(f.Labels), NegativeLists: len(lists) - int(in.terms), Pruned: len(in.pruned) / 2, Outliers: len(in.outliers),
		Parts: [Parts]int{heads, len(f.Vectors) + simd.Padding, tails},
	}, 0, nil, 0)
	c.File = NewFileName()
	copy(c.Rows, f.Rows)
	copy(c.Vectors, f.Vectors)
	copy(c.Labels, f.Labels)
	copy(c.Outliers, in.outliers)
	copy(c.Lists[1], lists[copy(c.Lists[0], lists):])
	copy(c.Pruned[1], in.pruned[copy(c.Pruned[0], in.pruned):])
	c.sortByLabel()
	c.ComputeTotals()
	in.storePostings(lists, &c.Postings)
	return c
}

// A partition holds the postings of partitionLists consecutive lists. While it is
// sorted, a posting is one word: (list%partitionLists)<<24 | (MaxValue-value)<<16 | slot.
const partitionLists = 256

// An inverter turns rows into postings, in two passes: measure, then storePostings.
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
	// max is the bits of the greatest magnitude. They have the order of the magnitudes, and compare faster.
	max uint32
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
		l.max = max(l.max, math.Float32bits(Magnitude(e.Weight)))
	}
}

// layOut returns the lists, in the order of in.lists, and the sizes of all their heads and of all their tails.
func (in *inverter) layOut() (lists []List, heads, tails int) {
	lists = make([]List, len(in.lists))
	for i, stats := range in.lists {
		l := newList(stats.len, math.Float32frombits(stats.max))
		l.Head, l.Tail = uint32(heads), uint32(tails)
		head, tail := l.Split()
		lists[i], heads, tails = l, heads+int(simd.HeadSize(head)), tails+int(simd.TailSize(tail))
	}
	return lists, heads, tails
}

// storePostings fills the lists. It first splits the postings into partitions, and then
// sorts each partition by itself. Neither step writes to more places at once than the CPU's cache can hold.
func (in *inverter) storePostings(lists []List, to *simd.Postings) {
	arena := mem.NewArena(mem.SizeOf[uint32](in.postings))
	defer arena.Free()
	postings := mem.Alloc[uint32](&arena, in.postings)
	// offsets starts with where each partition starts, and ends with where each ends.
	offsets, scales := make([]uint32, (len(lists)+partitionLists-1)/partitionLists), make([]float64, len(lists))
	var next uint32
	for i := range lists {
		if i%partitionLists == 0 {
			offsets[i/partitionLists] = next
		}
		next, scales[i] = next+lists[i].Len(), MaxValue/float64(lists[i].Max())
	}
	for slot := range in.forward.Rows {
		kept, _ := in.split(slot)
		partitionRow(postings, offsets, scales, in.terms, kept, uint32(slot))
	}

	var scratch []uint32
	var start uint32
	for i, end := range offsets {
		scratch = mem.Resize(scratch, int(end-start))
		storePartition(postings[start:end], scratch, lists[i*partitionLists:min(len(lists), (i+1)*partitionLists)], to)
		start = end
	}
}

//go:noinline
func partitionRow(postings, offsets []uint32, scales []float64, terms uint32, entries []Entry, slot uint32) {
	for _, e := range entries {
		list := Sign(e.Weight)*terms + e.Term
		below := min(MaxValue-1, uint32(float64(Magnitude(e.Weight))*scales[list])) // the value minus 1
		at := &offsets[list/partitionLists]
		postings[*at] = list<<24 | (MaxValue-1-below)<<16 | slot
		*at++
	}
}

// storePartition sorts the postings of a partition by list, then by falling value,
// then by slot, and writes each list to its place. The scratch array must be as
// long as postings.
func storePartition(postings, scratch []uint32, lists []List, to *simd.Postings) {
	var byValue, byList [256]uint32
	for _, p := range postings {
		byValue[uint8(p>>16)]++
	}
	var values, total uint32
	for i, n := range &byValue {
		byValue[i], values = values, values+n
	}
	for i := range lists {
		byList[i], total = total, total+lists[i].Len()
	}
	radixPass(scratch, postings, &byValue, 16)
	radixPass(postings, scratch, &byList, 24)
	for i := range lists {
		n := lists[i].Len()
		storeList(&lists[i], postings[:n], to)
		postings = postings[n:]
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
