package index

import (
	"math"
	"runtime"
	"sync/atomic"
)

// A sample is dropped once there has been an insert or a delete for one row in staleShare.
const staleShare = 8

// A sample is what one search would have lost at each whole effort. It keeps
// nothing from which the query could be told.
type sample struct {
	id      uint64
	k       int
	misses  [MaxEffort]float32 // as a share of k; by effort, from 1
	traits  traits
	expires int64 // the count of changes from which the rows are too different
}

// replay repeats a search exactly and at each effort, unless it is stopped.
func replay(view *snapshot, q Query, stop *atomic.Bool) (_ sample, ok bool) {
	s, err := (&View{snapshot: view}).begin(q)
	if err != nil {
		return sample{}, false
	}
	defer view.release()
	traits := s.searchProfiled(func(traits) float64 { return exact })
	s.best.cut()
	measured := sample{k: q.K, traits: traits, expires: view.changes + int64(view.rows/staleShare) + 1}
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
	for _, c := range s.filter.where {
		for _, value := range c.Values {
			id = (id ^ uint64(value)) * 0x9e3779b97f4a7c15
		}
	}
	return id
}
