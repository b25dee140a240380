package topk

import "math"

// Exact is the effort of an exact search.
const Exact = 0

// firstPassEffort is the effort at which an exact search looks for its threshold.
const firstPassEffort = 1.5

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

// newEffort returns the settings of an effort from 1 to 10, for a search for k rows.
func newEffort(level float64, k int) effort {
	steps := level - 1
	return effort{
		cutoff:     0.28 * math.Exp(-0.28*steps),
		floor:      0.86 - 0.046*steps,
		candidates: (45 + 3.6*float64(k)) * (1 + 0.04*level*level),
		deviations: 0.4 + 0.47*steps,
		tolerance:  1.45 - 0.04*steps,
	}
}
