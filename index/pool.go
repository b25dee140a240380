package index

const (
	// grades is how finely the pool is sorted.
	grades = 32
	// minRound is the fewest candidates that settle reorders at once.
	minRound = 16
	// The pool is settled early once it has poolLimit candidates, and
	// poolLimitPerRow more for each of k.
	poolLimit       = 1 << 15
	poolLimitPerRow = 256
)

// A grader sorts the pool: the candidates that reach the bar only with help from
// postings that were not read. A candidate's need is the share of the greatest
// help that it takes; the least needy are the likeliest to belong in the result.
type grader struct {
	grades []uint8
	sorted []candidate
}

// grade returns the pool in order of need, less the candidates out of reach.
func (s *searcher) grade() []candidate {
	g := &s.grader
	g.grades = resized(g.grades, len(s.pool))
	kept := s.pool[:0]
	var starts [grades]int
	part, floor, step := int32(-1), 0, 0.0
	for _, c := range s.pool {
		v := &s.visits[c.part]
		if c.part != part {
			part, floor = c.part, s.floor(v)
			step = grades / float64(max(1, v.floor(s.bar(), s.margin.expected(v))-floor))
		}
		if int(c.sum) < floor {
			s.leave(v, int(c.sum))
			continue
		}
		grade := max(0, grades-1-int(float64(int(c.sum)-floor)*step))
		g.grades[len(kept)] = uint8(grade)
		kept = append(kept, c)
		starts[grade]++
	}
	total := 0
	for grade, n := range starts {
		starts[grade] = total
		total += n
	}
	g.sorted = resized(g.sorted, len(kept))
	for i, c := range kept {
		g.sorted[starts[g.grades[i]]] = c
		starts[g.grades[i]]++
	}
	return g.sorted
}

// settle empties the pool, least needy first and in rounds, since each round
// raises the bar for the next and tells more of the margin.
func (s *searcher) settle() {
	waiting := s.grade()
	s.pool = s.pool[:0]
	for done := 0; len(waiting) > 0; done += len(s.batch) {
		s.batch = s.batch[:0]
		width := s.margin.width()
		for len(waiting) > 0 && len(s.batch) < max(minRound, done/2) {
			c := waiting[0]
			waiting = waiting[1:]
			v := &s.visits[c.part]
			if v.estimate(int(c.sum))+s.margin.help(v, width) >= s.best.bar {
				s.batch = append(s.batch, c)
			} else {
				s.leave(v, int(c.sum))
			}
		}
		s.reorder(s.batch)
	}
}
