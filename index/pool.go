package index

const (
	// grades is how finely the pool is sorted.
	grades = 128
	// A round of settle reorders at least minRound candidates, and k more.
	minRound = 96
	// A candidate comes near the bar if it gets nearShare of the help it needs.
	nearShare = 0.7
	// An approximate search turns candidates away once it has better ones for
	// poolRounds of the smallest rounds. An exact one settles early instead.
	poolRounds      = 16
	exactPoolRounds = 256
)

// A pool holds the candidates that reach the bar only with help from postings
// that were not read. A candidate's need is the share of the greatest possible
// help that it takes; the least needy are the likeliest to belong in the result.
type pool struct {
	effort
	candidates, sorted []candidate
	grades             []uint8
	limit              int

	// reach is the greatest need admitted: 1, until candidates are turned away.
	reach float64

	near int // candidates of this round that came near the bar
}

func (p *pool) start(e effort, k int) {
	p.effort, p.candidates, p.reach = e, p.candidates[:0], 1
	p.limit = poolRounds * (minRound + k)
	if p.exact() {
		p.limit = exactPoolRounds * (minRound + k)
	}
}

func (p *pool) exact() bool { return p.misses == 0 }

// observe counts a reordered candidate that got much of the help it needed.
func (p *pool) observe(estimate, score, bar float64) {
	if score-estimate >= nearShare*(bar-estimate) {
		p.near++
	}
}

// postpone adds to the pool those of a harvest that are within reach.
func (s *searcher) postpone(part int, harvest []int32) {
	p, v := &s.pool, &s.visits[part]
	floor, left := v.floor(s.best.bar, p.reach*v.unread), hidden
	for _, h := range harvest {
		if sum := int(h >> 16); sum >= floor {
			p.candidates = append(p.candidates, harvested(part, h))
		} else {
			left = max(left, sum)
		}
	}
	s.leave(v, left)
	if len(p.candidates) < 2*p.limit {
		return
	}
	if p.exact() {
		s.settle()
		return
	}
	ends := s.grade()
	for g, end := range ends {
		if end >= p.limit && end < len(p.candidates) {
			p.candidates, p.reach = p.candidates[:end], min(p.reach, float64(g+1)/grades)
			break
		}
	}
	p.limit = max(p.limit, len(p.candidates)) // a grade is never split
}

// grade sorts the pool by need, and returns where each grade ends. It drops the
// candidates that are out of reach.
func (s *searcher) grade() (ends [grades]int) {
	p := &s.pool
	p.grades = resized(p.grades, len(p.candidates))
	kept := p.candidates[:0]
	for _, c := range p.candidates {
		v := &s.visits[c.part]
		if v.upper(int(c.sum)) < s.best.bar {
			s.leave(v, int(c.sum))
			continue
		}
		g := 0
		if short := s.best.bar - v.estimate(int(c.sum)); short > 0 {
			g = min(grades-1, int(short/v.unread*grades))
		}
		p.grades[len(kept)] = uint8(g)
		kept = append(kept, c)
		ends[g]++
	}
	total := 0
	for g, n := range ends {
		ends[g] = total
		total += n
	}
	p.sorted = resized(p.sorted, len(kept))
	for i, c := range kept {
		p.sorted[ends[p.grades[i]]] = c
		ends[p.grades[i]]++
	}
	p.candidates, p.sorted = p.sorted, p.candidates
	return ends
}

// settle empties the pool, least needy first, in rounds of growing size. An
// approximate search stops after a round in which hardly any candidate came near
// the bar. It reports whether that happened, or else nothing was turned away.
func (s *searcher) settle() bool {
	p := &s.pool
	ends := s.grade()
	candidates := p.candidates
	p.candidates = candidates[:0]

	done := 0
	for _, end := range ends {
		full := end-done >= max(minRound+s.best.k, done)
		if !full && end < len(candidates) || end == done {
			continue
		}
		s.batch = s.batch[:0]
		for _, c := range candidates[done:end] {
			if v := &s.visits[c.part]; v.upper(int(c.sum)) >= s.best.bar {
				s.batch = append(s.batch, c)
			} else {
				s.leave(v, int(c.sum))
			}
		}
		p.near = 0
		s.reorder(distinct(s.batch))
		if !p.exact() && full && done > 0 && float64(p.near) <= p.misses*float64(s.best.k) {
			return true
		}
		done = end
	}
	return p.reach == 1
}
