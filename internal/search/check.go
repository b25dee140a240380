package search

import (
	"cmp"
	"math"
	"slices"
)

// manyTies is the number of rows past which it is cheaper to let Postgres break a tie than to widen.
const manyTies = 256

// A verdict is what the check finds of a page.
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

func (s *search) endsInTie(p Page) bool {
	switch r, c := s.request, s.candidates; {
	case !p.holds(r.depth()) || !r.CanFetchKeys || !r.CanRank:
		return false
	case !p.Last.Valid:
		return (r.NullsFirst || c.allVectors()) && s.strategy.nulls > manyTies
	default:
		return (!r.NullsFirst || !c.nullsLeft) && p.Last.Product == 0 && c.rest == 0 && s.strategy.vectors > manyTies
	}
}

// breakTie replaces the candidates by the rows ahead of the tie, and the first of the rows that
// tie. Postgres picks those; with an index on the further sort keys it need not look at the others.
func (s *search) breakTie() (err error) {
	page, old := s.page, s.candidates
	if page.Keys == nil {
		// If a commit has moved the end of the page meanwhile, the next check decides anew.
		if page, err = s.session.Fetch(Fetch{What: Keys, Keys: old.keys}); err != nil || !s.endsInTie(page) {
			return cmp.Or(err, s.countRetry())
		}
	}
	what := Zeros
	if !page.Last.Valid {
		what = Nulls
	}
	tied, err := s.session.Fetch(Fetch{What: what})
	if err != nil {
		return err
	}
	ahead := slices.DeleteFunc(slices.Clone(page.Keys), func(row ScoredKey) bool { return row.Score == page.Last })
	s.candidates = &candidates{rest: old.rest, nullsLeft: old.nullsLeft, tieBroken: true, fromPostgres: true}
	for _, row := range slices.Concat(ahead, tied.Keys) {
		s.candidates.keys = append(s.candidates.keys, row.Key)
	}
	return nil
}
