package index

import (
	"cmp"
	"slices"
)

// Compact rewrites a segment once one part in compactShare of it is deleted.
const compactShare = 16

// Holds reports whether Put would store under key just what is there already,
// with the changes not yet committed. Weights are compared as the index rounds
// them. A caller that skips such a Put leaves no deleted row behind.
func (x *Index) Holds(key []byte, v Vector, labels ...uint32) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	t, _, slot := x.find(keyName(key))
	if slices.ContainsFunc(x.sealing, func(job *sealing) bool { return t == &job.part.table }) {
		x.collect(0) // sealing uses up a tail's vectors
		t, _, slot = x.find(keyName(key))
	}
	if t == nil || !slices.Equal(t.labelsOf(slot), labels) || v.check() != nil {
		return false
	}
	x.tail.row = t.read(slot, x.tail.row)
	return t.spells(x.tail.row, v)
}

// spells reports whether a row of t has exactly the rounded entries of v, in any order. It may reorder the row.
func (t *table) spells(row []entry, v Vector) bool {
	for i, weight := range v.Weights {
		if weight == 0 {
			continue
		}
		// The entries usually come in the order in which they were stored, so the first one matches.
		term, rounded := v.term(i), round(weight)
		at := slices.IndexFunc(row, func(e entry) bool { return e.weight == rounded && t.term(e.term) == term })
		if at < 0 {
			return false
		}
		row[at] = row[0]
		row = row[1:]
	}
	return len(row) == 0
}

// DeletedBytes estimates how much of Bytes is taken by rows that have been deleted or replaced.
func (x *Index) DeletedBytes() int64 {
	x.mu.Lock()
	defer x.mu.Unlock()
	var bytes float64
	if x.tail.dead.rows > 0 {
		bytes = float64(x.tail.footprint()) * float64(x.tail.dead.size) / float64(x.tail.size()-x.tail.textSize())
	}
	for _, p := range x.parts {
		bytes += float64(max(len(p.memory.block), p.footprint())) * p.waste()
	}
	return int64(bytes)
}

// Compact commits, and returns once the index takes about as little memory as it can: small segments
// are merged, and at most a sixteenth of any segment is deleted. Merges in the background do much
// the same in their own time, so this is only for a writer that is short of memory.
func (x *Index) Compact() {
	x.Commit()
	x.merger.Wait()
	x.mu.Lock()
	defer x.mu.Unlock()
	for !x.closed.Load() {
		sources := pickToCompact(x.parts, x.options.window())
		if len(sources) == 0 {
			return
		}
		m := x.startMerge(sources)
		m.build(x.options, &x.closed)
		x.install(m)
		x.publish() // which frees the sources before the next merge takes more memory
	}
}

// pickToCompact returns the smallest segments if several of them fit into one, or else a wasteful segment, or none.
func pickToCompact(parts []*workingPart, window int) []*workingPart {
	free := slices.DeleteFunc(slices.Clone(parts), func(p *workingPart) bool { return p.claimed })
	slices.SortFunc(free, func(a, b *workingPart) int { return cmp.Compare(a.liveSize(), b.liveSize()) })
	var fitting, rows, size int
	for _, p := range free {
		if rows, size = rows+p.liveRows(), size+p.liveSize(); rows > window || size > maxSegmentSize {
			break
		}
		fitting++
	}
	if fitting > 1 {
		return free[:fitting]
	}
	if at := slices.IndexFunc(free, func(p *workingPart) bool { return p.waste()*compactShare >= 1 }); at >= 0 {
		return free[at : at+1]
	}
	return nil
}
