package topk

import (
	"math"

	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// SearchFixed is the paper's algorithm 4. It accumulates all postings of the heaviest terms
// that hold a share beta of the query's mass, and reorders the gamma rows with the greatest
// sums. If that gives fewer than k positive scores, it searches exactly instead. It must be
// the searcher's first search.
func (s *Searcher) SearchFixed(beta float64, gamma int) {
	s.lightTerms = len(s.query) - segment.Heaviest(s.query, beta)
	// With no cutoff, the forecasts serve only to keep rows with low sums out of the pool.
	s.restart(effort{floor: 0.5, candidates: math.MaxInt32, tolerance: 2})
	forecast := s.scanByForecasts(gamma, s.firstForecast(gamma))
	best := s.pool.drain()
	for retry := 1; forecast > 0 && (len(best) < gamma || float64(best[gamma-1].key) < s.effort.floor*forecast); retry++ {
		if forecast /= retryDivisor; retry == maxRetries {
			forecast = 0
		}
		for i := range s.segments {
			s.open(i, forecast)
			s.scanApproximately(i, 0)
			s.limitPool(gamma)
		}
		best = s.pool.drain()
	}
	s.reorder(best[:min(gamma, len(best))])
	if s.lightTerms = 0; !s.best.hasKPositive() {
		s.Search(Exact)
	}
}
