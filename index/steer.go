package index

import (
	"math/bits"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// kClasses is how many sizes of K are steered, each twice the one before.
// Searches for more rows than that are exact.
const kClasses = 12

// Steering is how searches for about K rows reach their recall.
type Steering struct {
	// K and Target are the K and the Recall of the last such search.
	K      int
	Target float64
	// Effort is what such a search gets now, or zero if it is exact because the
	// samples are too few, or show that no effort is enough.
	Effort float64
	// Recall is the mean that the samples reach at that effort.
	Recall float64
	// Samples is how many searches were repeated to measure it.
	Samples int
}

// Steering has an element for each size of K that has been searched for with a Recall below 1.
func (v *View) Steering() []Steering {
	var all []Steering
	for i := range v.snapshot.steering.classes {
		c := &v.snapshot.steering.classes[i]
		c.mu.Lock()
		if c.k > 0 {
			kind := c.present()
			effort := kind.effortFor(c.target)
			all = append(all, Steering{K: c.k, Target: c.target, Effort: effort, Recall: kind.recallAt(effort), Samples: len(kind.samples)})
		}
		c.mu.Unlock()
	}
	return all
}

// steering chooses the effort of an index's searches, by what a sample of them
// showed when it was repeated in the background.
type steering struct {
	classes [kClasses]class

	mu       sync.Mutex // taken after a class's
	closed   atomic.Bool
	sampling bool
	resumeAt time.Time
	sampler  sync.WaitGroup
}

// searchSteered searches with the least effort that is known to reach a recall.
func (s *searcher) searchSteered(q Query, recall float64) {
	t, size := s.snapshot.steering, bits.Len(uint(q.K))-1
	if size >= kClasses {
		s.search(exact)
		return
	}
	c := &t.classes[size]
	c.mu.Lock()
	c.k, c.target = q.K, recall
	c.present().expire(s.snapshot.changes)
	effort := c.present().effortFor(recall)
	c.mu.Unlock()

	s.search(effort)

	traits := s.traits()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watch(traits)
	if rand.IntN(c.present().sampleGap()) == 0 {
		t.sample(c, q, s)
	}
}

// sampleGap is how many searches there are for each sample: 1 at first, 65 in the end.
func (c *calibration) sampleGap() int {
	return 1 + 64*len(c.samples)*len(c.samples)/(maxSamples*maxSamples)
}

// rest is how long the sampler pauses after being busy. It takes most of a
// core at first, and 3% of one in the end.
func (c *calibration) rest(busy time.Duration) time.Duration {
	return busy * time.Duration(32*len(c.samples)) / maxSamples
}

// sample has a search that just ended repeated in the background, unless the
// sampler is busy or resting. The caller holds c.mu.
func (t *steering) sample(c *class, q Query, s *searcher) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.sampling || t.closed.Load() || time.Now().Before(t.resumeAt) {
		return
	}
	id, view, kind := s.identity(), s.snapshot, c.present()
	if kind.repeat(id) || !view.retain() {
		return
	}
	t.sampling = true
	q = Query{Vector: q.Vector.clone(), K: q.K}
	t.sampler.Go(func() {
		started, pause := time.Now(), time.Second
		defer func() {
			t.mu.Lock()
			defer t.mu.Unlock()
			t.sampling, t.resumeAt = false, time.Now().Add(pause)
		}()
		defer logPanic("a search could not be repeated to measure its recall")
		defer view.release()
		measured, ok := replay(view, q, &t.closed)
		c.mu.Lock()
		defer c.mu.Unlock()
		if measured.id = id; ok {
			kind.add(measured)
		}
		pause = kind.rest(time.Since(started))
	})
}

func (t *steering) close() {
	t.mu.Lock()
	t.closed.Store(true)
	t.mu.Unlock()
	t.sampler.Wait()
}
