package topk

import (
	"math"
	"sync"

	"github.com/pgsindi/pgsindi/index/internal/dict"
	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/simd"
)

// Kernels are the kernels that searches call. Tests wrap them to count a search's work.
var Kernels = simd.Active()

// A Request says what to search for. Its fields mean what those of index.Query do.
type Request struct {
	Vector   segment.Vector
	K, Spare int
	Where    []Condition
	Among    []segment.Bitmap // one for each segment, or nil to search all rows
}

// A Searcher holds the state and the buffers of one search.
//
// Searchers are reused, and sums and dense.weights must be all zero between
// searches. A search that panics may leave them dirty, so do not defer Close.
type Searcher struct {
	segments []segment.Segment
	liveRows int
	states   []segmentState // one for each segment
	filter   filter
	best     collector

	terms        dict.Dictionary // the query's terms
	query        []segment.Entry // the query, with its terms numbered by terms
	translations []translation
	matches      []match // the backing array of each segmentState.local

	// A true score differs from the score of the stored row by at most
	// relativeError times the sum of the products' magnitudes, plus absoluteError.
	relativeError, absoluteError float64

	margin margin
	// forecasts has the scores that an approximate search expects of its best rows.
	// They give it a threshold before it has reordered those rows.
	forecasts scoreHeap
	pool      []candidate

	// These describe the open segment, which is the one being scanned.
	sums    *simd.Sums
	cursors []cursor
	runs    []simd.Run
	primed  []scoredRow // the rows that prime has reordered already

	// Buffers.
	spans      []simd.Span
	found      []int32
	batch      []candidate
	poolRanks  []uint8
	sortedPool []candidate
	dense      denseQuery
	rows       [reorderBatch]simd.Row
	products   [reorderBatch]simd.Products
}

// A segmentState is what a search knows of one segment.
type segmentState struct {
	matched     bool    // the next two fields are set
	translation int     // the index in Searcher.translations for the segment's vocabulary
	local       []match // the query's terms that are among the segment's local terms

	passing   int        // an upper bound on the rows that pass the filter
	narrowest *Condition // the condition that gives that bound, or nil if the subset gives it

	unit    float64 // the score that a sum of 1 stands for
	skipped float64 // the most that the skipped postings can add to a row's score
	cutoff  float64 // an approximate search skips products below about this; 0 in an exact search
}

// A candidate is a row and its accumulated sum.
type candidate struct {
	segment int32
	slot    uint16
	sum     int16
}

// noSum stands in for the sum of a row that is reordered without its postings. It
// is below every floor, so such a row is not collected as well.
const noSum = math.MinInt16

var searchers = sync.Pool{New: func() any { return &Searcher{sums: new(simd.Sums)} }}

// Start returns a searcher for a request. It fails if the vector has a term twice;
// all else must have been checked. The snapshot must stay alive until Close.
func Start(snapshot *segment.Snapshot, r Request) (*Searcher, error) {
	s := searchers.Get().(*Searcher)
	if err := s.setQuery(r.Vector, snapshot.Longest); err != nil {
		return nil, err
	}
	s.segments, s.liveRows, s.filter = snapshot.Segments, snapshot.Rows, filter{where: r.Where, among: r.Among}
	s.best.k, s.best.spare = min(r.K, max(1, snapshot.Rows)), min(r.Spare, snapshot.Rows)
	s.best.reset()
	s.states, s.matches = mem.Resize(s.states, len(s.segments)), s.matches[:0]
	clear(s.states)
	s.countPassing()
	s.dense.weights = mem.Resize(s.dense.weights, snapshot.Terms)
	return s, nil
}

// setQuery copies the query, and bounds the error of its inner product with a row
// of at most longest entries.
func (s *Searcher) setQuery(v segment.Vector, longest int) error {
	s.terms.Reset()
	s.query = s.query[:0]
	var mass float64
	for i, weight := range v.Weights {
		if weight == 0 {
			continue
		}
		term := s.terms.Intern(v.Term(i))
		if int(term) < len(s.query) {
			return v.RepeatedTermError(i)
		}
		s.query = append(s.query, segment.Entry{Term: term, Weight: weight})
		mass += float64(segment.Magnitude(weight))
	}
	// A float32 sum of n products rounds each of them at most n times. Three more
	// roundings allow for factors that were rounded to float32 before they got here.
	roundings := float64(min(len(s.query), longest) + 3)
	s.relativeError = 1.01 * (segment.RoundingError + roundings*0x1p-24)
	s.absoluteError = 1e-37 * (1 + mass)
	return nil
}

// K returns how many rows the search looks for, which is less than the request's K if the snapshot has fewer.
func (s *Searcher) K() int { return s.best.k }

// Finish sorts the rows that the search found, best first, and returns how many
// there are. rest and slack are the bounds that index.Result describes.
func (s *Searcher) Finish() (hits int, rest, slack float64) {
	b := &s.best
	b.trim()
	switch {
	case len(b.rows) == s.filter.passing:
		rest = negativeInfinity
	case b.threshold > 0:
		rest = max(b.rest, 0) // rows that share no term with the query score zero
	default:
		rest = b.rest
	}
	slack = s.absoluteError
	for _, row := range b.rows {
		slack = max(slack, row.upper-row.score, row.score-row.lower)
	}
	return len(b.rows), rest, slack
}

// Hit returns row i of a finished search. The key lies in the snapshot's memory.
func (s *Searcher) Hit(i int) (key []byte, score float64) {
	row := &s.best.rows[i]
	return s.segments[row.segment].Keys.Bytes(uint32(row.slot)), row.score
}

// Close gives the searcher back for reuse, after dropping its references to the snapshot.
func (s *Searcher) Close() {
	s.dense.set(nil, nil)
	for i := range s.translations {
		s.translations[i].vocabulary = nil
	}
	clear(s.rows[:])
	s.segments, s.filter, s.translations = nil, filter{}, s.translations[:0]
	searchers.Put(s)
}
