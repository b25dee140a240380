package index

import (
	"cmp"
	"log/slog"
	"runtime/debug"
	"slices"
	"sync/atomic"
)

const (
	// inlineMergeSize is the largest merge that the writer does itself, so that
	// one-row segments cannot pile up behind a long background merge.
	inlineMergeSize = 1 << 13
	// fanIn is how many small segments make a merge worth its while.
	fanIn = 6
	// A segment is rewritten once one part in wasteShare is deleted.
	wasteShare = 5
)

const mergeFailed = "an index merge failed; its segments stay as they are"

// A merge rewrites the live rows of some segments as one, with a new dictionary.
type merge struct {
	sources []*workingPart
	inputs  []part      // the sources when the merge began
	common  *vocabulary // the index's, when the merge began
	output  *segment    // nil until built
}

// maintain drops empty segments, does the small merges that are due, and starts the background merger
// if there are others. The caller holds mu.
func (x *Index) maintain() {
	x.drop(func(p *workingPart) bool { return p.liveRows() == 0 })
	if x.closed.Load() {
		return
	}
	if m := x.claim(inlineMergeSize); m != nil {
		m.build(x.options, &x.closed)
		x.install(m)
	}
	if x.merging {
		return
	}
	if m := x.claim(maxSegmentSize); m != nil {
		x.merging = true
		x.merger.Go(func() { x.mergeInBackground(m) })
	}
}

func (x *Index) mergeInBackground(m *merge) {
	defer logPanic(mergeFailed)
	for m != nil {
		m.build(x.options, &x.closed)
		m = x.advance(m)
	}
}

// advance installs a background merge and claims the next. Inside a transaction
// the result waits for Commit to publish it.
func (x *Index) advance(done *merge) (next *merge) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.merging = false
	x.install(done)
	if !x.dirty {
		x.publish()
	}
	if !x.closed.Load() {
		next = x.claim(maxSegmentSize)
	}
	x.merging = next != nil
	return next
}

func logPanic(what string) {
	if cause := recover(); cause != nil {
		slog.Error(what, "panic", cause, "stack", string(debug.Stack()))
	}
}

// claim returns a merge that is due and no larger than limit, or nil.
func (x *Index) claim(limit int) *merge {
	sources := pick(x.parts, x.options.window(), limit)
	if len(sources) == 0 {
		return nil
	}
	return x.startMerge(sources)
}

// startMerge claims the sources for a merge that has yet to be built.
func (x *Index) startMerge(sources []*workingPart) *merge {
	m := &merge{sources: sources, common: x.common}
	for _, p := range sources {
		p.claimed = true
		m.inputs = append(m.inputs, p.share())
	}
	return m
}

// pick is the merge policy. The most wasteful segment goes first, filled up
// with small ones. Otherwise the smallest segments are merged once they together
// rival the largest of them, so a row is rewritten O(log window) times.
func pick(parts []*workingPart, window, limit int) []*workingPart {
	var small []*workingPart
	var worst *workingPart
	for _, p := range parts {
		if p.claimed {
			continue
		}
		if p.waste()*wasteShare >= 1 && min(p.liveSize(), maxSegmentSize) <= limit && (worst == nil || p.waste() > worst.waste()) {
			worst = p
		}
		if 4*p.liveRows() <= 3*window && p.liveSize() <= limit {
			small = append(small, p)
		}
	}
	slices.SortFunc(small, func(a, b *workingPart) int { return cmp.Compare(a.liveSize(), b.liveSize()) })

	var group []*workingPart
	var rows, size, due int
	if worst != nil {
		group, rows, size = append(group, worst), worst.liveRows(), worst.liveSize()
	}
	for _, p := range small {
		if p == worst {
			continue
		}
		if rows+p.liveRows() > window || size+p.liveSize() > limit {
			break
		}
		group = append(group, p)
		large := 8*p.liveRows() >= window || 8*p.liveSize() >= maxSegmentSize
		if p.liveSize() <= size && len(group) >= fanIn || p.liveSize() <= 2*size && large {
			due = len(group)
		}
		rows, size = rows+p.liveRows(), size+p.liveSize()
	}
	if worst != nil {
		return group
	}
	return group[:due]
}

// waste is the share of the segment that is deleted.
func (p *part) waste() float64 {
	return float64(p.dead.size) / float64(p.size()-p.textSize())
}

// build makes the output, unless it is stopped or panics. It needs no lock.
func (m *merge) build(options Options, stop *atomic.Bool) {
	defer logPanic(mergeFailed)
	largest := slices.MaxFunc(m.inputs, func(a, b part) int { return cmp.Compare(a.liveSize(), b.liveSize()) })
	if m.common == nil && largest.teaches(options) {
		m.common = learnVocabulary(&largest)
	}
	m.output = rewrite(m.inputs, m.common, options.alpha(), stop)
}

// rewrite seals the live rows of inputs as one segment. It returns nil if it is stopped.
func rewrite(inputs []part, common *vocabulary, alpha float64, stop *atomic.Bool) *segment {
	entries := 0
	for _, in := range inputs {
		entries += in.entries - in.dead.size + rowOverhead*in.dead.rows
	}
	spare := newArena(footprintOf[uint32](2 * entries))
	defer spare.free()
	t := table{common: common.forTableOf(entries), words: carve[uint32](&spare, 2*entries)[:0]}

	var row []entry
	var renamed []uint32 // by old term, the new one plus 1
	for _, in := range inputs {
		renamed = resized(renamed, in.terms())
		clear(renamed)
		for slot := range in.rows {
			if stop.Load() {
				return nil
			}
			if in.dead.has(slot) || t.addShared(&in.table, slot) {
				continue
			}
			row = in.read(slot, row)
			for i, e := range row {
				if renamed[e.term] == 0 {
					renamed[e.term] = 1 + t.intern(in.term(e.term))
				}
				row[i].term = renamed[e.term] - 1
			}
			t.add(in.keys.name(uint32(slot)), row, in.labelsOf(slot))
		}
	}
	return seal(&t, alpha)
}

// install replaces a merge's sources by its output, less the rows deleted in the
// meantime. Without an output the sources stay claimed, so that a merge that
// panics is not tried again. The caller holds mu.
func (x *Index) install(m *merge) {
	defer func() {
		for _, in := range m.inputs {
			in.release()
		}
	}()
	if m.output == nil {
		return
	}
	merged := &workingPart{part: part{segment: m.output}}
	next := 0
	for i, in := range m.inputs {
		now := m.sources[i]
		if !now.dropped && now.dead.rows == in.dead.rows {
			next += in.liveRows()
			continue
		}
		for slot := range in.rows {
			if in.dead.has(slot) {
				continue
			}
			if now.dropped || now.dead.has(slot) {
				merged.dead.mark(&merged.table, next)
			}
			next++
		}
	}
	x.parts = append(x.parts, merged)
	x.review(m.output)
	x.drop(func(p *workingPart) bool { return p.liveRows() == 0 || p.claimed && slices.Contains(m.sources, p) })
}
