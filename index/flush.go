package index

import (
	"fmt"
	"runtime/debug"
	"sync/atomic"
)

// maxSealing is how many full tails are sealed while the writer fills the next.
// Sealing takes about as long as filling, so more would only cost memory.
const maxSealing = 2

// A sealing turns a full tail into a segment in the background. Meanwhile the
// tail is a working part without postings, which is enough to find and delete
// its keys. No view has it, since Commit waits.
type sealing struct {
	part   *workingPart
	done   chan struct{}
	output *segment
	failed any // what it panicked with
}

// sealTail keeps each row at its slot.
func sealTail(t *table, common *vocabulary, alpha float64) *segment {
	if t.common == common.forTableOf(t.entries) {
		return seal(t, alpha)
	}
	return rewrite([]part{{segment: &segment{table: *t}}}, common, alpha, new(atomic.Bool))
}

// learn gives the index a vocabulary, if it has none and the tail can teach one.
func (x *Index) learn() {
	if x.common != nil {
		return
	}
	if p := (part{&segment{table: x.tail.table}, x.tail.dead}); p.teaches(x.options) {
		x.common = learnVocabulary(&p)
	}
}

// flush seals the tail, waits for the tails before it, and sees to the merges that are due.
func (x *Index) flush() {
	if len(x.tail.rows) > x.tail.dead.rows {
		x.learn()
		sealed := sealTail(&x.tail.table, x.common, x.options.alpha())
		x.parts = append(x.parts, &workingPart{part: part{sealed, x.tail.dead}})
		x.review(sealed)
	}
	x.tail.reset()
	x.collect(0)
	x.maintain()
}

// handOver starts to seal a full tail, and gives the writer another.
func (x *Index) handOver() {
	next := x.collect(maxSealing - 1)
	x.learn()
	job := &sealing{done: make(chan struct{})}
	job.part = &workingPart{part: part{&segment{table: x.tail.table}, x.tail.dead}, claimed: true}
	job.part.retain()
	x.parts, x.sealing = append(x.parts, job.part), append(x.sealing, job)

	full, common, alpha := &job.part.table, x.common, x.options.alpha()
	go func() {
		defer close(job.done)
		defer func() {
			if cause := recover(); cause != nil {
				job.failed = fmt.Sprintf("%v\n%s", cause, debug.Stack())
			}
		}()
		job.output = sealTail(full, common, alpha)
	}()

	if next.words == nil {
		next.words = make([]uint32, 0, len(full.words)+len(full.words)/8)
	}
	x.tail.table = next
	x.tail.reset()
	x.tail.common = x.common
	x.maintain()
}

// collect waits until so many sealings are left, and returns the buffers of the
// last that it waited for. A sealing's panic becomes the writer's.
func (x *Index) collect(left int) (spare table) {
	for len(x.sealing) > left {
		job := x.sealing[0]
		<-job.done
		x.sealing[0], x.sealing = nil, x.sealing[1:]
		switch spare = job.part.table; {
		case job.failed != nil:
			x.drop(func(p *workingPart) bool { return p == job.part })
			panic(job.failed)
		case job.part.dropped:
			job.output.release()
		default:
			job.part.segment, job.part.claimed = job.output, false
			x.review(job.output)
		}
	}
	return spare
}
