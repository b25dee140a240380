package topk

import (
	"cmp"
	"math"
	"slices"
)

// aboveZero is the least positive score.
const aboveZero = math.SmallestNonzeroFloat64

var negativeInfinity = math.Inf(-1)

// A rowID locates a row in the snapshot.
type rowID struct {
	segment int32
	slot    uint16
}

// A scoredRow is a reordered row. Its true score is from lower to upper.
type scoredRow struct {
	rowID
	score, lower, upper float64
}

// A collector keeps the reordered rows that may be among the best k.
type collector struct {
	k, spare int
	rows     []scoredRow
	lowers   scoreHeap // the k greatest lower bounds

	// threshold is what a row's upper bound must reach for the row to be kept. It
	// is the k-th greatest lower bound. If that is zero, it is aboveZero instead,
	// because a row that is known to score at most zero can at best tie.
	threshold float64
	rest      float64 // the greatest upper bound among the rows left out
}

func (b *collector) reset() {
	b.rows = b.rows[:0]
	b.lowers.reset(b.k)
	b.threshold, b.rest = negativeInfinity, negativeInfinity
}

// hasKPositive reports whether k rows are known to score above zero.
func (b *collector) hasKPositive() bool { return b.threshold > aboveZero }

// exclude records that rows which score at most upper are left out.
func (b *collector) exclude(upper float64) {
	if upper > b.rest {
		b.rest = upper
	}
}

// add keeps a row whose upper bound reaches the threshold.
func (b *collector) add(row scoredRow) {
	b.lowers.add(row.lower)
	b.threshold = cmp.Or(b.lowers.kth(), aboveZero)
	b.rows = append(b.rows, row)
	if len(b.rows) >= 2*(b.k+b.spare)+1024 {
		b.trim()
	}
}

func byScore(a, b scoredRow) int {
	if a.score != b.score {
		return cmp.Compare(b.score, a.score)
	}
	return cmp.Compare(b.lower, a.lower)
}

// sortByScore sorts by byScore. Rows are reordered roughly best first, so that a few are sorted fastest by insertion.
func sortByScore(rows []scoredRow) {
	const fewRows = 256
	if len(rows) > fewRows {
		slices.SortFunc(rows, byScore)
		return
	}
	for i, row := range rows {
		for ; i > 0 && (rows[i-1].score < row.score || rows[i-1].score == row.score && rows[i-1].lower < row.lower); i-- {
			rows[i] = rows[i-1]
		}
		rows[i] = row
	}
}

func byUpper(a, b scoredRow) int {
	if a.upper != b.upper {
		return cmp.Compare(b.upper, a.upper)
	}
	return cmp.Compare(b.lower, a.lower)
}

// trim keeps only the best k rows and the spare ones, and sorts them best first.
func (b *collector) trim() {
	// Most rows have fallen below the threshold since they were offered. Dropping them first saves sorting them.
	if b.hasKPositive() {
		b.rows = slices.DeleteFunc(b.rows, func(row scoredRow) bool {
			if row.upper < b.threshold {
				b.exclude(row.upper)
			}
			return row.upper < b.threshold
		})
	}
	sortByScore(b.rows)
	if len(b.rows) <= b.k {
		return
	}
	// If the k-th lower bound is zero, a row among the first k whose true score may be
	// negative could lose its place to a row that scores zero. So for each such row,
	// one row that is not negative is kept as a spare.
	maybeNegative := 0
	for _, row := range b.rows[:b.k] {
		if row.lower < 0 && b.threshold == aboveZero {
			maybeNegative++
		}
	}
	slices.SortFunc(b.rows[b.k:], byUpper)
	kept := b.rows[:b.k]
	for _, row := range b.rows[b.k:] {
		if len(kept) == b.k+b.spare || row.upper < b.threshold && (maybeNegative <= 0 || row.lower < 0) {
			b.exclude(row.upper)
			continue
		}
		if row.lower >= 0 {
			maybeNegative--
		}
		kept = append(kept, row)
	}
	slices.SortFunc(kept[b.k:], byScore)
	b.rows = kept
}
