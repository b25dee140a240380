package recall

import (
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/stats"
)

const (
	// MinSamples is how many samples a workload needs before its searches stop being exact.
	MinSamples = 24
	// A workload keeps its last maxSamples samples.
	maxSamples = 1024
	// confidence is how many standard errors are added to the mean loss of the samples.
	confidence = 2
	// The result may exceed the loss that the target allows by a tenth, but by no more than maxLeeway.
	maxLeeway = 0.001
)

// A Sample is the outcome of repeating one search.
type Sample struct {
	K int
	// Losses has, for each whole effort from 1 up, the share of the true best rows that the search missed.
	Losses   [MaxEffort]float32
	Features Features
	// Expires is the count of changes at which the rows differ too much from those that were searched.
	Expires int64

	hash uint64 // identifies the query
}

// difficulty sums up a sample's losses in one number. Taking the square root keeps
// a single very bad search from looking like a change of workload.
func (s *Sample) difficulty() float64 {
	var sum float32
	for _, loss := range s.Losses {
		sum += loss
	}
	return math.Sqrt(float64(sum))
}

// A workload holds the samples of one kind of query, and statistics of them.
type workload struct {
	samples []Sample // oldest first

	// For each whole effort from 1 up, meanLoss is the mean loss of the samples, and
	// lossBound is an upper confidence bound on the mean loss of unseen queries.
	meanLoss, lossBound [MaxEffort]float64
	// The mean and the standard deviation of the samples' features.
	mean, deviation Features
}

// usable reports whether there are enough samples for the statistics to be valid.
func (w *workload) usable() bool { return len(w.samples) >= MinSamples }

func (w *workload) has(hash uint64) bool {
	return slices.ContainsFunc(w.samples, func(s Sample) bool { return s.hash == hash })
}

func (w *workload) add(s Sample) {
	w.samples = append(w.samples, s)
	w.samples = slices.Delete(w.samples, 0, len(w.samples)-min(maxSamples, w.samplesSinceChange()))
	w.summarize()
}

// samplesSinceChange detects that the searches have become harder although their
// features stayed the same. If the last n samples lost significantly more than
// those before them, it returns n. Otherwise it returns the number of all samples.
func (w *workload) samplesSinceChange() int {
	const significant = 3.5 // standard errors
	var all, last stats.Moments
	for i := range w.samples {
		all.Add(w.samples[i].difficulty())
	}
	for n := 1; n <= len(w.samples)/2; n++ {
		last.Add(w.samples[len(w.samples)-n].difficulty())
		before := (all.Sum - last.Sum) / (all.N - last.N)
		if n >= MinSamples/2 && last.Mean()-before > significant*math.Sqrt(all.Variance()*(1/last.N+1/(all.N-last.N))) {
			return n
		}
	}
	return len(w.samples)
}

// expire drops the samples that were taken before too many of the rows changed.
func (w *workload) expire(changes int64) {
	if len(w.samples) > 0 && w.samples[0].Expires <= changes {
		w.samples = slices.DeleteFunc(w.samples, func(s Sample) bool { return s.Expires <= changes })
		w.summarize()
	}
}

// summarize computes the statistics from the samples.
func (w *workload) summarize() {
	if !w.usable() {
		return
	}
	var losses [MaxEffort]stats.Moments
	var features [featureCount]stats.Moments
	for n := range w.samples {
		s := &w.samples[n]
		for i := range losses {
			losses[i].Add(float64(s.Losses[i]))
		}
		for i := range features {
			features[i].Add(s.Features[i])
		}
	}
	for i := range features {
		const minDeviation = 0.02
		w.mean[i], w.deviation[i] = features[i].Mean(), max(minDeviation, math.Sqrt(features[i].Variance()))
	}
	bound := 0.0 // never lower than the bound at a higher effort
	for i, loss := range slices.Backward(losses[:]) {
		w.meanLoss[i] = loss.Mean()
		// Searches that lose much are rare, so a small set of samples may have none.
		// The bound therefore assumes one more sample, with a large loss.
		loss.Add(1 / math.Sqrt(float64(w.samples[0].K)))
		bound = max(bound, loss.Mean()+confidence*loss.StandardError())
		w.lossBound[i] = bound
	}
}

// distance returns how far f is from the samples' mean, in standard deviations.
// It looks at the first n features, and takes the one that is furthest.
func (w *workload) distance(f Features, n int) (furthest float64) {
	for i := range n {
		furthest = max(furthest, math.Abs(f[i]-w.mean[i])/w.deviation[i])
	}
	return furthest
}

// matches reports whether searches with these average features belong to the
// workload. The distance that it allows narrows as samples are added, and is
// multiplied by share.
func (w *workload) matches(average Features, share float64) bool {
	return w.usable() && w.distance(average, featureCount) <= share*(0.8+3/math.Sqrt(float64(len(w.samples))))
}

// effortFor returns the least effort that reaches a recall target. It interpolates
// linearly between whole efforts, which overestimates the loss there and so is safe.
func (w *workload) effortFor(target float64) float64 {
	if !w.usable() {
		return Exact
	}
	allowed := 1 - target + min(maxLeeway, (1-target)/10)
	for i, bound := range w.lossBound {
		switch {
		case bound > allowed:
		case i == 0:
			return 1
		default:
			return float64(i+1) - (allowed-bound)/(w.lossBound[i-1]-bound)
		}
	}
	return Exact
}

// recallAt returns the samples' mean recall at an effort.
func (w *workload) recallAt(effort float64) float64 {
	if effort == Exact {
		return 1
	}
	whole, fraction := math.Modf(effort)
	below, above := w.meanLoss[int(whole)-1], w.meanLoss[min(int(whole), MaxEffort-1)]
	return 1 - below - fraction*(above-below)
}
