package search

import (
	"bytes"
	"cmp"
	"context"
	"time"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/search/cost"
	"github.com/pgsindi/pgsindi/planner"
)

const (
	// cheapCandidates is how many candidates are tried without first asking Postgres for an estimate.
	cheapCandidates = 100
	// maxSpeculated is the most candidates that FirstQuery asks for.
	maxSpeculated = 4096
	// smallTable is the most rows of a table whose scan never counts as a fallback.
	smallTable = 1000
	// maxOtherBytes bounds the keys that pass the filter and that the view lacks.
	maxOtherBytes = 16 << 20
)

// A strategy says how the next round finds its candidates. It starts anew with each view.
type strategy struct {
	want  int  // candidates in the next round
	tried int  // candidates in the last round
	exact bool // the index searches exactly, whatever sindi.recall says
	// missed is set once Postgres has returned a page that needed more candidates.
	missed bool

	rounds int
	spent  float64 // the cost of the rounds and fetches so far
	table  cost.Table

	// vectors and nulls bound the rows that may pass the filter, with a vector and without one.
	vectors, nulls int

	filterID cost.FilterID
	filter   cost.Filter
	expected float64  // filter.Spread before the first round
	passing  *passing // set once their keys have been fetched

	ties      tiePrice
	previewed bool // the index has been asked whether the ranked rows would end in a tie
}

// passing has the rows that pass the filter.
type passing struct {
	vectors, nulls *index.Subset
	others         [][]byte // the keys that are in neither set
	otherBytes     int
	rows           int // more than the keys, if a join repeats some
}

func (p *passing) isFull() bool { return len(p.others) > maxCandidates || p.otherBytes > maxOtherBytes }

// FirstQuery returns the query with which Run is likely to search the index
// first, so that the caller can start on it early. It reports false if Run is likely to do something else.
func FirstQuery(r *Request, statistics *cost.Statistics) (index.Query, bool) {
	filter := r.knownFilter(statistics)
	want := r.wantFor(filter.Spread)
	widens := !r.Filtered || filter.Spread > 0 && !filter.PrefersRanking(cost.Table{}, want)
	return r.indexQuery(want, false), widens && want <= maxSpeculated
}

// knownFilter returns what earlier searches have shown of the filter. For values
// that are new, it assumes the spread of the statement's last search, if that search was cheap.
func (r *Request) knownFilter(statistics *cost.Statistics) cost.Filter {
	if !r.Filtered || r.RowSecurity {
		return cost.Filter{}
	}
	filter, known := statistics.Get(r.FilterID)
	if !known && r.Previous.FirstTry && r.wantFor(r.Previous.Spread) <= cheapCandidates {
		filter.Spread = r.Previous.Spread
	}
	return filter
}

// wantFor returns how many candidates should fill the page, if one in spread passes the filter.
func (r *Request) wantFor(spread float64) int {
	if !r.Filtered {
		return r.depth()
	}
	return cost.Candidates(r.depth(), spread)
}

// startStrategy resets the strategy for a new view, from the view's size and the filter's statistics.
func (s *search) startStrategy() error {
	r, view := s.request, s.view
	st := strategy{filterID: r.FilterID, filter: r.knownFilter(s.statistics), vectors: view.Vectors.Len(), nulls: view.Nulls.Len()}
	st.want = r.wantFor(st.filter.Spread)
	var vectorsErr, nullsErr error
	if len(r.Where) > 0 {
		st.vectors, vectorsErr = view.Vectors.AtMost(r.Where)
		st.nulls, nullsErr = view.Nulls.AtMost(r.Where)
	}
	if r.NoNulls {
		st.nulls = 0
	}

	// The index takes about this many bytes for each entry of a vector.
	const bytesPerEntry = 6
	rowEntries, score := int(view.Vectors.Bytes()+view.Vectors.DiskBytes())/bytesPerEntry/max(1, view.Vectors.Len()), cost.SparsevecScore
	if r.JSONB {
		score = cost.JSONBScore
	}
	st.table = cost.Table{
		Rows: st.vectors + st.nulls + view.Outliers.Len(), Score: score(rowEntries, len(r.Vector.Weights)),
		Partitions: r.Partitions, Unpruned: r.Unpruned,
	}
	s.strategy, s.candidates = st, new(candidates)
	return cmp.Or(vectorsErr, nullsErr)
}

// eligible returns how many rows could be in the result.
func (s *search) eligible() int {
	if st := &s.strategy; st.passing != nil {
		return st.vectors + st.nulls + len(st.passing.others)
	}
	return s.strategy.table.Rows
}

// isCheap reports whether the next round is too small to be worth an estimate.
func (s *search) isCheap() bool {
	return s.strategy.passing != nil || s.strategy.want <= max(cheapCandidates, s.request.depth())
}

// roundKeys estimates the number of candidates in a round that asks the index for want rows.
func (s *search) roundKeys(want int) int {
	unscored := s.view.Outliers.Len()
	if p := s.strategy.passing; p != nil {
		unscored = len(p.others)
	}
	return min(want+unscored, s.eligible()) + len(s.view.Recent) + len(s.touched)
}

func (s *search) roundCost(want int) float64 {
	return s.strategy.table.Round(s.roundKeys(want), min(s.request.depth(), want, s.eligible()), s.keysFirst)
}

func (s *search) budget() cost.Budget {
	return s.strategy.table.Budget(s.strategy.filter, s.strategy.spent)
}

