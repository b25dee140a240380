// Package recall chooses how much effort an approximate search needs to reach a
// recall target. That depends on the rows and on the queries, so it is measured:
// some live searches are repeated in the background, exactly and at each whole
// effort, and later searches get the least effort that lost few enough rows.
//
// A Calibrator keeps a Class for each size of k and selectivity of the filter.
// A class keeps the samples of a few workloads, and tells by the Features of the
// queries which workload is running.
//
// The package knows nothing of segments, vectors or how a search works. Its
// caller runs the searches, and supplies the Replay that repeats one.
//
// Invariants:
//   - A search is exact unless samples of searches like it show that some effort is enough.
//   - At most one search is being repeated at a time, and no live search waits for it.
//   - A sample holds a hash of its query, and never the query itself.
//   - Class.mu is locked before Calibrator.mu.
package recall

import (
	"log/slog"
	"math/bits"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"
)

// An effort is from 1 to MaxEffort, or else Exact.
const (
	Exact     = 0
	MaxEffort = 10
)

const (
	// kClasses is how many sizes of k have a class: 1, 2 to 3, 4 to 7 and so on.
	// A search for more rows than the last class covers is exact.
	kClasses = 12
	// selectivityClasses is how many classes each size of k has: one without a filter,
	// and others for filters that each pass a quarter as many rows as the one before.
	selectivityClasses = 5

	// A new workload has every search sampled, as far as one core can keep up.
	// Sampling slows as the samples grow in number. In the end, maxGap searches are
	// skipped for each one that is sampled, and after each sample the sampler pauses
	// maxPause times as long as the sample took.
	maxGap, maxPause = 20, 32
)

// A Calibrator calibrates the searches of one index. The zero value is ready for
// use, from any goroutine.
type Calibrator struct {
	classes [Classes]Class

	mu       sync.Mutex
	closed   atomic.Bool
	sampling bool      // a search is being repeated
	resumeAt time.Time // no search is sampled before this time
	sampler  sync.WaitGroup
	// starting says that the sampler's goroutine has yet to get a processor.
	starting atomic.Bool
	taken    atomic.Int64 // counts the samples
}

// Classes is the number of classes.
const Classes = selectivityClasses * kClasses

// ClassOf returns the number of the class of the searches for k rows, or Classes if k is too large
// to be calibrated. If the search has a filter, which passes one row in n, then oneIn is n. Otherwise it is 0.
func ClassOf(k, oneIn int) int {
	size := bits.Len(uint(k)) - 1
	if size >= kClasses {
		return Classes
	}
	return min(selectivityClasses-1, (bits.Len(uint(oneIn))+1)/2)*kClasses + size
}

// Class returns the class with a number below Classes.
func (c *Calibrator) Class(number int) *Class { return &c.classes[number] }

// A Replay repeats one search, and returns what it lost at each effort. Once stop
// is set, it should give up and return false.
type Replay func(stop *atomic.Bool) (_ Sample, ok bool)

// Observe records the features of a live search that has just ended, and may
// sample the search. In that case it calls hash for a hash of the query and, unless
// that query is among the samples already, prepare. It calls both before it
// returns, and then runs the Replay once, in the background.
func (c *Calibrator) Observe(class *Class, features Features, hash func() uint64, prepare func() Replay) {
	// If live searches keep every processor busy, the sampler runs only when one of them yields.
	if c.starting.Load() {
		runtime.Gosched()
	}
	class.mu.Lock()
	defer class.mu.Unlock()
	class.observe(features)
	if class.random.Uint64()>>32 >= uint64((1<<32)/(1+maxGap*class.maturity())) {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sampling || c.closed.Load() || time.Now().Before(c.resumeAt) {
		return
	}
	if id, w := hash(), class.current(); !w.has(id) {
		replay := prepare()
		c.sampling = true
		c.starting.Store(true)
		c.sampler.Go(func() { c.sample(class, w, id, replay) })
	}
}

// sample runs a replay, adds the result to a workload, and starts the sampler's pause.
func (c *Calibrator) sample(class *Class, w *workload, hash uint64, replay Replay) {
	c.starting.Store(false)
	started := time.Now()
	pause := time.Second // applies after a panic
	defer func() {
		if cause := recover(); cause != nil {
			slog.Error("a search could not be repeated to measure its recall", "panic", cause, "stack", string(debug.Stack()))
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.sampling, c.resumeAt = false, time.Now().Add(pause)
	}()
	sample, ok := replay(&c.closed)
	class.mu.Lock()
	defer class.mu.Unlock()
	if ok {
		sample.hash = hash
		w.add(sample)
		c.taken.Add(1)
	}
	pause = time.Duration(maxPause * class.maturity() * float64(time.Since(started)))
}

// PauseUntil waits for the sample that is being taken, if any, and sets the time
// before which no other is taken. Tests use it to control the sampling.
func (c *Calibrator) PauseUntil(resumeAt time.Time) {
	c.sampler.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.resumeAt = resumeAt
}

// Close stops the sampling, and waits until no Replay is running.
func (c *Calibrator) Close() {
	c.mu.Lock()
	c.closed.Store(true)
	c.mu.Unlock()
	c.sampler.Wait()
}

// A Status describes one class. It has the fields of index.Calibration, which documents them.
type Status struct {
	K        int
	Target   float64
	Filtered bool
	Effort   float64
	Recall   float64
	Samples  int
}

// Status describes each class that has had a search.
func (c *Calibrator) Status() (all []Status) {
	for i := range c.classes {
		class := &c.classes[i]
		class.mu.Lock()
		if class.k > 0 {
			w := class.current()
			effort := w.effortFor(class.target)
			all = append(all, Status{
				K: class.k, Target: class.target, Filtered: i >= kClasses,
				Effort: effort, Recall: w.recallAt(effort), Samples: len(w.samples),
			})
		}
		class.mu.Unlock()
	}
	return all
}
