package topk

import "math"

// Exact is the effort of an exact search.
const Exact = 0

// firstPassEffort is the effort at which an exact search looks for its threshold.
var firstPassEffort = tune("FIRST", 3)

// Revision changes whenever an effort comes to mean something else. Saved measurements of recall are then void.
const Revision = 1

// An effort holds the settings of an approximate search. They affect how long it takes
// to reach a recall, but not which recall it reaches, because the calibration measures that.
type effort struct {
	// Products below about cutoff times the threshold are skipped.
	cutoff float64
	// A row is a candidate if its sum reaches floor times the threshold. The floor is
	// raised if more than about candidates rows in all would reach it.
	floor      float64
	candidates float64
	// deviations is by how many standard deviations a residual may exceed the mean; see margin.
	deviations float64
	// A segment is scanned again if its forecast was more than tolerance times the threshold.
	tolerance float64
}

var (
	tC0, tC1 = tune("C0", 0.28), tune("C1", 0.755)
	tF0, tF1 = tune("F0", 0.76), tune("F1", 0.04)
	tD0, tD1 = tune("D0", 0.8), tune("D1", 0.45)
	tT0, tT1 = tune("T0", 1.45), tune("T1", 0.04)
	tN0      = tune("N0", 0.6)
)

// newEffort returns the settings of an effort from 1 to 10, for a search for k rows.
func newEffort(level float64, k int) effort {
	steps := level - 1
	return effort{
		cutoff:     tC0 * math.Exp(steps*math.Log(tC1)),
		floor:      tF0 - tF1*steps,
		candidates: tN0 * (200 + 16*float64(k)) * (0.5 + 0.02*level*level),
		deviations: tD0 + tD1*steps,
		tolerance:  tT0 - tT1*steps,
	}
}
