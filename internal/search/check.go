package search

import (
	"math"
)

// A verdict is the result of checking a page.
type verdict int

const (
	// complete means that no row which was left out could belong on the page.
	complete verdict = iota
	// exhausted means that the page is short, and that the filter rejects every row which was left out.
	exhausted
	// tooFewCandidates means that a row which was left out could belong on the page.
	tooFewCandidates
	// endsInTie means that the page ends among very many rows that score zero, or NULL.
	endsInTie
	// endsInUnpricedTie is endsInTie before it is known whether Postgres can break the tie without a scan.
	endsInUnpricedTie
	// tooLarge means that the page did not fit in memory.
	tooLarge
	// stuck means that the page is not complete, and that more candidates would not help.
	stuck
)

// check judges a page that was made from s.candidates.
func (s *search) check(p Page) verdict {
	switch c := s.candidates; {
	case p.TooLarge:
		return tooLarge
	case s.isComplete(p):
		return complete
	case s.isExhausted(p):
		return exhausted
	case c.tieBroken:
		return stuck
	case s.endsInTie(p) && s.strategy.ties == unpricedTies:
		return endsInUnpricedTie
	case s.endsInTie(p):
		return endsInTie
	case c.allRows():
		return stuck
	}
	return tooFewCandidates
}

// isComplete compares the last row's score, as Postgres computed it, with the
// best that a row left out can have. Counting rows would not be enough: a
// candidate may have changed since the index saw it, and recent keys pad the count.
func (s *search) isComplete(p Page) bool {
	r, c := s.request, s.candidates
	switch passing := s.strategy.passing; {
	case !p.holds(r.depth()):
		// A short page will do if it is as long as it would have been when the keys that pass were fetched.
		return passing != nil && c.allRows() && p.holds(passing.rows) && !r.OuterJoin
	case !p.Last.Valid:
		return !r.OuterJoin && (r.NullsFirst || c.allVectors()) && (!c.nullsLeft || !r.ordersTies() || c.tieBroken)
	case r.NullsFirst && c.nullsLeft:
		return false
	case c.tieBroken:
		return p.Last.Product >= c.rest
	case r.ordersTies():
		return p.Last.Product > c.rest
	}
	// A row that the index cannot tell apart from the last one counts as a tie.
	const maxTolerance = 0.01
	return p.Last.Product >= c.rest-min(2*c.slack, maxTolerance*math.Abs(c.rest))
}

// isExhausted reports whether a page is short although no row left out can pass the
// filter: all rows that might pass were candidates, or the others are below the threshold.
func (s *search) isExhausted(p Page) bool {
	r, c := s.request, s.candidates
	if p.holds(r.depth()) || r.OuterJoin || c.nullsLeft || s.strategy.passing != nil && !r.RowLocal {
		return false
	}
	return c.allVectors() || c.exact && r.Threshold.rejects(c.rest)
}
