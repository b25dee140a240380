package proxy

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/pgwire"
)

const (
	// maxCandidates bounds the keys that one statement is given, or fetches.
	maxCandidates = 100_000
	// manyCandidates is the number beyond which fetching rows by key costs
	// about as much as letting Postgres find them its own way.
	manyCandidates = 4096
	// minSpare is how many near-ties always come along.
	minSpare = 32
	// growth is the least factor by which a search widens.
	growth = 4
)

// candidates are the rows that Postgres gets to choose from, and what is known of the others.
type candidates struct {
	keys      [][]byte
	rest      float64 // no row left out has a greater inner product
	slack     float64
	nullsLeft bool // rows that sort first, for having no vector, were left out
}

func (c *candidates) complete() bool { return math.IsInf(c.rest, -1) && !c.nullsLeft }

// depth is how many rows that pass the filter make up the page and those before it.
func (s *search) depth() int { return s.limit + s.offset }

func (s *search) firstWant() int {
	if s.plan.Filtered && s.depth() < manyCandidates {
		return s.depth() * growth
	}
	return s.depth()
}

// eligible is how many rows could lead the result.
func (s *search) eligible() int {
	n := s.view.Vectors.Len() + s.view.Outliers.Len()
	if s.ranking {
		n = len(s.passing)
	}
	if s.plan.NullsFirst {
		n += s.view.Nulls.Len()
	}
	return n
}

// pastNarrowing reports whether a list of keys would spare Postgres nothing.
func (s *search) pastNarrowing(want int) bool {
	n := s.eligible()
	return n < s.depth() || want >= n && n > manyCandidates || want > maxCandidates || s.view.Outliers.Len() > maxCandidates
}

func (s *search) indexQuery(want int) index.Query {
	// Each row that is missed before the page moves one off it, so a page has to bear the loss of them all.
	recall := s.recall + (1-s.recall)*float64(s.offset)/float64(s.depth())
	return index.Query{Vector: s.query.Vector, K: want, Spare: max(minSpare, want/2), Recall: min(1, recall)}
}

// candidates searches the index for the best want rows, and adds those that it cannot vouch for.
func (s *search) candidates(want int) (*candidates, error) {
	query := s.indexQuery(want)
	var best index.Result
	var unknown [][]byte
	var err error
	switch {
	case s.ranking:
		query.Among = s.view.Vectors.Subset()
		unknown = slices.DeleteFunc(slices.Clone(s.passing), query.Among.Add)
		best, err = s.view.Vectors.Search(query)
	case s.searchedEarly(query):
		best = s.early.Result
	default:
		best, err = s.view.Vectors.Search(query)
	}
	if err != nil {
		return nil, err
	}
	c := &candidates{keys: slices.Concat(unknown, s.view.Recent), rest: best.Rest, slack: best.Slack}
	c.add(best)
	if err := c.addAny(s.view.Outliers, s.view.Outliers.Len()); err != nil || !s.plan.NullsFirst {
		return c, err
	}
	c.nullsLeft = s.view.Nulls.Len() > want
	return c, c.addAny(s.view.Nulls, want)
}

func (c *candidates) add(found index.Result) {
	for _, hit := range found.Hits {
		c.keys = append(c.keys, hit.Key)
	}
}

// addAny adds up to n keys of a set.
func (c *candidates) addAny(set *index.View, n int) error {
	if set.Len() == 0 {
		return nil
	}
	found, err := set.Search(index.Query{K: n})
	c.add(found)
	return err
}

// check reports whether no row left out could belong on the page. Counting
// rows is not enough: a candidate may have changed since the index saw it, and
// recent keys pad the count. So the last row's score, as Postgres computed it,
// must hold up against the best row left out.
func (s *search) check(page *pgwire.Result, c *candidates) bool {
	if page.Rows != s.limit {
		return false
	}
	score, isNull := s.lastScore(page)
	switch {
	case isNull:
		return s.plan.NullsFirst && (!c.nullsLeft || !s.plan.TieBreaker)
	case c.nullsLeft:
		return false
	case s.plan.TieBreaker:
		return score > c.rest
	case s.recall < 1:
		// A row that the index cannot tell from the last is a tie.
		const maxTolerance = 0.01
		return score >= c.rest-min(2*c.slack, maxTolerance*math.Abs(c.rest))
	}
	return score >= c.rest
}

// lastScore returns the inner product of a page's last row.
func (s *search) lastScore(page *pgwire.Result) (score float64, isNull bool) {
	if len(page.Hidden) != 8 {
		return 0, true
	}
	return s.plan.Sign * math.Float64frombits(binary.BigEndian.Uint64(page.Hidden)), false
}

// widen returns how many rows to ask for after a failed check. When that is
// many, it first sees whether few pass the filter, and if so ranks just those.
func (s *search) widen(want int, page *pgwire.Result, c *candidates) (int, error) {
	next := want * growth
	switch score, isNull := s.lastScore(page); {
	case page.Rows == 0:
		next = want * 10
	case page.Rows < s.limit:
		// Go by the share that passed, with a margin.
		next = max(2*want, 2*want*s.depth()/(s.offset+page.Rows))
	case s.plan.TieBreaker && !isNull && score == 0 && c.rest == 0:
		// The page ends among the rows that share no term, and any of them may win the tie.
		next = math.MaxInt32
	}
	if next <= manyCandidates || s.passing != nil || !s.canRank() {
		return next, nil
	}
	if err := s.fetchPassing(); err != nil || !s.ranking {
		return next, err
	}
	return s.depth(), nil
}

// canRank reports whether keys fetched in the client's session mean what the index's do.
func (s *search) canRank() bool {
	return s.plan.Filtered && s.isoDates &&
		!slices.ContainsFunc(s.column.Key(), func(column replica.KeyColumn) bool { return !column.Lossless })
}
