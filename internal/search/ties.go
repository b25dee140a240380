package search

import (
	"cmp"
	"slices"
)

// All rows that share no term with the query score zero, and all rows without a vector score NULL. A
// page that ends among them would make all of them candidates. Instead, Postgres picks the first few.

// manyTies is the number of rows past which it is cheaper to let Postgres break a tie than to widen.
const manyTies = 256

// A tiePrice says what it costs to let Postgres break a tie.
type tiePrice int

const (
	unpricedTies tiePrice = iota
	// cheapTies means that an index gives the order of the tie, or that few rows pass the filter.
	cheapTies
	// costlyTies means that it takes a scan.
	costlyTies
)

func tiedRows(p Page) What {
	if p.Last.Valid {
		return Zeros
	}
	return Nulls
}

// priceTies finds out what it costs to let Postgres break a tie.
func (s *search) priceTies(what What) error {
	r, st := s.request, &s.strategy
	// Without further sort keys, the index of the table's key gives the order.
	if st.ties = cheapTies; !r.TieBreaker && !r.Filtered || s.isSmall() || s.budget().AllowsSecondScan() {
		return nil
	}
	needsSort, err := s.session.TiesNeedSort(what)
	if needsSort {
		st.ties = costlyTies
	}
	return err
}

func (s *search) endsInTie(p Page) bool {
	switch r, c := s.request, s.candidates; {
	case !p.holds(r.depth()) || !r.CanFetchKeys || !r.CanRank || s.strategy.ties == costlyTies:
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
	tied, err := s.session.Fetch(Fetch{What: tiedRows(page)})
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
