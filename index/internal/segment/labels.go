package segment

import (
	"slices"
	"sort"
)

// LabelsOf returns the labels of a row. They share the memory of f.
func (f *Forward) LabelsOf(slot int) []uint32 {
	width := len(f.Labels) / len(f.Rows)
	return f.Labels[slot*width:][:width]
}

// sortByLabel fills c.ByLabel.
func (c *Core) sortByLabel() {
	if len(c.Labels) == 0 {
		return
	}
	pairs := make([]uint64, len(c.Rows))
	for label := range c.LabelsOf(0) {
		for slot := range pairs {
			pairs[slot] = uint64(c.LabelsOf(slot)[label])<<16 | uint64(slot)
		}
		slices.Sort(pairs)
		for i, pair := range pairs {
			c.ByLabel[label*len(c.Rows)+i] = uint16(pair)
		}
	}
}

// SlotsWith returns the slots of the rows in which a label has the given value, deleted rows included.
func (c *Core) SlotsWith(label int, value uint32) []uint16 {
	slots, width := c.ByLabel[label*len(c.Rows):][:len(c.Rows)], len(c.Labels)/len(c.Rows)
	at := func(i int) uint32 { return c.Labels[int(slots[i])*width+label] }
	slots = slots[sort.Search(len(slots), func(i int) bool { return at(i) >= value }):]
	if len(slots) == 0 || at(0) != value {
		return nil
	}
	return slots[:sort.Search(len(slots), func(i int) bool { return at(i) > value })]
}
