package topk

import "github.com/pgsindi/pgsindi/index/internal/mem"

// The pool holds the candidates that wait to be reordered. They wait because the
// threshold keeps rising during the scan, so that many of them never need to be.
const (
	// The pool is drained before the end of the scan if it grows beyond
	// poolLimit + poolLimitPerRow*k candidates.
	poolLimit, poolLimitPerRow = 1 << 15, 256
	// ranks is the number of buckets into which the pool is sorted.
	ranks = 32
	// minRound is how many candidates drainPool reorders in each of its first rounds.
	minRound = 16
)

// drainPool reorders the candidates in the pool, the most promising first. It works
// in rounds, because each round raises the threshold and refines the margin, which
// rules out more of the remaining candidates.
func (s *Searcher) drainPool() {
	waiting := s.sortPool()
	s.pool = s.pool[:0]
	for done := 0; len(waiting) > 0; done += len(s.batch) {
		s.batch = s.batch[:0]
		width := s.margin.width()
		for len(waiting) > 0 && len(s.batch) < max(minRound, done/2) {
			c := waiting[0]
			waiting = waiting[1:]
			state := &s.states[c.segment]
			if state.estimate(int(c.sum))+s.margin.maxResidual(state, width) >= s.best.threshold {
				s.batch = append(s.batch, c)
			} else {
				s.excludeSums(state, int(c.sum))
			}
		}
		s.reorder(s.batch)
	}
}

// sortPool drops the candidates that can no longer reach the threshold, and returns
// the others, the most promising first. A candidate is the more promising the less
// of its segment's margin it needs to reach the threshold. It is a counting sort.
func (s *Searcher) sortPool() []candidate {
	s.poolRanks = mem.Resize(s.poolRanks, len(s.pool))
	kept := s.pool[:0]
	var starts [ranks]int
	current, floor, ranksPerSum := int32(-1), 0, 0.0
	for _, c := range s.pool {
		state := &s.states[c.segment]
		if c.segment != current {
			current, floor = c.segment, s.floor(state)
			ranksPerSum = ranks / float64(max(1, state.leastSum(s.threshold(), s.margin.expectedResidual(state))-floor))
		}
		if int(c.sum) < floor {
			s.excludeSums(state, int(c.sum))
			continue
		}
		rank := max(0, ranks-1-int(float64(int(c.sum)-floor)*ranksPerSum))
		s.poolRanks[len(kept)] = uint8(rank)
		kept = append(kept, c)
		starts[rank]++
	}
	total := 0
	for rank, n := range starts {
		starts[rank] = total
		total += n
	}
	s.sortedPool = mem.Resize(s.sortedPool, len(kept))
	for at, c := range kept {
		s.sortedPool[starts[s.poolRanks[at]]] = c
		starts[s.poolRanks[at]]++
	}
	return s.sortedPool
}
