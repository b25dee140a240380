package topk

import (
	"math"

	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// A Profile describes a query, for telling one kind of query from another. The
// figures that depend on the rows come from the first segment.
type Profile struct {
	Terms     float64 // the number of terms
	Variation float64 // the variance of the weights' magnitudes, divided by their squared mean
	Density   float64 // the postings in the query's lists, for each row
	Rarity    float64 // above 1 if the greater weights are on the terms with the shorter lists
	MaxScore  float64 // the greatest score that the lists can add up to
}

// Profile describes the query. Call it before Search.
func (s *Searcher) Profile() Profile {
	var mass, squares float64
	for _, e := range s.query {
		weight := float64(segment.Magnitude(e.Weight))
		mass, squares = mass+weight, squares+weight*weight
	}
	terms := float64(len(s.query))
	p := Profile{Terms: terms, Variation: terms*squares/(mass*mass) - 1, Density: 1, Rarity: 1}
	if len(s.segments) == 0 {
		return p
	}
	// A list's cutoffScale grows with its length. Rarity compares the plain mean of
	// the scales with their mean weighted by the query.
	seg, state := s.segments[0].Core, s.matchTerms(0)
	var lists, postings, weights, scales, weighted float64
	perRow := sharePerPosting(seg)
	for _, matches := range [2][]match{s.translations[state.translation].matches, state.local} {
		for _, m := range matches {
			if list := m.list(seg, 0); list != nil && list.Len() > 0 {
				weight, scale := float64(segment.Magnitude(m.Weight)), float64(cutoffScale(list.Len(), perRow))
				lists, postings, p.MaxScore = lists+1, postings+float64(list.Len()), p.MaxScore+weight*float64(list.Max())
				weights, scales, weighted = weights+weight, scales+scale, weighted+weight*scale
			}
		}
	}
	if p.Density = postings / float64(len(seg.Rows)); lists > 0 {
		p.Rarity = scales / lists / (weighted / weights)
	}
	return p
}

// KthScore returns a lower bound on the k-th score that the last search found, or
// -Inf if it found fewer than k rows.
func (s *Searcher) KthScore() float64 { return s.best.threshold }

// CountAtLeast returns how many rows the last search found with at least this score.
func (s *Searcher) CountAtLeast(score float64) (n int) {
	for _, row := range s.best.rows {
		if row.score >= score {
			n++
		}
	}
	return n
}

// Hash returns a hash of the request's vector, k and conditions. The order of the vector's entries does not matter.
func (s *Searcher) Hash() uint64 {
	const multiplier = 0x9e3779b97f4a7c15
	hash := uint64(s.best.k)
	for _, e := range s.query {
		h := (s.vector.Term(int(e.Term)).Hash() ^ uint64(math.Float32bits(e.Weight))) * multiplier
		hash += h ^ h>>29
	}
	for _, c := range s.filter.where {
		for _, value := range c.Values {
			hash = (hash ^ uint64(value)) * multiplier
		}
	}
	return hash
}
