package search

import (
	"context"
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/index"
)

const (
	// maxCandidates bounds the keys that one statement is given.
	maxCandidates = 100_000
	// minSpare is the least allowance for extra candidates whose scores the index cannot tell from the last candidate's.
	minSpare = 32
)

// candidates are the rows that Postgres gets to choose from, with what is known of all other rows.
type candidates struct {
	keys   [][]byte
	hidden [][]byte // the keys that were taken out because row security hides their rows
	hits   []index.Hit

	// No row that was left out has a greater inner product than rest. Unless exact is
	// set, that is certain only for the rows that the index has looked at.
	rest  float64
	exact bool
	// slack bounds the error of a hit's score.
	slack float64
	// nulls counts the candidates without a vector, and nullsLeft is set if more such rows were left out.
	nulls     int
	nullsLeft bool
	// tieBroken is set if Postgres has picked the first of the rows that score zero, or NULL.
	tieBroken bool
	// fromPostgres is set if Postgres helped to choose the candidates, under a snapshot that has not been rechecked yet.
	fromPostgres bool
}

// allVectors reports whether every eligible row with a vector is a candidate, and allRows whether those without one are too.
func (c *candidates) allVectors() bool { return math.IsInf(c.rest, -1) }
func (c *candidates) allRows() bool    { return c.allVectors() && !c.nullsLeft }

func keySet(lists ...[][]byte) map[string]bool {
	set := map[string]bool{}
	for _, key := range slices.Concat(lists...) {
		set[string(key)] = true
	}
	return set
}

// indexQuery returns the query for the best want rows.
func (r *Request) indexQuery(want int, exact bool) index.Query {
	// Each row that is missed before the page moves another row off it, so with an OFFSET the index has to miss fewer.
	loss := (1 - r.Recall) * float64(r.Limit) / float64(r.depth())
	if exact {
		loss = 0
	}
	want = min(want, maxCandidates)
	return index.Query{Vector: r.Vector, K: want, Spare: max(minSpare, want/2), Recall: max(r.Recall, 1-loss), Where: r.Where}
}

// findCandidates takes the index's best rows, and adds the rows whose score it does not know.
func (s *search) findCandidates(ctx context.Context) (err error) {
	r, st := s.request, &s.strategy
	query, nulls := r.indexQuery(st.want, st.exact), index.Query{K: st.want, Where: r.Where}
	keys := slices.Concat(s.view.Recent, s.touched)
	if p := st.passing; p != nil {
		query.Among, nulls.Among, keys = p.vectors, p.nulls, append(keys, p.others...)
	} else if keys, err = appendKeys(keys, s.view.Outliers, index.Query{K: s.view.Outliers.Len(), Where: r.Where}); err != nil {
		return err
	}

	best, err := s.index.Search(ctx, query)
	if err != nil {
		return err
	}
	c := &candidates{hits: best.Hits, rest: best.Rest, slack: best.Slack, exact: query.Recall == 1 || query.Among != nil, nullsLeft: st.nulls > 0}
	for _, hit := range best.Hits {
		keys = append(keys, hit.Key)
	}
	if c.nullsLeft && (r.NullsFirst || c.allVectors()) {
		before := len(keys)
		if keys, err = appendKeys(keys, s.view.Nulls, nulls); err != nil {
			return err
		}
		c.nulls = len(keys) - before
		c.nullsLeft = c.nulls == st.want && st.nulls > st.want
	}
	c.keys, c.fromPostgres, s.candidates = keys, st.passing != nil, c
	return nil
}

// bestCase returns the page that the candidates would give if all passed the filter, going by
// the index's scores. It leaves out the recent rows, which the session may see with any other vector.
func (s *search) bestCase() Page {
	r, c := s.request, s.candidates
	hits := c.hits
	if len(s.view.Recent) > 0 || r.Threshold != nil {
		recent := keySet(s.view.Recent)
		hits = slices.DeleteFunc(slices.Clone(hits), func(hit index.Hit) bool { return recent[string(hit.Key)] || r.Threshold.rejects(hit.Score) })
	}
	page := Page{Rows: min(r.depth(), len(hits)+c.nulls)}
	last := page.Rows - 1
	if r.NullsFirst {
		last -= c.nulls
	}
	if last >= 0 && last < len(hits) {
		page.Last = Score{Product: hits[last].Score, Valid: true}
		// A row that the index cannot tell from those left out most likely ties with them.
		if page.Last.Product < c.rest && c.rest != 0 {
			page.Last.Product = c.rest
		}
	}
	return page
}

// appendKeys appends the keys that a query finds in a set without vectors.
func appendKeys(keys [][]byte, set *index.View, q index.Query) ([][]byte, error) {
	if set.Len() == 0 {
		return keys, nil
	}
	q.Recall = 1
	found, err := set.Search(q)
	for _, hit := range found.Hits {
		keys = append(keys, hit.Key)
	}
	return keys, err
}

// visible separates the keys that row security hides from the others. A statement with any of the
// client's text or values must not get a hidden key, since the client's functions can read its parameters.
func (s *search) visible(keys [][]byte) (visible, hidden [][]byte, err error) {
	if !s.request.RowSecurity || len(keys) == 0 {
		return keys, nil, nil
	}
	return s.session.Visible(keys)
}