// previewRanking finds out, before the keys that pass are fetched, whether the page is likely to end among the rows that score zero.
func (s *search) previewRanking(ctx context.Context) error {
	st := &s.strategy
	st.previewed = true
	// The page avoids the tie if about this many rows share a term with the query. The budget caps the number.
	needed := min(s.request.wantFor(st.filter.Spread), s.budget().SpareKeys())
	best, err := s.index.Search(ctx, s.request.indexQuery(max(1, needed), false))
	if err != nil || best.Rest != 0 {
		return err
	}
	return s.priceTies(Zeros)
}

func (s *search) isSmall() bool {
	return s.view.Vectors.Len()+s.view.Nulls.Len()+s.view.Outliers.Len() <= smallTable
}

// giveUp ends a search that cannot go on. That is a fallback, unless the table is so small that its scan is not worth a warning or a queue.
func (s *search) giveUp() (Kind, error) {
	switch {
	case s.isSmall():
		return Scan, nil
	case s.roundKeys(s.strategy.want) > maxCandidates:
		return Fallback, fallback.Because(fallback.Candidates)
	case s.request.OuterJoin && s.candidates.allRows():
		return Fallback, fallback.Because(planner.ReasonOuterJoin)
	}
	return Fallback, fallback.Because(fallback.GaveUp)
}

// startRound charges the budget for the candidates, and takes out those that row security hides.
func (s *search) startRound() (err error) {
	st, c := &s.strategy, s.candidates
	if st.rounds == 0 {
		st.expected = st.filter.Spread
	}
	st.rounds, st.spent = st.rounds+1, st.spent+s.roundCost(st.want)
	c.keys, c.hidden, err = s.visible(c.keys)
	return err
}

// estimate asks Postgres's planner about the filter.
func (s *search) estimate() error {
	st := &s.strategy
	estimate, err := s.session.Estimate()
	if err != nil {
		return err
	}
	st.filter = st.filter.Estimated(estimate, s.eligible())
	if s.request.RowSecurity {
		st.filterID.Estimate = estimate.Rows
		if known, ok := s.statistics.Get(st.filterID); ok && known.Fetch > 0 {
			st.filter = known
		}
	}
	st.want = max(2*st.tried, s.request.wantFor(st.filter.Spread))
	return nil
}

// fetchPassing fetches the keys of the rows that pass the filter. It stops early if they are far more than was expected.
func (s *search) fetchPassing() error {
	st := &s.strategy
	// An estimate can be off by any factor, so the limit also goes by what the rounds have shown.
	widened := max(2*st.tried, s.request.wantFor(st.filter.Observed))
	limit := max(int(cost.Growth*st.filter.Rows), cost.KeysFor(max(widened, cheapCandidates)), s.budget().SpareKeys())

	p, started := &passing{vectors: s.view.Vectors.Subset(), nulls: s.view.Nulls.Subset()}, time.Now()
	err := s.session.Passing(limit, st.filter.Rows, func(key []byte) {
		if p.rows++; key != nil && !p.vectors.Add(key) && !p.nulls.Add(key) && !p.isFull() {
			p.others, p.otherBytes = append(p.others, bytes.Clone(key)), p.otherBytes+len(key)
		}
	})
	st.spent += st.filter.Fetch
	st.filter = st.filter.Fetched(p.rows, time.Since(started), s.eligible())
	switch {
	case err != nil:
		return err
	case p.isFull():
		return fallback.Because(fallback.Candidates)
	case p.rows >= limit:
		st.filter, st.want = st.filter.Underestimated(), widened
	default:
		st.passing, st.vectors, st.nulls = p, p.vectors.Len(), p.nulls.Len()
		st.want, st.missed = s.request.depth(), false
	}
	return nil
}

// widen sets how many candidates the next round has, after the check has found too few.
func (s *search) widen() {
	r, st := s.request, &s.strategy
	st.tried = st.want
	switch short := !s.page.holds(r.depth()); {
	case s.turnExact(s.page):
	case short && r.Filtered && st.passing == nil:
		passed := 0
		if s.page.Rows > 0 {
			passed = s.page.Skipped + s.page.Rows
		}
		st.filter = st.filter.Missed(st.tried, passed)
		st.want = min(max(2*st.tried, r.wantFor(st.filter.Spread)), cost.Growth*cost.Growth*st.tried)
	default:
		st.want, st.missed = cost.Growth*st.want, true
	}
}

// widenAtOnce asks more of the index before anything was fetched, because even the best case is not complete.
func (s *search) widenAtOnce(bestCase Page) {
	if st := &s.strategy; !s.turnExact(bestCase) {
		st.tried, st.want = st.want, cost.Growth*max(st.want, len(s.candidates.hits)/2)
	}
}

// turnExact makes the next round exact, if a page is short because of the threshold.
// Only an exact search can show that no row above the threshold was missed.
func (s *search) turnExact(p Page) bool {
	turns := !p.holds(s.request.depth()) && !s.candidates.exact && s.request.Threshold.rejects(s.candidates.rest)
	s.strategy.exact = s.strategy.exact || turns
	return turns
}

// learn updates the filter's selectivity statistics from the number of candidates that the accepted page needed.
func (s *search) learn() {
	r, st := s.request, &s.strategy
	if r.Filtered && st.passing == nil && s.page.holds(r.depth()) && s.page.Last.Valid {
		hits, reach := s.candidates.hits, 0
		for reach < len(hits) && hits[reach].Score >= s.page.Last.Product {
			reach++
		}
		st.filter = st.filter.Reached(reach, r.depth(), st.expected)
	}
	s.saveStatistics()
}

func (s *search) saveStatistics() {
	if s.request.Filtered {
		s.statistics.Put(s.strategy.filterID, s.strategy.filter)
	}
}
