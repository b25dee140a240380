package topk

import (
	"math"

	"github.com/pgsindi/pgsindi/index/internal/stats"
)

const (
	// The standard deviation of the residuals is taken to be at least minDeviation
	// cutoffs, to allow for rare large residuals that have not been seen yet.
	minDeviation = 0.7
	// A search assumes the worst until it has seen minResiduals.
	minResiduals = 16
)

// A margin is what a search assumes about residuals. A row's residual is its score
// minus its key, and so is about what its skipped postings would have added.
//
// In an exact search the keys are upper bounds, so no margin is needed. An approximate
// search learns the residuals' distribution from the rows that it reorders, and
// assumes that none exceeds their mean by more than some standard deviations.
type margin struct {
	exact      bool
	deviations float64
	residuals  stats.Moments
	cutoff     float64 // of the last scan
	skipped    float64 // the most that the skipped postings can add to a row of any segment
	dropped    float64 // an upper bound on the keys of the candidates that the margin has ruled out
}

// noteScan records how a segment has been pruned.
func (m *margin) noteScan(cutoff, skipped float64) {
	m.cutoff, m.skipped = cutoff, max(m.skipped, skipped)
}

// width returns the greatest residual that the search allows for.
func (m *margin) width() float64 {
	n := m.residuals.N
	if m.exact || n < minResiduals {
		return m.skipped
	}
	least := minDeviation * m.cutoff
	return min(m.skipped, m.residuals.Mean()+m.deviations*math.Sqrt(m.residuals.Variance()*(1+minResiduals/2/n)+least*least))
}
