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
	// At most one sample in unusualShare is unusual on each side of a feature.
	unusualShare = 200
	// The loss that is assumed beyond the samples' shrinks by lossDecay with each effort at which at most
	// one sample in rareLossShare has lost anything, down to leastAssumedLoss of its full size.
	lossDecay, rareLossShare, leastAssumedLoss = 0.6, 100, 0.2
)

// A Sample is the outcome of repeating one search. Its JSON is a stored format.
type Sample struct {
	K int `json:"k"`
	// Losses has, for each whole effort from 1 up, the share of the true best rows that the search missed.
	Losses   [MaxEffort]float32 `json:"losses"`
	Features Features           `json:"features"`
	// Expires is the count of changes at which the rows differ too much from those that were searched.
	Expires int64 `json:"expires"`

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
	// below and above are the units of a single query's distance from the mean, on each side. They are the
	// deviation, or more if many samples would otherwise be unusual. The losses of those are counted already.
	below, above Features
}

// usable reports whether there are enough samples for the statistics to be valid.
func (w *workload) usable() bool { return len(w.samples) >= MinSamples }

func (w *workload) has(hash uint64) bool {
	for i := range w.samples {
		if w.samples[i].hash == hash {
			return true
		}
	}
	return false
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
	// This is in standard errors. It is high because each new sample repeats the test for every n.
	const significant = 4.5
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
	if w.usable() {
		w.summarizeFeatures()
		w.summarizeLosses()
	}
}

func (w *workload) summarizeFeatures() {
	const minDeviation = 0.02
	for i := range featureCount {
		var feature stats.Moments
		for n := range w.samples {
			feature.Add(w.samples[n].Features[i])
		}
		w.mean[i], w.deviation[i] = feature.Mean(), max(minDeviation, math.Sqrt(feature.Variance()))
		w.below[i], w.above[i] = w.spread(i, -1), w.spread(i, 1)
	}
}

// spread returns the unit of a query's distance from the mean of feature i, on the side with this sign.
func (w *workload) spread(i int, sign float64) float64 {
	var far []float64
	for n := range w.samples {
		if distance := sign * (w.samples[n].Features[i] - w.mean[i]) / unusualDistance; distance > w.deviation[i] {
			far = append(far, distance)
		}
	}
	unusual := 1 + len(w.samples)/unusualShare
	if len(far) <= unusual {
		return w.deviation[i]
	}
	slices.Sort(far)
	return far[len(far)-1-unusual]
}

func (w *workload) summarizeLosses() {
	var losses [MaxEffort]stats.Moments
	var losers [MaxEffort]int
	for n := range w.samples {
		for i, loss := range &w.samples[n].Losses {
			if losses[i].Add(float64(loss)); loss > 0 {
				losers[i]++
			}
		}
	}
	rare := MaxEffort // from the effort with this index on, few samples have lost anything
	for rare > 0 && losers[rare-1] <= len(w.samples)/rareLossShare {
		rare--
	}
	bound := 0.0 // never lower than the bound at a higher effort
	for i, loss := range slices.Backward(losses[:]) {
		w.meanLoss[i] = loss.Mean()
		// Searches that lose much are rare, so a small set of samples may have none. The
		// bound therefore assumes one more sample, with a large loss. Each step of effort
		// about halves the losses that are seen, and so those that are not seen too.
		loss.Add(max(leastAssumedLoss, math.Pow(lossDecay, float64(max(0, i+1-rare)))) / math.Sqrt(float64(max(1, w.samples[0].K))))
		bound = max(bound, loss.Mean()+confidence*loss.StandardError())
		w.lossBound[i] = bound
	}
}

// queryDistance returns how far a query is from the samples, by the furthest of the features that are known before its search.
func (w *workload) queryDistance(f Features) (furthest float64) {
	for i := range knownBeforeSearch {
		furthest = max(furthest, (f[i]-w.mean[i])/w.above[i], (w.mean[i]-f[i])/w.below[i])
	}
	return furthest
}

// distance returns how far the average features of some searches are from the samples'
// mean, in standard deviations. It takes the feature that is furthest.
func (w *workload) distance(f Features) (furthest float64) {
	for i := range f {
		furthest = max(furthest, math.Abs(f[i]-w.mean[i])/w.deviation[i])
	}
	return furthest
}

// matches reports whether searches with these average features belong to the
// workload. The distance that it allows narrows as samples are added, and is
// multiplied by share.
func (w *workload) matches(average Features, share float64) bool {
	return w.usable() && w.distance(average) <= share*(0.8+3/math.Sqrt(float64(len(w.samples))))
}

// effortFor returns the least effort that reaches a recall target. Between whole
// efforts, it takes the loss to fall by a constant factor, as it does from one to the next.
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
			return float64(i+1) - math.Log(allowed/bound)/math.Log(w.lossBound[i-1]/bound)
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
	return 1 - math.Pow(below, 1-fraction)*math.Pow(above, fraction)
}
