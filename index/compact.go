package index

import (
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// Compact rewrites a segment once one part in compactShare of it is deleted.
const compactShare = 16

// DeletedBytes estimates how much of Bytes is taken by rows that have been deleted or replaced.
func (x *Index) DeletedBytes() int64 {
	x.mu.Lock()
	defer x.mu.Unlock()
	bytes := float64(x.memtable.Bytes()) * x.memtable.DeletedShare()
	for _, seg := range x.segments {
		bytes += float64(seg.Bytes()) * seg.DeletedShare()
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
		m := x.newMerge(pickToCompact(x.segments, x.options.window()))
		if m == nil {
			return
		}
		x.build(m)
		x.install(m)
		x.publish() // this frees the sources before the next merge takes more memory
	}
}

// pickToCompact returns the smallest segments if several of them fit into one. Otherwise
// it returns a segment with many deleted rows, if there is one.
func pickToCompact(segments []*workingSegment, window int) []*workingSegment {
	free := slices.DeleteFunc(slices.Clone(segments), func(seg *workingSegment) bool { return seg.busy })
	slices.SortFunc(free, byLiveSize)
	var fitting, rows, size int
	for _, seg := range free {
		if rows, size = rows+seg.LiveRows(), size+seg.LiveSize(); rows > window || size > segment.MaxSize {
			break
		}
		fitting++
	}
	if fitting > 1 {
		return free[:fitting]
	}
	if at := slices.IndexFunc(free, func(seg *workingSegment) bool { return seg.DeletedShare()*compactShare >= 1 }); at >= 0 {
		return free[at : at+1]
	}
	return nil
}
