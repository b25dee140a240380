package index

import "sync/atomic"

// maxSegmentSize closes a segment of long rows before its window is full. It
// bounds the time and the memory of a merge.
const maxSegmentSize = 1 << 24

// maxValue is the value of the heaviest posting in a list.
const maxValue = 255

// A segment is one window of rows, and their postings.
//
// Term t has two lists: 2t for its positive weights and 2t+1 for its negative
// ones. A list is sorted by falling value, and a value v stands for a magnitude
// from (v-1)/maxValue to v/maxValue of the list's top.
type segment struct {
	table
	lists  []list // and one more, where the last ends
	slots  []uint16
	values []uint8
	pruned []float32 // by list, the greatest magnitude that alpha left out; nil for alpha 1

	memory arena
	refs   atomic.Int32
}

type list struct {
	start uint32
	top   float32
}

func (s *segment) retain() { s.refs.Add(1) }

func (s *segment) release() {
	if s.refs.Add(-1) == 0 {
		s.memory.free()
	}
}

// A part is a segment, less the rows deleted from it as of some moment.
type part struct {
	*segment
	dead marks
}

func (p *part) liveRows() int { return len(p.rows) - p.dead.rows }
func (p *part) liveSize() int { return p.size() - p.dead.size }

// share returns a counted copy that later deletions do not affect.
func (p *part) share() part {
	p.retain()
	return part{p.segment, p.dead.share()}
}
