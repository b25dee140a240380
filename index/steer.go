package index

import (
	"math/bits"
	"sync"
	"sync/atomic"
	"time"
)

// kClasses is how many sizes of K are steered, each twice the one before.
// Searches for more rows than that are exact.
const kClasses = 12

// shareClasses is how many shares of the rows are steered: all of them, and
// those that a filter passes, each a quarter of the one before.
const shareClasses = 5

// At first each search is a sample, as far as one core can keep up. In the end
// lastGap are passed over for each, and the sampler rests lastRest times as long as it worked.
const lastGap, lastRest = 20, 32

// Calibration is how searches for about K rows reach their recall.
type Calibration struct {
	// K and Target are the K and the Recall of the last such search.
	K      int
	Target float64
	// Filtered says that it had a Where.
	Filtered bool
	// Effort is the least that such a search gets now, or zero if it is exact because the
	// samples are too few, or show that no effort is enough.
	Effort float64
	// Recall is the mean that the samples reach at that effort.
	Recall float64
	// Samples is how many searches were repeated to measure it.
	Samples int
}

// Calibration has an element for each size of K, and of the rows that Where passes,
// that has been searched for with a Recall below 1.
func (v *View) Calibration() []Calibration {
	var all []Calibration
	for i := range v.snapshot.steering.classes {
		c := &v.snapshot.steering.classes[i]
		c.mu.Lock()
		if c.k > 0 {
			kind := c.present()
			effort := kind.effortFor(c.target)
			all = append(all, Calibration{
				K: c.k, Target: c.target, Filtered: i >= kClasses, Effort: effort, Recall: kind.recallAt(effort), Samples: len(kind.samples),
			})
		}
		c.mu.Unlock()
	}
	return all
}

// steering chooses the effort of an index's searches, by what a sample of them
// showed when it was repeated in the background.
type steering struct {
	classes [shareClasses * kClasses]class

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
	if s.filter.active() {
		size += kClasses * min(shareClasses-1, (bits.Len(uint(s.snapshot.rows/s.filter.rows))+1)/2)
	}
	c := &t.classes[size]
	traits := s.searchProfiled(func(t traits) float64 {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.k, c.target = q.K, recall
		c.present().expire(s.snapshot.changes)
		return c.effortFor(recall, t)
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watch(traits)
	if c.dice.Uint64()>>32 < uint64((1<<32)/(1+lastGap*c.maturity())) {
		t.sample(c, q, s)
	}
}

// maturity goes from 0, without samples, to 1 with all. The sampler slows down as it grows.
func (c *class) maturity() float64 {
	return float64(len(c.present().samples)) / maxSamples / (1 + 10*c.drift())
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
	if kind.has(id) || !view.retain() {
		return
	}
	t.sampling = true
	q = Query{Vector: q.Vector.clone(), K: q.K, Where: s.filter.where}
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
		pause = time.Duration(lastRest * c.maturity() * float64(time.Since(started)))
	})
}

func (t *steering) close() {
	t.mu.Lock()
	t.closed.Store(true)
	t.mu.Unlock()
	t.sampler.Wait()
}
