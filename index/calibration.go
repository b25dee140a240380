package index

import (
	"math"
	"slices"
)

const (
	// Searches are exact until there are minSamples, and the last maxSamples count.
	minSamples = 24
	maxSamples = 1024
	// confidence is how many standard errors are added to a measured loss.
	confidence = 2
	// That sum may exceed the loss that is allowed by a tenth, up to leeway.
	leeway = 0.001
)

// A calibration is the samples of one kind of search, and what they say.
type calibration struct {
	samples []sample // oldest first

	// By effort, the mean loss, and a loss that unseen queries will hardly exceed.
	loss, bound [MaxEffort]float64
	// The mean and the deviation of the samples' traits.
	usual, spread traits
}

func (c *calibration) usable() bool { return len(c.samples) >= minSamples }

func (c *calibration) add(s sample) {
	c.samples = append(c.samples, s)
	c.samples = slices.Delete(c.samples, 0, len(c.samples)-min(maxSamples, c.sinceHarder()))
	c.summarize()
}

// sinceHarder returns how many of the last samples lost clearly more than those
// before them, or else the number of all.
func (c *calibration) sinceHarder() int {
	const alarm = 3.5 // standard errors
	var all, last moments
	for i := range c.samples {
		all.add(c.samples[i].hardness())
	}
	for n := 1; n <= len(c.samples)/2; n++ {
		last.add(c.samples[len(c.samples)-n].hardness())
		before := (all.sum - last.sum) / (all.n - last.n)
		if n >= minSamples/2 && last.mean()-before > alarm*math.Sqrt(all.variance()*(1/last.n+1/(all.n-last.n))) {
			return n
		}
	}
	return len(c.samples)
}

// hardness sums up a sample. The root keeps one very bad search from passing for a change.
func (s *sample) hardness() float64 {
	var sum float32
	for _, miss := range s.misses {
		sum += miss
	}
	return math.Sqrt(float64(sum))
}

func (c *calibration) has(id uint64) bool {
	return slices.ContainsFunc(c.samples, func(s sample) bool { return s.id == id })
}

// expire drops the samples that were taken on rows too unlike today's.
func (c *calibration) expire(changes int64) {
	if len(c.samples) > 0 && c.samples[0].expires <= changes {
		c.samples = slices.DeleteFunc(c.samples, func(s sample) bool { return s.expires <= changes })
		c.summarize()
	}
}

func (c *calibration) summarize() {
	if !c.usable() {
		return
	}
	var misses [MaxEffort]moments
	var seen [traitCount]moments
	for n := range c.samples {
		s := &c.samples[n]
		for i := range misses {
			misses[i].add(float64(s.misses[i]))
		}
		for i := range seen {
			seen[i].add(s.traits[i])
		}
	}
	for i := range seen {
		const leastSpread = 0.02
		c.usual[i], c.spread[i] = seen[i].mean(), max(leastSpread, math.Sqrt(seen[i].variance()))
	}
	worst := 0.0
	for i, m := range slices.Backward(misses[:]) {
		c.loss[i] = m.mean()
		// Bad searches are rare, so few samples may show none. One is assumed.
		m.add(1 / math.Sqrt(float64(c.samples[0].k)))
		worst = max(worst, m.mean()+confidence*m.standardError())
		c.bound[i] = worst
	}
}

// distance returns by how many deviations the first n of some traits are off, at most.
func (c *calibration) distance(t traits, n int) (most float64) {
	for i := range n {
		most = max(most, math.Abs(t[i]-c.usual[i])/c.spread[i])
	}
	return most
}

// effortFor returns the least effort that reaches a recall. Between whole
// efforts the loss is taken to fall in a line, which errs on the safe side.
func (c *calibration) effortFor(recall float64) float64 {
	if !c.usable() {
		return exact
	}
	allowed := 1 - recall + min(leeway, (1-recall)/10)
	for i, bound := range c.bound {
		switch {
		case bound > allowed:
		case i == 0:
			return 1
		default:
			return float64(i+1) - (allowed-bound)/(c.bound[i-1]-bound)
		}
	}
	return exact
}

// recallAt returns the samples' mean recall at an effort.
func (c *calibration) recallAt(effort float64) float64 {
	if effort == exact {
		return 1
	}
	whole, part := math.Modf(effort)
	below, above := c.loss[int(whole)-1], c.loss[min(int(whole), MaxEffort-1)]
	return 1 - below - part*(above-below)
}
