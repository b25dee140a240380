package index

import "slices"

// An effort says how much a search may skip.
type effort struct {
	// skip is the most that unread postings may add to a row, as a share of the
	// k-th score so far. Below 1, no row that matters goes unseen.
	skip float64
	// misses is the share of the best k that may be lost; 0 is exact.
	misses float64
}

var exactEffort = effort{skip: 0.4}

func effortFor(recall float64) effort {
	return effort{skip: min(0.7, 0.4+50*(1-recall)), misses: 1 - recall}
}

// firstSweep is how many slots are harvested before the bar is first raised.
// Later sweeps double, so each finds about k rows that pass it.
const firstSweep = 128

// searchAdaptive is the paper's algorithm 2, pruned by the k-th score so far. It
// reports whether it reached its recall, as an exact search always does.
func (s *searcher) searchAdaptive(e effort) bool {
	s.pool.start(e, s.best.k)
	swept := 0
	for i := range s.snapshot.parts {
		p, v := &s.snapshot.parts[i], &s.visits[i]
		if ceiling := s.open(i, len(s.query)); ceiling < s.best.bar {
			s.best.leave(ceiling)
			continue
		}
		var scouted []candidate
		if !s.best.positive() {
			scouted = s.scout(i)
		}
		if s.best.positive() {
			s.prune(i, e.skip)
		}
		s.accumulate(i)
		for _, c := range scouted {
			s.sums[c.slot] = hidden
		}
		for from := 0; from < len(p.rows); {
			to := min(len(p.rows), from+max(firstSweep, swept))
			floor := v.floor(s.best.bar, s.pool.reach*v.unread)
			s.leave(v, floor-1)
			s.sift(i, s.sweep(p, from, to, floor))
			swept, from = swept+to-from, to
		}
	}
	return s.settle()
}

// leave notes that rows with at most this sum are not reordered. An approximate
// search does not answer for those that it gives up on above the bar.
func (s *searcher) leave(v *visit, sum int) {
	if upper := v.upper(sum); sum > hidden && upper < s.best.bar {
		s.best.leave(upper)
	}
}

// sift reorders, best first, the harvested rows whose sums alone reach the bar,
// which raises it. The others wait in the pool, if they can still reach it.
func (s *searcher) sift(part int, harvest []int32) {
	v := &s.visits[part]
	sure, n := v.floor(s.best.bar, 0), 0
	for i, h := range harvest {
		if int(h>>16) >= sure {
			harvest[i], harvest[n] = harvest[n], h
			n++
		}
	}
	slices.Sort(harvest[:n])
	waiting := harvest[n:]
	for step := max(s.best.k, 8); n > 0; step *= 2 {
		sure = v.floor(s.best.bar, 0)
		s.batch = s.batch[:0]
		for ; n > 0 && len(s.batch) < step && int(harvest[n-1]>>16) >= sure; n-- {
			s.batch = append(s.batch, harvested(part, harvest[n-1]))
		}
		if len(s.batch) == 0 {
			break
		}
		s.reorder(s.batch)
	}
	s.postpone(part, harvest[:n])
	s.postpone(part, waiting)
}
