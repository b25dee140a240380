package index

import (
	"fmt"
	"runtime/debug"

	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// maxSeals is how many full memtables are sealed while the writer fills the next.
// Sealing one takes about as long as filling one, so more would only cost memory.
const maxSeals = 2

// A sealJob seals a full memtable in the background. Meanwhile the memtable is
// among the writer's segments, where its keys can be found and deleted although it
// has no postings. No view ever sees it there, because Commit waits for the job.
type sealJob struct {
	segment *workingSegment
	done    chan struct{}
	output  *segment.Core
	failure any // what the job panicked with, if it did
}

// flush ends a transaction's writing. It seals the memtable, waits for the memtables
// that are being sealed in the background, and starts the merges that are due.
func (x *Index) flush() {
	if x.memtable.LiveRows() > 0 {
		x.ensureVocabulary()
		core := segment.Seal(&x.memtable.Forward, x.vocabulary, x.options.alpha())
		x.segments = append(x.segments, &workingSegment{Segment: segment.Segment{Core: core, Deleted: x.memtable.Deleted}})
		x.updateVocabulary(core)
	}
	entries := x.memtable.Reset()
	x.awaitSeals(0)
	x.startMerges()
	// The next transaction is likely to be about as large as this one.
	x.memtable.Vocabulary = x.vocabulary.IfWorthwhile(entries)
}

// sealInBackground starts to seal the full memtable, and gives the writer an empty one.
func (x *Index) sealInBackground() {
	spare := x.awaitSeals(maxSeals - 1)
	x.ensureVocabulary()
	full := x.memtable.Freeze(spare, x.vocabulary)
	full.Retain()
	job := &sealJob{segment: &workingSegment{Segment: full, busy: true}, done: make(chan struct{})}
	x.segments, x.seals = append(x.segments, job.segment), append(x.seals, job)

	vocabulary, alpha := x.vocabulary, x.options.alpha()
	go func() {
		defer close(job.done)
		defer func() {
			if cause := recover(); cause != nil {
				job.failure = fmt.Sprintf("%v\n%s", cause, debug.Stack())
			}
		}()
		job.output = segment.Seal(&full.Forward, vocabulary, alpha)
	}()
	x.startMerges()
}

// awaitSeals waits until at most limit seal jobs are left, and puts their output in
// place of their memtables. It returns the last of those memtables, or nil, so that
// its buffers can be reused. If a job panicked, awaitSeals panics too.
func (x *Index) awaitSeals(limit int) (spare *segment.Core) {
	for len(x.seals) > limit {
		job := x.seals[0]
		<-job.done
		x.seals[0], x.seals = nil, x.seals[1:]
		spare = job.segment.Core
		switch {
		case job.failure != nil:
			x.drop(func(seg *workingSegment) bool { return seg == job.segment })
			panic(job.failure)
		case job.segment.dropped:
			job.output.Release()
		default:
			job.segment.Core, job.segment.busy = job.output, false
			x.updateVocabulary(job.output)
		}
	}
	return spare
}

// ensureVocabulary tries to build a vocabulary from the memtable, if the index has none.
func (x *Index) ensureVocabulary() {
	if x.vocabulary == nil {
		x.vocabulary = x.memtable.BuildVocabulary(x.options.window())
	}
}

// updateVocabulary looks at a new segment. If the index has no vocabulary, it adopts
// the segment's. If the rows have moved on to terms that the index's vocabulary
// lacks, it gives that up, so that the next large segment builds a new one.
func (x *Index) updateVocabulary(core *segment.Core) {
	switch fits := core.FitsVocabulary(); {
	case x.vocabulary == nil && fits:
		x.vocabulary = core.Vocabulary
	case x.vocabulary == core.Vocabulary && !fits:
		x.vocabulary = nil
	}
}
