package segment

import (
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index/internal/mem"
)

// Merge builds one core from the live rows of inputs, in their order, and returns
// it with one reference. It gives up and returns nil once stop is set.
func Merge(inputs []Segment, vocabulary *Vocabulary, alpha float64, stop *atomic.Bool) *Core {
	entries := 0
	for _, in := range inputs {
		entries += in.entries - in.Deleted.size + rowOverhead*in.Deleted.count
	}
	scratch := mem.NewArena(mem.SizeOf[uint32](2 * entries)) // enough even if every row is wide
	defer scratch.Free()
	f := Forward{Vocabulary: vocabulary.IfWorthwhile(entries), Words: mem.Alloc[uint32](&scratch, 2*entries)[:0]}

	var row []Entry
	var renumbered []uint32 // for each term of the input, its number in f plus 1, or 0 if it has none yet
	for _, in := range inputs {
		renumbered = mem.Resize(renumbered, in.Terms())
		clear(renumbered)
		for slot := range in.Rows {
			if stop.Load() {
				return nil
			}
			if in.Deleted.Has(slot) || f.addEncoded(&in.Forward, slot) {
				continue
			}
			row = in.decode(slot, row)
			for i, e := range row {
				if renumbered[e.Term] == 0 {
					renumbered[e.Term] = 1 + f.internTerm(in.termName(e.Term))
				}
				row[i].Term = renumbered[e.Term] - 1
			}
			f.add(in.Keys.Name(uint32(slot)), row, in.LabelsOf(slot))
		}
	}
	return invert(&f, alpha)
}
