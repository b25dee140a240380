package index

import (
	"cmp"
	"log/slog"
	"runtime/debug"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/format"
	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

const (
	// The writer does merges up to inlineMergeSize itself, so that one-row segments
	// cannot pile up behind a long background merge.
	inlineMergeSize = 1 << 13
	// fanIn is how many small segments make a merge worthwhile.
	fanIn = 6
	// A segment is rewritten once one part in rewriteShare of it is deleted.
	rewriteShare = 5
)

// A merge rewrites the live rows of some segments as one segment.
type merge struct {
	sources    []*workingSegment
	inputs     []segment.Segment   // the sources as they were when the merge began
	vocabulary *segment.Vocabulary // the index's vocabulary when the merge began
	output     *segment.Core       // nil until build has succeeded
}

// startMerges drops the segments that have no live rows, does a small merge if one is
// due, and starts the background merger if a larger one is due.
func (x *Index) startMerges() {
	x.drop(func(seg *workingSegment) bool { return seg.LiveRows() == 0 })
	if x.closed.Load() {
		return
	}
	if m := x.nextMerge(inlineMergeSize); m != nil {
		x.build(m)
		x.install(m)
	}
	if x.merging {
		return
	}
	if m := x.nextMerge(segment.MaxSize); m != nil {
		x.merging = true
		x.merger.Go(func() { x.mergeInBackground(m) })
	}
}

// mergeInBackground does one merge after another, until none is due. It runs without x.mu.
func (x *Index) mergeInBackground(m *merge) {
	defer logMergePanic()
	for m != nil {
		x.build(m)
		m = x.finishBackgroundMerge(m)
	}
}

// finishBackgroundMerge locks x.mu, installs a merge, and returns the next one that is due.
// If the writer is inside a transaction, the merged segment is published by its Commit.
func (x *Index) finishBackgroundMerge(done *merge) (next *merge) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.merging = false
	x.install(done)
	if !x.dirty {
		x.publish()
	}
	if !x.closed.Load() {
		next = x.nextMerge(segment.MaxSize)
	}
	x.merging = next != nil
	return next
}

func logMergePanic() {
	if cause := recover(); cause != nil {
		slog.Error("an index merge failed; its segments stay as they are", "panic", cause, "stack", string(debug.Stack()))
	}
}

// nextMerge returns a merge that is due and whose size is at most limit, or nil.
func (x *Index) nextMerge(limit int) *merge {
	return x.newMerge(pickToMerge(x.segments, x.options.window(), limit))
}

// newMerge marks the sources as busy and returns a merge of them, or nil if there are none.
func (x *Index) newMerge(sources []*workingSegment) *merge {
	if len(sources) == 0 {
		return nil
	}
	m := &merge{sources: sources, vocabulary: x.vocabulary}
	for _, seg := range sources {
		seg.busy = true
		m.inputs = append(m.inputs, seg.Share())
	}
	return m
}

func byLiveSize(a, b *workingSegment) int { return cmp.Compare(a.LiveSize(), b.LiveSize()) }

// pickToMerge is the merge policy. If some segments have too many deleted rows, it
// picks the worst of them, and as many small segments as fit into the result.
// Otherwise it picks the smallest segments, once the others among them are together
// about as large as the largest. A row is thus rewritten O(log window) times.
func pickToMerge(segments []*workingSegment, window, limit int) []*workingSegment {
	var small []*workingSegment
	var worst *workingSegment
	for _, seg := range segments {
		if seg.busy {
			continue
		}
		if deleted := seg.DeletedShare(); deleted*rewriteShare >= 1 && min(seg.LiveSize(), segment.MaxSize) <= limit &&
			(worst == nil || deleted > worst.DeletedShare()) {
			worst = seg
		}
		if 4*seg.LiveRows() <= 3*window && seg.LiveSize() <= limit {
			small = append(small, seg)
		}
	}
	slices.SortFunc(small, byLiveSize)

	var group []*workingSegment
	var rows, size int // of the group
	var due int        // the length of the longest prefix of the group that is worth merging
	if worst != nil {
		group, rows, size = append(group, worst), worst.LiveRows(), worst.LiveSize()
	}
	for _, seg := range small {
		if seg == worst {
			continue
		}
		if rows+seg.LiveRows() > window || size+seg.LiveSize() > limit {
			break
		}
		group = append(group, seg)
		large := 8*seg.LiveRows() >= window || 8*seg.LiveSize() >= segment.MaxSize
		if seg.LiveSize() <= size && len(group) >= fanIn || seg.LiveSize() <= 2*size && large {
			due = len(group)
		}
		rows, size = rows+seg.LiveRows(), size+seg.LiveSize()
	}
	if worst != nil {
		return group
	}
	return group[:due]
}

// build makes the merge's output, unless the index is closed or damaged, or the merge panics. It needs no lock.
func (x *Index) build(m *merge) {
	defer logMergePanic()
	var files []*mem.File
	for _, in := range m.inputs {
		if x.noteDamage(format.Verify(in.Core)) != nil {
			return
		}
		if in.Mapped != nil {
			files = append(files, in.Mapped)
		}
	}
	err := mem.Guard(files, func() {
		if m.vocabulary == nil {
			largest := slices.MaxFunc(m.inputs, func(a, b segment.Segment) int { return cmp.Compare(a.LiveSize(), b.LiveSize()) })
			m.vocabulary = largest.BuildVocabulary(x.options.window())
		}
		m.output = segment.Merge(m.inputs, m.vocabulary, x.options.alpha(), &x.closed)
	})
	if x.noteDamage(err) != nil && m.output != nil {
		m.output.Release()
		m.output = nil
	}
	x.placeOutput(m)
}

// install replaces a merge's sources with its output, and deletes from the output
// the rows that were deleted from the sources during the merge. If there is no
// output, the sources stay busy, so that a merge that panics is not tried again.
func (x *Index) install(m *merge) {
	defer func() {
		for _, in := range m.inputs {
			in.Release()
		}
	}()
	if m.output == nil {
		return
	}
	merged := &workingSegment{Segment: segment.Segment{Core: m.output}}
	mergedSlot := 0
	for i, in := range m.inputs {
		now := m.sources[i]
		if !now.dropped && now.Deleted.Len() == in.Deleted.Len() {
			mergedSlot += in.LiveRows()
			continue
		}
		for slot := range in.Rows {
			if in.Deleted.Has(slot) {
				continue
			}
			if now.dropped || now.Deleted.Has(slot) {
				merged.Delete(mergedSlot)
			}
			mergedSlot++
		}
	}
	x.segments = append(x.segments, merged)
	x.updateVocabulary(m.output)
	x.drop(func(seg *workingSegment) bool {
		return seg.LiveRows() == 0 || seg.busy && slices.Contains(m.sources, seg)
	})
}
