package recall

import (
	"math/rand/v2"
	"testing"
)

// The features stay the same here, so only the samples' losses can reveal the change.
func TestRecentLossesRaiseTheEffort(t *testing.T) {
	var w workload
	r := rand.New(rand.NewPCG(1, 0))
	add := func(samples, neededEffort int) {
		for range samples {
			s := Sample{K: 10}
			for i := range neededEffort - 1 {
				s.Losses[i] = 0.2 * r.Float32()
			}
			w.add(s)
		}
	}
	add(2*maxSamples, 3)
	before := w.effortFor(0.95)
	if len(w.samples) < maxSamples/2 || len(w.samples) > maxSamples {
		t.Errorf("%d samples are kept", len(w.samples))
	}
	add(2*MinSamples, 8)
	if after := w.effortFor(0.95); len(w.samples) > 2*MinSamples+MinSamples/2 || before < 2 || before > 3 || after < 7 || after > 8 {
		t.Errorf("the effort went from %v to %v, with %d samples", before, after, len(w.samples))
	}
}
