package index

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
)

const (
	// maxKinds is for how many kinds of query a class keeps samples.
	maxKinds = 4
	// The traits of live searches are averaged over about memory searches, of which
	// none counts for more than outlier deviations. A stark change shows after five.
	memory, outlier = 16, 4
	// To return to a kind, searches must be nearer to it than they had to be to stay.
	returnShare = 0.75

	// A slower average shows a slight change. Each deviation beyond chanceDrift adds driftEffort.
	longMemory, chanceDrift, driftEffort = 64, 0.3, 4
	// Each deviation by which one query is off beyond odd adds oddEffort. An outlier is searched exactly.
	odd, oddEffort = 2, 2
)

// A class is the searches for one size of K. What one kind of query needs says
// little of another, so each kind has a calibration of its own.
type class struct {
	mu     sync.Mutex
	k      int // of the last search
	target float64
	dice   rand.PCG // draws the samples

	recent, trend traits         // the moving averages
	kinds         []*calibration // the present one first, then the last used
}

// present returns the calibration for the searches that are coming in.
func (c *class) present() *calibration {
	if len(c.kinds) == 0 {
		c.kinds = append(c.kinds, new(calibration))
	}
	return c.kinds[0]
}

// watch takes in a live search, and turns to another calibration once the
// searches are of another kind: to one that suits them, or else to one that has
// too few samples to be used.
func (c *class) watch(t traits) {
	present := c.present()
	if c.recent == (traits{}) {
		c.recent, c.trend = t, t
	}
	for i := range t {
		step := t[i] - c.recent[i]
		if present.usable() {
			step = max(-outlier*present.spread[i], min(outlier*present.spread[i], step))
		}
		c.recent[i] += step / memory
		c.trend[i] += (c.recent[i] - c.trend[i]) / (longMemory - memory)
	}
	if present.suits(c.recent, 1) {
		return
	}
	at := slices.IndexFunc(c.kinds, func(kind *calibration) bool { return kind.suits(c.recent, returnShare) })
	if at < 0 {
		at = slices.IndexFunc(c.kinds, func(kind *calibration) bool { return !kind.usable() })
	}
	if at < 0 {
		at = min(len(c.kinds), maxKinds-1)
		c.kinds = append(c.kinds[:at], new(calibration))
	}
	if at > 0 {
		c.trend = c.recent
	}
	next := c.kinds[at]
	copy(c.kinds[1:], c.kinds[:at])
	c.kinds[0] = next
}

// suits reports whether searches with these mean traits are like the samples,
// within a share of the usual limit.
func (c *calibration) suits(t traits, share float64) bool {
	if !c.usable() {
		return false
	}
	return c.distance(t, traitCount) <= share*(0.8+3/math.Sqrt(float64(len(c.samples))))
}

// drift is by how many deviations the searches have moved from the samples, beyond what chance explains.
func (c *class) drift() float64 {
	kind := c.present()
	if !kind.usable() {
		return 0
	}
	return max(0, kind.distance(c.trend, traitCount)-chanceDrift)
}

// effortFor returns the effort for one search. The samples speak for searches
// like them, so a drift adds to it, and so does a query that is unlike them.
func (c *class) effortFor(recall float64, t traits) float64 {
	kind := c.present()
	effort := kind.effortFor(recall)
	if effort == exact {
		return exact
	}
	off := kind.distance(t, traitReach)
	if off > outlier {
		return exact
	}
	return min(MaxEffort, effort+driftEffort*c.drift()+oddEffort*max(0, off-odd))
}
