package index

import "math"

// An approximate search reads a list only while its products with the query
// reach a cut. What a row thus misses is its residual, which the search learns
// from the rows that it reorders. It reorders a row if the row's sum, with a
// residual some deviations above their mean, reaches the k-th score.
//
// The constants here decide how long a recall takes, but not which is reached:
// steering measures that.
const (
	// At effort 1 the cut is firstCut of the k-th score, and each step lowers it by cutStep.
	firstCut, cutStep = 0.5, 0.76
	// leastDeviation, in cuts, allows for rare residuals that the rows so far did not show.
	leastDeviation = 0.45
	// A search reorders early until it has seen enoughResiduals, and goes by none before it has fewResiduals.
	enoughResiduals, fewResiduals = 16, 4
	// Reordering a row takes as long as accumulating rowCost postings. If rows would
	// take longer than postings do, the cut is lowered by retreat.
	rowCost, retreat = 200, 0.8
	// overshoot is about the most that rounding up adds to a sum.
	overshoot = (math.MaxInt16 + 1) / (maxValue + 1)
)

// deviations is by how many a residual may exceed the mean, at an effort.
func deviations(effort float64) float64 { return 0.3 + 0.13*effort + 0.02*effort*effort }

// cutScale is the cut of a list, as a multiple of the search's. The best rows
// have rare terms far more often than other rows do, so short lists are read deeper.
func cutScale(postings uint32, rows int) float32 {
	const usualShare, fewestRows = 0.02, 4096
	share := float64(postings) / float64(max(rows, fewestRows))
	return float32(math.Sqrt(math.Sqrt(share / usualShare)))
}

// A margin is what a search assumes of the postings that it does not read. An
// exact search assumes the worst.
type margin struct {
	exact      bool
	share      float64 // the cut, as a share of the k-th score
	deviations float64
	residuals  moments // in cuts
}

func (m *margin) start(effort float64) {
	*m = margin{exact: effort == exact, share: firstCut * math.Pow(cutStep, effort-1), deviations: deviations(effort)}
}

// observe learns from a reordered row of a part.
func (m *margin) observe(v *visit, row scored) {
	if v.pruned() && row.sum != hidden {
		m.residuals.add((row.score - v.estimate(int(row.sum))) / v.cut)
	}
}

// curious reports whether reordering rows of a part would teach much.
func (m *margin) curious(v *visit) bool { return v.pruned() && m.residuals.n < enoughResiduals }

// width is the greatest residual to reckon with, in cuts.
func (m *margin) width() float64 {
	n := m.residuals.n
	if n < fewResiduals {
		return 2 * m.deviations
	}
	variance := m.residuals.variance()*(1+2*fewResiduals/n) + leastDeviation*leastDeviation
	return max(0, m.residuals.mean()+m.deviations*math.Sqrt(variance))
}

// help is the greatest residual to reckon with in a part, given the width.
func (m *margin) help(v *visit, width float64) float64 {
	if help := width * v.cut; !m.exact && help < v.unread {
		return help
	}
	return v.unread
}

// expected is a cautious guess at by how much a row of a part scores above its sum.
func (m *margin) expected(v *visit) float64 {
	switch {
	case m.exact:
		return 0
	case m.residuals.n < fewResiduals:
		return -overshoot * v.unit
	}
	return min(v.unread, m.residuals.mean()*v.cut) - overshoot*v.unit
}

// balance takes in how many rows a part is expected to have reordered, and what else it cost, in postings.
func (m *margin) balance(rows float64, postings int) {
	if rows*rowCost > float64(postings) {
		m.share *= retreat
	}
}

// cut sets how much of each list of the open part an approximate search skips.
func (s *searcher) cut(part int) {
	cut := s.margin.share * s.bar()
	s.visits[part].cut = cut
	for i := range s.cursors {
		c := &s.cursors[i]
		if c.skip = cut * float64(c.list.cutScale) / c.top; c.skip > 1 {
			c.skip = 1
		}
	}
}

func (v *visit) pruned() bool { return v.cut > 0 && v.unread > 0 }
