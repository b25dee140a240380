package recall

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
)

// Distances between features are measured in standard deviations of the samples' features.
const (
	// maxWorkloads is how many workloads a class remembers.
	maxWorkloads = 4
	// The fast moving average of the features covers about fastSpan searches, and
	// the slow one about slowSpan.
	fastSpan, slowSpan = 16, 64
	// A query that is further than maxDistance from the samples is searched exactly,
	// and moves the averages only as much as one at that distance. A very different
	// workload is thus noticed after five searches.
	maxDistance = 4
	// To switch back to a remembered workload, the fast average must come within
	// returnShare of the distance that is allowed for staying with it.
	returnShare = 0.75
	// Real queries come in bursts of similar ones. While the slow average is within
	// returnShare, the fast one may therefore stray as far as burstShare.
	burstShare = 1.75

	// Chance puts the slow average up to chanceDrift from the mean of many samples. Each
	// unit of distance beyond what chance explains adds driftEffort to every search.
	chanceDrift, driftEffort = 0.3, 4
	// A query is unusual if it is further than unusualDistance from the samples. Each
	// unit of distance beyond that adds unusualEffort to its search.
	unusualDistance, unusualEffort = 2, 2
)

// A Class calibrates the searches with about the same k and the same filter
// selectivity. The effort that one kind of query needs says little about another
// kind, so the class keeps each kind's samples in a workload of its own.
type Class struct {
	mu     sync.Mutex
	k      int      // the k of the last search
	target float64  // the recall target of the last search
	random rand.PCG // decides which searches are sampled

	fast, slow Features    // the moving averages of the live searches' features
	workloads  []*workload // the most recently used first
}

// Effort returns the effort that a search for k rows needs to reach a recall target.
// changes counts the rows ever put or deleted, and tells which samples have expired.
//
// The samples are evidence only for searches like them. The effort is therefore
// raised if the live searches are drifting away from them, or if this one is unusual.
func (c *Class) Effort(k int, target float64, features Features, changes int64) float64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.k, c.target = k, target
	w := c.current()
	w.expire(changes)
	effort := w.effortFor(target)
	if effort == Exact {
		return Exact
	}
	distance := w.queryDistance(features)
	if distance > maxDistance {
		return Exact
	}
	return min(MaxEffort, effort+driftEffort*c.drift()+unusualEffort*max(0, distance-unusualDistance))
}

// current returns the workload that the live searches belong to.
func (c *Class) current() *workload {
	if len(c.workloads) == 0 {
		c.workloads = append(c.workloads, new(workload))
	}
	return c.workloads[0]
}

// observe adds a live search to the moving averages. If the current workload no
// longer matches them, it switches to a remembered workload that does, or else to
// one that is still collecting its first samples, or else to a new one.
func (c *Class) observe(f Features) {
	current := c.current()
	if c.fast == (Features{}) {
		c.fast, c.slow = f, f
	}
	for i := range f {
		step := f[i] - c.fast[i]
		if current.usable() {
			step = max(-maxDistance*current.deviation[i], min(maxDistance*current.deviation[i], step))
		}
		c.fast[i] += step / fastSpan
		c.slow[i] += (c.fast[i] - c.slow[i]) / (slowSpan - fastSpan)
	}
	if current.matches(c.fast, 1) || current.matches(c.fast, burstShare) && current.matches(c.slow, returnShare) {
		return
	}
	at := slices.IndexFunc(c.workloads, func(w *workload) bool { return w.matches(c.fast, returnShare) })
	if at < 0 {
		at = slices.IndexFunc(c.workloads, func(w *workload) bool { return !w.usable() })
	}
	if at < 0 {
		at = min(len(c.workloads), maxWorkloads-1)
		c.workloads = append(c.workloads[:at], new(workload))
	}
	if at > 0 {
		c.slow = c.fast
	}
	next := c.workloads[at]
	copy(c.workloads[1:], c.workloads[:at])
	c.workloads[0] = next
}

// drift returns how far the live searches have moved from the samples, beyond what chance explains.
func (c *Class) drift() float64 {
	w := c.current()
	if !w.usable() {
		return 0
	}
	return max(0, w.distance(c.slow)-chanceDrift-1/math.Sqrt(float64(len(w.samples))))
}

// maturity decides how slowly the class is sampled. It rises from 0 to 1 as the
// current workload collects samples, and falls while the searches drift.
func (c *Class) maturity() float64 {
	full := float64(len(c.current().samples)) / maxSamples
	return full * full / (1 + 10*c.drift())
}
