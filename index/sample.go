package index

import (
	"math"
	"runtime"
	"sync/atomic"
)

// A sample is what one search would have lost at each whole effort. It keeps
// nothing from which the query could be told.
type sample struct {
	id      uint64
	k       int
	misses  [MaxEffort]float32 // as a share of k; by effort, from 1
	traits  traits
	weight  float64 // how often it was drawn
	expires int64   // the count of changes from which the rows are too different
}

// replay repeats a search exactly and at each effort, unless it is stopped.
func replay(view *snapshot, q Query, stop *atomic.Bool) (_ sample, ok bool) {
	s, err := (&View{snapshot: view}).begin(q)
	if err != nil {
		return sample{}, false
	}
	defer view.release()
	s.search(exact)
	s.best.cut()
	measured := sample{k: q.K, traits: s.traits(), weight: 1, expires: view.changes + int64(view.rows) + 1}
	if k := len(s.best.rows); k > 0 {
		last := s.best.rows[k-1].score
		for level := 0; level < MaxEffort && !stop.Load(); level++ {
			runtime.Gosched() // live searches come first
			s.search(float64(level + 1))
			missing := k
			for _, row := range s.best.rows {
				if row.score >= last {
					missing--
				}
			}
			measured.misses[level] = float32(max(0, missing)) / float32(k)
		}
	}
	s.end()
	return measured, !stop.Load()
}

// identity is a hash of the search.
func (s *searcher) identity() uint64 {
	id := uint64(s.best.k)
	for _, e := range s.query {
		h := (s.terms.name(e.term).code ^ uint64(math.Float32bits(e.weight))) * 0x9e3779b97f4a7c15
		id += h ^ h>>29
	}
	return id
}

// traits tell one kind of query from another. They are the logs of its length,
// of how evenly its weight is spread, of how common its terms are, and of how
// near the k-th score comes to the greatest possible.
type traits [4]float64

// traits returns those of the search that just ended.
func (s *searcher) traits() traits {
	var mass, squares float64
	for _, e := range s.query {
		weight := float64(magnitude(e.weight))
		mass, squares = mass+weight, squares+weight*weight
	}
	bounded := func(x float64) float64 {
		const least = 1e-5
		if !(x > least) {
			return math.Log(least)
		}
		return math.Log(min(x, 1/least))
	}
	return traits{bounded(float64(len(s.query))), bounded(mass * mass / squares), bounded(s.density), bounded(s.best.bar / s.ceiling)}
}
