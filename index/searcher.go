package index

import (
	"cmp"
	"slices"
	"sync"

	"github.com/pgsindi/pgsindi/internal/kernel"
	_ "github.com/pgsindi/pgsindi/simd" // chooses kernel.Active
)

// A searcher is the working memory of one search. Between searches its
// accumulator and its dense query are all zero, so one that panics is not reused.
type searcher struct {
	snapshot *snapshot
	filter   filter
	best     best

	terms        dictionary // of the query
	query        []entry    // by number in terms
	translations []translation
	visits       []visit // by part
	matches      []match // holds those of the visits

	// A true score differs from the stored one by at most relative times the sum
	// of the products' magnitudes, plus absolute.
	relative, absolute float64

	sums    *kernel.Sums
	cursors []cursor
	runs    []kernel.Run
	spans   []kernel.Span
	harvest []int32
	batch   []candidate
	scouted []scored
	pool    []candidate
	grader  grader
	margin  margin
	// forecasts has the scores that an approximate search expects of its best rows.
	forecasts podium

	dense    denseQuery
	rows     [reorderBatch]kernel.Row
	products [reorderBatch]kernel.Products
}

// A visit is what a search has learned of one part.
type visit struct {
	matched     bool
	translation int     // of the part's vocabulary
	own         []match // among the part's own terms

	passing   int        // at most so many of its rows pass the filter
	narrowest *Condition // the one that says so, unless the subset does

	unit   float64 // the score that 1 in the accumulator stands for
	unread float64 // the most that the postings not read add to a row's score
	cut    float64 // in an approximate search, the product below which postings were not read
}

// A candidate is a row and its accumulated sum.
type candidate struct {
	part int32
	slot uint16
	sum  int16
}

const reorderBatch = 128

var searchers = sync.Pool{New: func() any { return &searcher{sums: new(kernel.Sums)} }}

// begin returns a searcher for q. The caller must release its snapshot.
func (v *View) begin(q Query) (*searcher, error) {
	if err := q.check(); err != nil {
		return nil, err
	}
	filter, err := newFilter(q, v)
	if err != nil {
		return nil, err
	}
	s := searchers.Get().(*searcher)
	if err := s.load(q.Vector, v.snapshot.longest); err != nil {
		return nil, err
	}
	if v.released.Load() || !v.snapshot.retain() {
		return nil, errReleased
	}
	s.snapshot, s.filter = v.snapshot, filter
	s.best.start(min(q.K, max(1, v.Len())), min(q.Spare, v.Len()))
	s.visits, s.matches = resized(s.visits, len(s.snapshot.parts)), s.matches[:0]
	clear(s.visits)
	s.survey()
	s.dense.weights = resized(s.dense.weights, s.snapshot.terms)
	return s, nil
}

// load takes in the query, to be multiplied by rows of at most longest entries.
func (s *searcher) load(v Vector, longest int) error {
	s.terms.reset()
	s.query = s.query[:0]
	var mass float64
	for i, weight := range v.Weights {
		if weight == 0 {
			continue
		}
		term := s.terms.intern(v.term(i))
		if int(term) < len(s.query) {
			return v.errRepeated(i)
		}
		s.query = append(s.query, entry{term, weight})
		mass += float64(magnitude(weight))
	}
	// A float32 sum of n products rounds each of them at most n times. Three more
	// allow for factors that were rounded to float32 on their way here.
	roundings := float64(min(len(s.query), longest) + 3)
	s.relative = 1.01 * (roundingError + roundings*0x1p-24)
	s.absolute = 1e-37 * (1 + mass)
	return nil
}

// finish returns the result among so many rows, and gives up the searcher.
func (s *searcher) finish(rows int) Result {
	result := s.best.result(s.snapshot.parts, rows)
	result.Slack = max(result.Slack, s.absolute)
	s.end()
	return result
}

// end gives up the searcher, which then refers to no index.
func (s *searcher) end() {
	s.dense.set(nil, nil)
	for i := range s.translations {
		s.translations[i].common = nil
	}
	clear(s.rows[:])
	s.snapshot, s.filter, s.translations = nil, filter{}, s.translations[:0]
	searchers.Put(s)
}

// distinct sorts candidates by where they lie, and drops repeats.
func distinct(candidates []candidate) []candidate {
	slices.SortFunc(candidates, func(a, b candidate) int {
		if a.part != b.part {
			return cmp.Compare(a.part, b.part)
		}
		return int(a.slot) - int(b.slot)
	})
	return slices.Compact(candidates)
}

// reorder scores candidates by their full vectors, and offers them to s.best.
func (s *searcher) reorder(candidates []candidate) {
	for batch := range slices.Chunk(candidates, reorderBatch) {
		s.multiply(batch)
		for i, c := range batch {
			row := s.scored(i, c)
			s.margin.observe(&s.visits[c.part], row)
			s.best.offer(row)
		}
	}
}

// multiply fills s.rows and s.products for a batch.
func (s *searcher) multiply(batch []candidate) {
	rows := s.rows[:len(batch)]
	for i, c := range batch {
		rows[i] = s.snapshot.parts[c.part].row(c.slot)
	}
	from := 0
	for i, c := range batch {
		v := s.match(int(c.part))
		if shared := s.translations[v.translation].matches; !s.dense.holds(shared, v.own) {
			kernel.Active.Reorder(s.dense.weights, rows[from:], s.products[from:i])
			s.dense.set(shared, v.own)
			from = i
		}
	}
	kernel.Active.Reorder(s.dense.weights, rows[from:], s.products[from:len(batch)])
}

// scored returns candidate i of the batch last multiplied.
func (s *searcher) scored(i int, c candidate) scored {
	scale := float64(pow2(int(s.rows[i].Exp)))
	positive, negative := s.products[i].Positive*scale, s.products[i].Negative*scale
	score, slack := positive+negative, (positive-negative)*s.relative+s.absolute
	row := scored{candidate: c, score: score, lower: score - slack, upper: score + slack}
	if negative == 0 && row.lower < 0 {
		row.lower = 0
	}
	if positive == 0 && row.upper > 0 {
		row.upper = 0
	}
	return row
}

// reorderGiants scores the rows of a part that have no postings.
func (s *searcher) reorderGiants(part int) {
	s.batch = s.batch[:0]
	for _, slot := range s.snapshot.parts[part].giants {
		if s.admits(part, int(slot)) {
			s.batch = append(s.batch, candidate{part: int32(part), slot: slot, sum: hidden})
		}
	}
	s.reorder(s.batch)
}
