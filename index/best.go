package index

import (
	"cmp"
	"math"
	"slices"
)

// A scored row has a true score from lower to upper.
type scored struct {
	candidate
	score, lower, upper float64
}

// best collects the rows that may be among the best k.
type best struct {
	k, spare int
	rows     []scored
	lowers   podium

	// bar is the upper bound that a row needs to matter: the k-th lower bound,
	// but just above it if that is zero, since ties at zero are certain.
	bar  float64
	rest float64 // the greatest upper bound left out
}

const aboveZero = math.SmallestNonzeroFloat64

var negativeInfinity = math.Inf(-1)

func (b *best) start(k, spare int) {
	b.k, b.spare = k, spare
	b.restart()
}

func (b *best) restart() {
	b.rows = b.rows[:0]
	b.lowers.reset(b.k)
	b.bar, b.rest = negativeInfinity, negativeInfinity
}

// positive reports whether k rows are known to score above zero.
func (b *best) positive() bool { return b.bar > aboveZero }

// leave notes that rows are left out which score at most upper.
func (b *best) leave(upper float64) {
	if upper > b.rest {
		b.rest = upper
	}
}

func (b *best) offer(row scored) {
	if row.upper < b.bar {
		b.leave(row.upper)
		return
	}
	b.lowers.add(row.lower)
	b.bar = cmp.Or(b.lowers.last(), aboveZero)
	b.rows = append(b.rows, row)
	if len(b.rows) >= 2*(b.k+b.spare)+1024 {
		b.cut()
	}
}

func byScore(a, b scored) int {
	if a.score != b.score {
		return cmp.Compare(b.score, a.score)
	}
	return cmp.Compare(b.lower, a.lower)
}

func byUpper(a, b scored) int {
	if a.upper != b.upper {
		return cmp.Compare(b.upper, a.upper)
	}
	return cmp.Compare(b.lower, a.lower)
}

// cut keeps the best k rows and the spare ones, best first.
func (b *best) cut() {
	if b.positive() { // most rows have fallen below the bar since they were offered, and need no sorting
		b.rows = slices.DeleteFunc(b.rows, func(row scored) bool {
			if row.upper < b.bar {
				b.leave(row.upper)
			}
			return row.upper < b.bar
		})
	}
	slices.SortFunc(b.rows, byScore)
	if len(b.rows) <= b.k {
		return
	}
	// With the bar at zero, each row that may be negative needs one that is not.
	doubtful := 0
	for _, row := range b.rows[:b.k] {
		if row.lower < 0 && b.bar == aboveZero {
			doubtful++
		}
	}
	slices.SortFunc(b.rows[b.k:], byUpper)
	kept := b.rows[:b.k]
	for _, row := range b.rows[b.k:] {
		if len(kept) == b.k+b.spare || row.upper < b.bar && (doubtful <= 0 || row.lower < 0) {
			b.leave(row.upper)
			continue
		}
		if row.lower >= 0 {
			doubtful--
		}
		kept = append(kept, row)
	}
	slices.SortFunc(kept[b.k:], byScore)
	b.rows = kept
}

// result ends a search among so many rows of parts.
func (b *best) result(parts []part, rows int) Result {
	b.cut()
	result := Result{Hits: make([]Hit, len(b.rows)), Rest: b.rest}
	switch {
	case len(b.rows) == rows:
		result.Rest = negativeInfinity
	case b.bar > 0:
		result.Rest = max(b.rest, 0)
	}
	size := 0
	for _, row := range b.rows {
		size += len(parts[row.part].keys.bytes(uint32(row.slot)))
	}
	// Keys are copied, so that no slip of a caller's can touch unmapped memory.
	keys := make([]byte, 0, size)
	for i, row := range b.rows {
		start := len(keys)
		keys = append(keys, parts[row.part].keys.bytes(uint32(row.slot))...)
		result.Hits[i] = Hit{Key: slices.Clip(keys[start:]), Score: row.score}
		result.Slack = max(result.Slack, row.upper-row.score, row.score-row.lower)
	}
	return result
}
