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
	// That sum may exceed the loss that is allowed by a fifth, up to leeway.
	leeway = 0.002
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
	if len(c.samples) == maxSamples {
		c.samples = slices.Delete(c.samples, 0, 1)
	}
	c.samples = append(c.samples, s)
	c.summarize()
}

// repeat counts a search again, and reports whether it is among the samples.
func (c *calibration) repeat(id uint64) bool {
	for i := range c.samples {
		if s := &c.samples[i]; s.id == id {
			s.weight++
			c.summarize()
			return true
		}
	}
	return false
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
	var seen [len(traits{})]moments
	c.bound = [MaxEffort]float64{}
	for n, window := 1, 16; n <= len(c.samples); n++ {
		s := &c.samples[len(c.samples)-n]
		for i := range misses {
			misses[i].add(float64(s.misses[i]), s.weight)
		}
		for i := range seen {
			seen[i].add(s.traits[i], s.weight)
		}
		if n == window {
			// The latest samples have the last word if they are clearly worse.
			for i := range misses {
				c.bound[i] = max(c.bound[i], misses[i].mean()-misses[i].standardError())
			}
			window *= 4
		}
	}
	for i := range seen {
		const leastSpread = 0.05
		c.usual[i], c.spread[i] = seen[i].mean(), max(leastSpread, math.Sqrt(seen[i].variance()))
	}
	for i, m := range slices.Backward(misses[:]) {
		c.loss[i] = m.mean()
		// Bad searches are rare, so few samples may show none. One is assumed.
		m.add(1/math.Sqrt(float64(c.samples[0].k)), m.weightSquares/m.weight)
		c.bound[i] = max(c.bound[i], m.mean()+confidence*m.standardError())
		if i+1 < MaxEffort {
			c.bound[i] = max(c.bound[i], c.bound[i+1])
		}
	}
}

// effortFor returns the least effort that reaches a recall. Between whole
// efforts the loss is taken to fall in a line, which errs on the safe side.
func (c *calibration) effortFor(recall float64) float64 {
	if !c.usable() {
		return exact
	}
	allowed := 1 - recall + min(leeway, (1-recall)/5)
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
