package index

import "math"

// traits tell one kind of query from another. Each is the log of a ratio.
type traits [traitCount]float64

const (
	traitLength  = iota // its number of terms
	traitVariety        // the variance of its weights, against their mean
	traitDensity        // its postings for each row
	traitRarity         // how far its weight lies on its rarer terms
	traitReach          // the k-th score, against the greatest possible; known only after the search
	traitCount
)

// profile returns the traits of the query, but for its reach, and the ceiling that
// this takes. The first part stands for all.
func (s *searcher) profile() (t traits, ceiling float64) {
	var mass, squares float64
	for _, e := range s.query {
		weight := float64(magnitude(e.weight))
		mass, squares = mass+weight, squares+weight*weight
	}
	terms := float64(len(s.query))
	const leastVariety = 0.003
	t[traitLength], t[traitVariety] = boundedLog(terms), boundedLog(terms*squares/(mass*mass)-1+leastVariety)
	if len(s.snapshot.parts) == 0 {
		return t, 0
	}
	ceiling = s.open(0, len(s.query))
	var weights, scales, weighted float64
	for _, c := range s.cursors {
		weight, scale := c.top/float64(c.list.top), float64(c.list.cutScale)
		weights, scales, weighted = weights+weight, scales+scale, weighted+weight*scale
	}
	t[traitDensity] = boundedLog(float64(s.listed()) / float64(len(s.snapshot.parts[0].rows)))
	if len(s.cursors) > 0 {
		t[traitRarity] = boundedLog(scales / float64(len(s.cursors)) / (weighted / weights))
	}
	return t, ceiling
}

// searchProfiled searches at the effort that choose gives for the traits known
// beforehand, and returns them all.
func (s *searcher) searchProfiled(choose func(traits) (effort float64)) traits {
	t, ceiling := s.profile()
	s.search(choose(t))
	t[traitReach] = boundedLog(s.best.bar / ceiling)
	return t
}

func boundedLog(x float64) float64 {
	const least = 1e-5
	if !(x > least) {
		return math.Log(least)
	}
	return math.Log(min(x, 1/least))
}
