package index

import (
	"fmt"
	"slices"
	"sort"
)

// Labels returns the labels of a row, with the changes not yet committed, or
// nil if there is no such row.
func (x *Index) Labels(key []byte) []uint32 {
	x.mu.Lock()
	defer x.mu.Unlock()
	t, _, slot := x.find(keyName(key))
	if t == nil {
		return nil
	}
	return append([]uint32{}, t.labelsOf(slot)...)
}

// Relabel gives a row other labels, if there is such a row.
func (x *Index) Relabel(key []byte, labels ...uint32) error {
	if err := x.checkLabels(labels); err != nil {
		return err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if t, _, slot := x.find(keyName(key)); t == nil || slices.Equal(t.labelsOf(slot), labels) {
		return nil
	}
	x.collect(0) // sealing uses up a tail's vectors
	t, _, slot := x.find(keyName(key))
	x.tail.borrow(t, slot)
	x.insert(keyName(key), labels)
	return nil
}

func (x *Index) checkLabels(labels []uint32) error {
	if len(labels) != x.options.Labels {
		return fmt.Errorf("a row has %d labels, but the index takes %d", len(labels), x.options.Labels)
	}
	return nil
}

func (t *table) labelsOf(slot int) []uint32 {
	width := len(t.labels) / len(t.rows)
	return t.labels[slot*width:][:width]
}

// sortByLabel fills s.byLabel.
func (s *segment) sortByLabel() {
	if len(s.labels) == 0 {
		return
	}
	pairs := make([]uint64, len(s.rows))
	for label := range s.labelsOf(0) {
		for slot := range pairs {
			pairs[slot] = uint64(s.labelsOf(slot)[label])<<16 | uint64(slot)
		}
		slices.Sort(pairs)
		for i, pair := range pairs {
			s.byLabel[label*len(s.rows)+i] = uint16(pair)
		}
	}
}

// having returns the slots, deleted ones too, where a label has a value.
func (s *segment) having(label int, value uint32) []uint16 {
	slots, width := s.byLabel[label*len(s.rows):][:len(s.rows)], len(s.labels)/len(s.rows)
	at := func(i int) uint32 { return s.labels[int(slots[i])*width+label] }
	slots = slots[sort.Search(len(slots), func(i int) bool { return at(i) >= value }):]
	if len(slots) == 0 || at(0) != value {
		return nil
	}
	return slots[:sort.Search(len(slots), func(i int) bool { return at(i) > value })]
}
