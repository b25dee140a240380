package segment

import (
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index/internal/mem"
)

// Merge builds one core from the live rows of inputs, in their order, and returns
// it with one reference. It gives up and returns nil once stop is set.
func Merge(inputs []Segment, vocabulary *Vocabulary, alpha float64, stop *atomic.Bool) *Core {
	entries, rows := 0, 0
	for _, in := range inputs {
		entries += in.entries - in.Deleted.size + rowOverhead*in.Deleted.count
		rows += in.LiveRows()
	}
	scratch := mem.NewArena(mem.SizeOf[byte](wideSize*entries + rows)) // enough even if every entry is wide
	defer scratch.Free()
	f := Forward{Vocabulary: vocabulary.IfWorthwhile(entries), Vectors: scratch.Block()[:0]}

	var row []Entry
	var c encoder
	var renumbered []uint32 // for each term of the input, its number in f plus 1, or 0 if it has none yet
	for _, in := range inputs {
		renumbered = mem.Resize(renumbered, in.Terms())
		clear(renumbered)
		for slot := range in.Rows {
			if stop.Load() {
				return nil
			}
			if in.Deleted.Has(slot) {
				continue
			}
			if row = in.decode(slot, row); f.addEncoded(&in.Forward, slot, row) {
				continue
			}
			for i, e := range row {
				if renumbered[e.Term] == 0 {
					renumbered[e.Term] = 1 + f.internTerm(in.termName(e.Term))
				}
				row[i].Term = renumbered[e.Term] - 1
			}
			f.add(in.Keys.Name(uint32(slot)), row, in.LabelsOf(slot), &c)
		}
	}
	return invert(&f, alpha)
}
