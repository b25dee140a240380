package topk

import (
	"time"

	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/simd"
)

const (
	// A scan of a segment or a batch of rows has waited for the disk if it took longer
	// than slowStep, plus slowPosting for each posting that it read.
	slowStep, slowPosting = 100 * time.Microsecond, 4 * time.Nanosecond
	// rowsAhead is how many vectors are requested at once.
	rowsAhead = 8 * reorderBatch
	// These are the most bytes that are requested of a head or a tail.
	approximateBytesAhead, exactBytesAhead = 1 << 10, 32 << 10
)

// A readAhead notices that a search of mapped files is waiting for the disk. A page fault
// reads one page at a time, so the search then asks the system for the pages that it
// will need next, which the disk reads in parallel. Asking takes a system call for each
// range, which would slow down a search whose pages are in the page cache.
type readAhead struct {
	mapped, waiting bool
	lastStep        time.Time
	rows            int // how many of the next candidates' vectors have been requested
}

func (r *readAhead) start(mapped bool) {
	if *r = (readAhead{mapped: mapped}); mapped {
		r.lastStep = time.Now()
	}
}

// noteStep ends a step of the search, in which these runs were read, and reports whether any step has waited.
func (r *readAhead) noteStep(runs []simd.Run) bool {
	if r.mapped && !r.waiting {
		now, allowed := time.Now(), slowStep
		for at := range runs {
			allowed += slowPosting * time.Duration(runs[at].Read)
		}
		r.waiting, r.lastStep = now.Sub(r.lastStep) > allowed, now
	}
	return r.waiting
}

// requestLists requests the start of each list of s.runs, in segment i and in its successor.
func (s *Searcher) requestLists(i int) {
	most := uint32(approximateBytesAhead)
	if s.margin.exact {
		most = exactBytesAhead
	}
	request := func(from *segment.Core, run *simd.Run, head, tail uint32) {
		from.Mapped.Request(from.Postings.Heads, int(head), int(min(most, simd.HeadSize(run.HeadLen))))
		from.Mapped.Request(from.Postings.Tails, int(tail), int(min(most, simd.TailSize(run.TailLen))))
	}
	seg, next := s.segments[i].Core, s.successor(i, 1)
	for at := range s.runs {
		run := &s.runs[at]
		if request(seg, run, run.Head, run.Tail); next != nil {
			request(next, run, run.NextHead, run.NextTail)
		}
	}
}

// requestRows requests the vectors of the next candidates, unless enough of them have been requested.
func (s *Searcher) requestRows(candidates []candidate) {
	r := &s.readAhead
	if r.rows = max(0, r.rows-reorderBatch); r.rows > rowsAhead/2 {
		return
	}
	for ; r.rows < min(rowsAhead, len(candidates)); r.rows++ {
		c := candidates[r.rows]
		seg := &s.segments[c.segment]
		seg.Mapped.Request(seg.Vectors, int(seg.Rows[c.slot].Start), seg.Rows[c.slot].Size())
	}
}
