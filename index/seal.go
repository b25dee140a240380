package index

import (
	"math"
	"slices"
)

// seal copies a table into a new segment with one reference, and inverts it.
// This is the paper's algorithm 1 for one window, and algorithm 3 if alpha is
// below 1.
func seal(t *table, alpha float64) *segment {
	in := inverter{table: t, alpha: alpha, lists: make([]list, 2*t.terms.len()+1)}
	if alpha < 1 {
		in.pruned = make([]float32, 2*t.terms.len())
	}
	postings := in.measure()

	s := &segment{memory: newArena(t.footprint() + footprint(in.lists) + footprint(in.pruned) +
		footprintOf[uint16](postings) + footprintOf[uint8](postings))}
	s.retain()
	s.table = t.cloneInto(&s.memory)
	s.lists, s.pruned = clone(&s.memory, in.lists), clone(&s.memory, in.pruned)
	s.slots, s.values = carve[uint16](&s.memory, postings), carve[uint8](&s.memory, postings)

	spare := newArena(footprintOf[uint32](postings))
	defer spare.free()
	unsorted := carve[uint32](&spare, postings)
	in.scatter(unsorted)
	for i, l := range s.lists[1:] {
		if start, end := s.lists[i].start, l.start; start < end {
			sortPostings(unsorted[start:end], s.slots[start:end], s.values[start:end])
		}
	}
	return s
}

// An inverter turns the rows of a table into postings, in two passes.
type inverter struct {
	table  *table
	alpha  float64
	lists  []list
	pruned []float32
	row    []entry
}

func (e entry) list() uint32 { return 2*e.term + math.Float32bits(e.weight)>>31 }

// split parts a row into the entries that get postings and the others.
func (in *inverter) split(slot int) (kept, pruned []entry) {
	in.row = in.table.read(slot, in.row)
	n := heaviest(in.row, in.alpha)
	return in.row[:n], in.row[n:]
}

// measure finds the start and the top of each list, and counts the postings.
func (in *inverter) measure() int {
	for slot := range in.table.rows {
		kept, pruned := in.split(slot)
		for _, e := range kept {
			l := &in.lists[e.list()]
			l.start++
			if m := magnitude(e.weight); m > l.top {
				l.top = m
			}
		}
		for _, e := range pruned {
			in.pruned[e.list()] = max(in.pruned[e.list()], magnitude(e.weight))
		}
	}
	var total uint32
	for i, l := range in.lists {
		in.lists[i].start = total
		total += l.start
	}
	return int(total)
}

// scatter writes each posting to its list as (maxValue-value)<<16 | slot. It
// uses up the starts of the lists.
func (in *inverter) scatter(postings []uint32) {
	for slot := range in.table.rows {
		kept, _ := in.split(slot)
		for _, e := range kept {
			l := &in.lists[e.list()]
			value := min(maxValue, 1+uint32(float64(magnitude(e.weight))*maxValue/float64(l.top)))
			postings[l.start] = (maxValue-value)<<16 | uint32(slot)
			l.start++
		}
	}
}

// sortPostings unpacks a list in order of falling value, then rising slot.
func sortPostings(postings []uint32, slots []uint16, values []uint8) {
	if len(postings) < 24 {
		slices.Sort(postings)
		for i, p := range postings {
			slots[i], values[i] = uint16(p), maxValue-uint8(p>>16)
		}
		return
	}
	var next [maxValue + 1]uint32
	for _, p := range postings {
		next[uint8(p>>16)]++
	}
	var total uint32
	for i, n := range &next {
		next[i] = total
		total += n
	}
	for _, p := range postings {
		rank := uint8(p >> 16)
		slots[next[rank]], values[next[rank]] = uint16(p), maxValue-rank
		next[rank]++
	}
}
