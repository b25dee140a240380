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
// Searchers are reused, and the accumulator's carries, the pool's counts and the dense
// query must be all zero between searches. A search that panics may leave them dirty, so do not defer Close.
type Searcher struct {
	segments   []segment.Segment
	liveRows   int
	states     []segmentState // one for each segment
	filter     filter
	best       collector
	forecaster *Forecaster

	vector       segment.Vector
	query        []segment.Entry // the vector without its zeros; a term is its position in vector
	lightTerms   int             // how many entries at the end of query get no postings read; see SearchFixed
	translations []translation
	matches      []match // the backing array of each segmentState.local

	// A true score differs from the score of the stored row by at most
	// relativeError times the sum of the products' magnitudes, plus absoluteError.
	relativeError, absoluteError float64

	effort    effort
	margin    margin
	pool      pool
	readAhead readAhead
	reordered [][]uint16 // for each segment, the slots of the rows that have been reordered
	estimate  float64    // what the first forecast was made from; see Forecaster

	// These describe the segment that is being scanned.
	accumulator          *simd.Accumulator
	positives, negatives []cursor // by the sign of their products
	depth                int      // how many postings the positives have for each row
	greatestProduct      float64  // of the positives
	unit                 float64  // the score that a sum of 1 stands for
	prefetched           int      // the segment whose lists the last scan has prefetched

	// Buffers.
	names     dict.Dictionary
	kept      []match
	densities []float64 // one for each of positives; see pruneExact
	runs      []simd.Run
	spans     []simd.Span
	batch     []candidate
	reorderer reorderer
}

// A segmentState is what a search knows of one segment.
type segmentState struct {
	// numbering is the same in two segments if the query's terms have the same numbers in both. It is 0 until the next two fields are set.
	numbering   int
	translation int     // the index in Searcher.translations for the segment's vocabulary
	local       []match // the query's terms that are among the segment's local terms
	inFilter    bool    // the query's terms are in the reorderer's filter under this segment's numbers

	passing  int        // an upper bound on the rows that pass the filter
	possible [][]uint16 // the slots that give that bound, unless the subset gives it

	scanState
}

// A scanState describes the last scan of a segment.
type scanState struct {
	threshold  float64 // what the scan took the threshold to be
	skipped    float64 // the most that the skipped postings can add to a row's score
	belowFloor float64 // the most that the other postings add to a row that did not become a candidate
}

var searchers = sync.Pool{New: func() any { return &Searcher{accumulator: new(simd.Accumulator)} }}

// Start returns a searcher for a request. It fails if the vector has a term twice;
// all else must have been checked. The snapshot and the vector must stay as they are until Close.
func Start(snapshot *segment.Snapshot, r Request) (*Searcher, error) {
	s := searchers.Get().(*Searcher)
	if err := s.setQuery(r.Vector, snapshot.Longest); err != nil {
		return nil, err
	}
	s.segments, s.liveRows = snapshot.Segments, snapshot.Rows
	s.best.k, s.best.spare = min(r.K, max(1, snapshot.Rows)), min(r.Spare, snapshot.Rows)
	s.best.reset()
	s.states, s.matches, s.estimate = mem.Resize(s.states, len(s.segments)), s.matches[:0], 0
	s.setFilter(r.Where, r.Among)
	s.reorderer.start(snapshot)
	s.readAhead.start(len(snapshot.Mapped) > 0)
	return s, nil
}

// setQuery takes the query, and bounds the error of its inner product with a row
// of at most longest entries.
func (s *Searcher) setQuery(v segment.Vector, longest int) error {
	if err := s.checkRepeats(v); err != nil {
		return err
	}
	query := s.query[:0]
	var mass float64
	for i, weight := range v.Weights {
		if weight != 0 {
			query = append(query, segment.Entry{Term: uint32(i), Weight: weight})
			mass += float64(segment.Magnitude(weight))
		}
	}
	s.vector, s.query = v, query
	// A float32 sum of n products rounds each of them at most n times. Three more
	// roundings allow for factors that were rounded to float32 before they got here.
	roundings := float64(min(len(s.query), longest) + 3)
	s.relativeError = 1.01 * (segment.RoundingError + roundings*0x1p-24)
	s.absoluteError = 1e-37 * (1 + mass)
	return nil
}

// checkRepeats fails if a term has two weights that are not zero.
func (s *Searcher) checkRepeats(v segment.Vector) error {
	ascending := len(v.Tokens) == 0
	for i := 1; ascending && i < len(v.IDs); i++ {
		ascending = v.IDs[i-1] < v.IDs[i]
	}
	if ascending {
		return nil
	}
	s.names.Reset()
	for i, weight := range v.Weights {
		if before := s.names.Len(); weight != 0 && int(s.names.Intern(v.Term(i))) < before {
			return v.RepeatedTermError(i)
		}
	}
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
		rest = math.Inf(-1)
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
	s.reorderer.close()
	for i := range s.translations {
		s.translations[i].vocabulary = nil
	}
	clear(s.states)
	s.positives, s.negatives, s.spans = forget(s.positives), forget(s.negatives), forget(s.spans)
	s.filter, s.translations = filter{slots: forget(s.filter.slots)}, s.translations[:0]
	s.segments, s.forecaster, s.vector = nil, nil, segment.Vector{}
	searchers.Put(s)
}

// forget returns a buffer without the pointers that it has held. It drops a large one, which would be slow to clear after each search.
func forget[T any](buffer []T) []T {
	if cap(buffer) > 1024 {
		return nil
	}
	clear(buffer[:cap(buffer)])
	return buffer[:0]
}
