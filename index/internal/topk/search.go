package topk

import (
	"math"

	"github.com/pgsindi/pgsindi/index/internal/mem"
)

const (
	// If a search finds fewer than k positive scores, it divides its forecast by
	// retryDivisor and scans again, at most maxRetries times. It then becomes exact.
	retryDivisor, maxRetries = 2.5, 4
	// A forecast is replaced if k rows of the next segment have a product of more than farAbove times as much.
	farAbove = 2
)

// Search runs the search at an effort, and discards the results of any earlier
// run. Only an exact search finds the rows that score zero or less, so an
// approximate search that finds fewer than k positive scores goes on as an exact one.
func (s *Searcher) Search(level float64) {
	exact := level == Exact
	if exact {
		level = firstPassEffort
	}
	s.restart(newEffort(level, s.best.k))
	highest := s.scanByForecasts(s.best.k, s.firstForecast(s.best.k))
	s.reorderPool()
	for retry := 0; retry < maxRetries && highest > 0 && !s.best.hasKPositive(); retry++ {
		highest /= retryDivisor
		s.scanAgain(highest)
	}
	if exact || !s.best.hasKPositive() {
		s.completeExactly()
	} else {
		s.scanAgain(s.best.threshold)
	}
}

// restart forgets any earlier run, and reorders the outlier rows, which have no postings to be found by.
func (s *Searcher) restart(e effort) {
	s.effort, s.margin, s.prefetched = e, margin{deviations: e.deviations}, -1
	s.best.reset()
	s.batch, s.reordered = s.batch[:0], mem.Resize(s.reordered, len(s.segments))
	for i := range s.segments {
		s.states[i].scanState, s.reordered[i] = scanState{}, s.reordered[i][:0]
		for _, slot := range s.segments[i].Outliers {
			if s.passes(i, int(slot)) {
				s.batch = append(s.batch, candidate{rowID: rowID{int32(i), slot}})
			}
		}
	}
	s.reorder(s.batch)
}

// scanByForecasts scans each segment with a forecast of the k-th score, which it
// revises by the candidates of the segments before. It returns the highest forecast.
func (s *Searcher) scanByForecasts(k int, forecast float64) (highest float64) {
	floor, seen := 0.0, 0
	for i := range s.segments {
		if s.states[i].passing == 0 {
			continue
		}
		if seen > 0 {
			forecast, floor = s.revise(k, forecast, float64(seen)/float64(s.filter.passing))
		}
		if s.open(i, forecast); s.greatestProduct > farAbove*forecast {
			if least := s.leastForecast(i, k); least > farAbove*forecast {
				forecast = least
				s.open(i, forecast)
			}
		}
		s.scanApproximately(i, floor)
		s.limitPool(k)
		highest, seen = max(highest, forecast), seen+s.states[i].passing
	}
	return highest
}

// scanAgain scans the segments whose forecast was too far above a threshold, and reorders their candidates.
func (s *Searcher) scanAgain(threshold float64) {
	for i := range s.segments {
		if s.states[i].threshold > s.effort.tolerance*threshold {
			s.open(i, threshold)
			s.scanApproximately(i, 0)
			s.limitPool(s.best.k)
		}
	}
	s.reorderPool()
}

// completeExactly makes the result of an approximate search exact.
func (s *Searcher) completeExactly() {
	dropped := s.margin.dropped
	s.effort, s.margin = effort{}, margin{exact: true}
	for i := range s.segments {
		state := &s.states[i]
		// This bounds the scores of the segment's rows that have not been reordered.
		switch upper := max(state.belowFloor, dropped) + state.skipped; {
		case state.passing == 0 || upper == 0:
		case upper < s.best.threshold:
			s.best.exclude(upper)
		default:
			s.scanExactly(i)
		}
		// Without a positive threshold nothing can be pruned, so it is worth finding one soon.
		if !s.best.hasKPositive() {
			s.reorderPool()
		}
		s.limitPool(s.best.k)
	}
	s.reorderPool()
	if s.margin.dropped > 0 {
		s.best.exclude(s.margin.dropped)
	}
	// No other row scores above zero. They are needed only until k rows are known not to score below it.
	for i := 0; i < len(s.segments) && s.best.threshold < aboveZero; i++ {
		s.reorderRows(i, aboveZero)
	}
}

// reorderRows reorders the rows of segment i that pass the filter, without the help
// of postings. It may stop once the threshold has reached enough.
func (s *Searcher) reorderRows(i int, enough float64) {
	const step = 8 * reorderBatch
	s.markReordered(i, 1)
	s.batch = s.batch[:0]
	s.eachPossible(i, func(slot int) (more bool) {
		if s.accumulator.Carries[slot] == 0 && s.passes(i, slot) {
			s.batch = append(s.batch, candidate{rowID: rowID{int32(i), uint16(slot)}})
		}
		if len(s.batch) == step {
			s.reorder(s.batch)
			s.batch = s.batch[:0]
		}
		return s.best.threshold < enough
	})
	s.reorder(s.batch)
	s.markReordered(i, 0)
}

// SearchPassing is an exact search that reads no postings. It reorders every row that passes the filter.
func (s *Searcher) SearchPassing() {
	s.restart(effort{})
	s.filter.passing = 0
	for i := range s.segments {
		s.reorderRows(i, math.Inf(1))
		s.filter.passing += len(s.reordered[i])
	}
}
