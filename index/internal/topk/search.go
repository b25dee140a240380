package topk

// Exact is the effort of an exact search.
const Exact = 0

// The sums are collected in ranges of slots, so that the threshold can rise from
// one range to the next. The first range has firstRange slots, or unprimedRange if
// there is no positive threshold yet. Each later range is as long as all before it
// together, so each holds about k rows that reach the threshold.
const firstRange, unprimedRange = 4096, 128

// Search runs the search at an effort, and discards the results of any earlier
// run. Only an exact search finds the rows that score zero or less, so an
// approximate search that finds fewer than k positive scores is run again exactly.
func (s *Searcher) Search(effort float64) {
	s.scan(effort)
	if effort != Exact && !s.best.hasKPositive() {
		s.scan(Exact)
	}
}

// scan is the paper's algorithm 2, with pruning by the threshold.
func (s *Searcher) scan(effort float64) {
	s.best.reset()
	s.margin.reset(effort)
	s.forecasts.reset(s.best.k)
	s.pool = s.pool[:0]
	rowsBefore := 0
	for i := range s.segments {
		if s.states[i].passing == 0 {
			continue
		}
		s.reorderOutliers(i)
		s.prefetchLists(i + 1)
		if maxScore := s.open(i, len(s.query)); maxScore < s.best.threshold {
			s.best.exclude(maxScore)
		} else {
			s.scanSegment(i, rowsBefore)
		}
		rowsBefore += len(s.segments[i].Rows)
	}
	s.drainPool()
}

// scanSegment searches segment i, which is open. rowsBefore counts the rows of the
// segments that were searched before it.
func (s *Searcher) scanSegment(i, rowsBefore int) {
	seg, state := &s.segments[i], &s.states[i]
	s.primed = s.primed[:0]
	if s.threshold() <= aboveZero {
		s.prime(i)
	}
	switch {
	case s.threshold() <= aboveZero: // nothing can be pruned
	case s.margin.exact:
		s.pruneExact(i)
	default:
		s.pruneApproximate(i)
	}
	read := s.accumulate(i)
	// The primed rows are scored already. Their sums serve only to teach the margin.
	for _, row := range s.primed {
		row.sum, s.sums[row.slot] = s.sums[row.slot], noSum
		s.margin.observe(state, row)
	}

	pooled := len(s.pool)
	if floor := s.floor(state); floor > 0 && fewPostings(seg, read) {
		s.excludeSums(state, floor-1)
		s.addCandidates(i, s.collectSparse(i, read, floor))
		for _, row := range s.primed {
			s.sums[row.slot] = 0
		}
	} else {
		s.collectSegment(i, rowsBefore)
	}
	if rowsBefore > 0 {
		// The threshold will rise with the rows still to come. Of the candidates that this
		// segment added to the pool, about this share will then be left to reorder.
		share := min(1, float64(rowsBefore)/float64(s.liveRows))
		s.margin.balance(share*float64(len(s.pool)-pooled), read+len(seg.Rows)/sparseCost)
	}
	if len(s.pool) > poolLimit+poolLimitPerRow*s.best.k {
		s.drainPool()
	}
}

// collectSegment collects the candidates from all sums of the open segment, range by range.
func (s *Searcher) collectSegment(i, rowsBefore int) {
	seg, state := &s.segments[i], &s.states[i]
	for _, slot := range seg.Outliers {
		s.sums[slot] = noSum
	}
	for from := 0; from < len(seg.Rows); {
		step := firstRange
		if s.selective(i) {
			step = len(seg.Rows)
		} else if s.threshold() <= aboveZero {
			step = unprimedRange
		}
		to, floor := min(len(seg.Rows), from+max(step, rowsBefore+from)), s.floor(state)
		s.excludeSums(state, floor-1)
		s.addCandidates(i, s.collectRange(i, from, to, floor))
		from = to
	}
}

// threshold returns the score that a row must reach. An exact search takes it from
// the reordered rows. An approximate search also trusts its forecasts.
func (s *Searcher) threshold() float64 {
	if forecast := s.forecasts.kth(); !s.margin.exact && forecast > s.best.threshold {
		return forecast
	}
	return s.best.threshold
}

// floor returns the least sum with which a row of a segment enters the pool.
func (s *Searcher) floor(state *segmentState) int {
	floor := state.leastSum(s.threshold(), s.margin.maxResidual(state, s.margin.width()))
	if !s.margin.exact {
		return max(1, floor)
	}
	return floor
}

// excludeSums records that a segment's rows with at most this sum are not reordered.
// If such rows could still reach the threshold, the search is an approximate one,
// and its bound on the rows left out does not cover them.
func (s *Searcher) excludeSums(state *segmentState, sum int) {
	if upper := state.estimate(sum) + state.skipped; sum > noSum && upper < s.best.threshold {
		s.best.exclude(upper)
	}
}

// addCandidates takes the rows that were collected from segment i. It first raises
// the threshold with the best k of them: an exact search reorders those, and an
// approximate search forecasts their scores. The rows that were not reordered then
// enter the pool, if they can still reach the threshold.
func (s *Searcher) addCandidates(i int, found []int32) {
	if len(found) == 0 {
		return
	}
	state := &s.states[i]
	expected := s.margin.expectedResidual(state)
	likely, n := state.leastSum(s.threshold(), expected), 0
	for at, word := range found {
		if sumOf(word) >= likely {
			found[at], found[n] = found[n], word
			n++
		}
	}
	best := greatest(found[:n], s.best.k)
	if !s.margin.exact {
		for _, word := range best {
			s.forecasts.add(state.estimate(sumOf(word)) + expected)
		}
		// A few rows are reordered all the same, while the margin needs residuals to learn from.
		if best = best[:min(len(best), enoughResiduals)]; !s.margin.needsResiduals(state) {
			best = nil
		}
	}
	s.reorder(s.batchOf(i, best))

	floor, greatestExcluded := s.floor(state), noSum
	for _, word := range found[len(best):] {
		if sum := sumOf(word); sum >= floor {
			s.pool = append(s.pool, candidateOf(i, word))
		} else {
			greatestExcluded = max(greatestExcluded, sum)
		}
	}
	s.excludeSums(state, greatestExcluded)
}
