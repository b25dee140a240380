package topk

import (
	"math"

	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/index/internal/stats"
)

// These constants affect how long a search takes to reach a recall. They do not
// affect which recall it reaches, because the calibration measures that.
const (
	// At effort 1 the cutoff is firstCutoff of the threshold. Each further step of
	// effort multiplies it by cutoffStep.
	firstCutoff, cutoffStep = 0.5, 0.76
	// The standard deviation of the residuals is taken to be at least minDeviation
	// cutoffs, to allow for rare large residuals that have not been seen yet.
	minDeviation = 0.45
	// A search ignores its residuals until it has seen minResiduals, and reorders
	// rows early until it has seen enoughResiduals.
	minResiduals, enoughResiduals = 4, 16
	// Reordering a row takes as long as accumulating rowCost postings. If reordering
	// would take longer than accumulating, the cutoff is multiplied by cutoffBackoff.
	rowCost, cutoffBackoff = 200, 0.8
	// Postings are rounded up, which adds at most about roundingExcess to a sum.
	roundingExcess = (math.MaxInt16 + 1) / (segment.MaxValue + 1)
)

// A margin is what a search assumes about residuals. A row's residual is its score
// minus the estimate from its sum, and so is what its skipped postings would have added.
//
// An exact search assumes the greatest residual that is possible. An approximate
// search learns the residuals' distribution from the rows that it reorders, and
// assumes that none exceeds their mean by more than some standard deviations.
type margin struct {
	exact       bool
	cutoffShare float64       // the cutoff, as a share of the threshold
	deviations  float64       // by how many standard deviations a residual may exceed the mean
	residuals   stats.Moments // as multiples of the cutoff
}

func (m *margin) reset(effort float64) {
	*m = margin{
		exact:       effort == Exact,
		cutoffShare: firstCutoff * math.Pow(cutoffStep, effort-1),
		deviations:  0.3 + 0.13*effort + 0.02*effort*effort,
	}
}

// hasResiduals reports whether an approximate search has skipped postings in the segment.
func (state *segmentState) hasResiduals() bool { return state.cutoff > 0 && state.skipped > 0 }

// observe records the residual of a reordered row.
func (m *margin) observe(state *segmentState, row scoredRow) {
	if state.hasResiduals() && row.sum != noSum {
		m.residuals.Add((row.score - state.estimate(int(row.sum))) / state.cutoff)
	}
}

// needsResiduals reports whether rows of a segment should be reordered early, to learn from their residuals.
func (m *margin) needsResiduals(state *segmentState) bool {
	return state.hasResiduals() && m.residuals.N < enoughResiduals
}

// width returns the greatest residual that an approximate search allows for, as a multiple of the cutoff.
func (m *margin) width() float64 {
	n := m.residuals.N
	if n < minResiduals {
		return 2 * m.deviations
	}
	variance := m.residuals.Variance()*(1+2*minResiduals/n) + minDeviation*minDeviation
	return max(0, m.residuals.Mean()+m.deviations*math.Sqrt(variance))
}

// maxResidual returns the greatest residual that the search allows for in a segment,
// as a score. The caller passes m.width(), so that it can compute that once for many rows.
func (m *margin) maxResidual(state *segmentState, width float64) float64 {
	if residual := width * state.cutoff; !m.exact && residual < state.skipped {
		return residual
	}
	return state.skipped
}

// expectedResidual returns a low estimate of a typical residual in a segment, as a score.
func (m *margin) expectedResidual(state *segmentState) float64 {
	switch {
	case m.exact:
		return 0
	case m.residuals.N < minResiduals:
		return -roundingExcess * state.unit
	}
	return min(state.skipped, m.residuals.Mean()*state.cutoff) - roundingExcess*state.unit
}

// balance lowers the cutoff for later segments if reordering a segment's rows is expected
// to take longer than the rest of its scan did, whose cost is given in postings.
func (m *margin) balance(rows float64, postings int) {
	if rows*rowCost > float64(postings) {
		m.cutoffShare *= cutoffBackoff
	}
}
