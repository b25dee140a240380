package index

import (
	"cmp"
	"math"
	"slices"
)

// These constants decide which postings are worth skipping. A list that they
// fit badly costs time, not recall.
const (
	// exactSkip is below 1, so a row that matters is among the postings read.
	exactSkip = 0.4
	// shortList is the length up to which a list is read whole, since reaching
	// it costs more than reading it.
	shortList = 32
	// decay models a list: the share of its postings above a share x of its top
	// is exp(-decay*x).
	decay = 7
	// slackCost is what looser bounds cost in candidates, counted in postings for
	// each row of the part, if they are looser by the whole k-th score.
	slackCost = 0.3
)

// prune sets how much of each list of the open part an exact search skips, so
// that no row's sum is off by more than exactSkip of the k-th score, which must
// be positive. That allowance goes to the lists where it saves the most postings.
func (s *searcher) prune(part int) {
	allowance := exactSkip*s.best.bar - s.visits[part].unread
	if allowance <= 0 {
		return
	}
	price := slackCost * float64(len(s.snapshot.parts[part].rows)) / s.best.bar
	low, high := math.Log(price)/decay, negativeInfinity
	for i := range s.cursors {
		c := &s.cursors[i]
		c.density = negativeInfinity
		if postings := c.list.len; postings > shortList {
			c.density = math.Log(decay*float64(postings)/c.top) / decay
			high = max(high, c.density)
		}
	}
	if s.skipDownTo(low) <= allowance {
		return
	}
	for high-low > 1.0/64 {
		if middle := (low + high) / 2; s.skipDownTo(middle) <= allowance {
			high = middle
		} else {
			low = middle
		}
	}
	s.skipDownTo(high)
}

// skipDownTo skips the light end of each list until the density of its postings
// falls to level, and returns the allowance that this takes.
func (s *searcher) skipDownTo(level float64) (spent float64) {
	for i := range s.cursors {
		c := &s.cursors[i]
		switch c.skip = c.density - level; {
		case c.skip < 0:
			c.skip = 0
		case c.skip > 1:
			c.skip = 1
		}
		spent += c.skip * c.top
	}
	return spent
}

// heaviest moves to the front the fewest entries that hold a share of the
// vector's mass, and returns how many they are.
func heaviest(entries []entry, share float64) int {
	if share >= 1 {
		return len(entries)
	}
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Compare(magnitude(b.weight), magnitude(a.weight)) })
	var mass float64
	for _, e := range entries {
		mass += float64(magnitude(e.weight))
	}
	n := 0
	for missing := share * mass; n < len(entries) && missing > 0; n++ {
		missing -= float64(magnitude(entries[n].weight))
	}
	return n
}
