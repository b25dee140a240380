package topk

import (
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/simd"
)

const (
	// The threshold is fineUnits units of a sum. If some product would then not fit in a
	// byte, the unit is made coarser, until the threshold is only coarseUnits.
	fineUnits, coarseUnits = 160, 32
	// Each posting is rounded up to a whole unit. If the lists have n times usualDepth postings
	// for each row, the unit is therefore made n times as fine, up to maxRefinement.
	usualDepth, maxRefinement = 2, 32
	// maxProduct is the most units that a product can have and still be sure to fit.
	maxProduct = 254
	// A term's greatest weight in the whole index exceeds that in most segments by usualExcess.
	usualExcess = 1.1
)

// A cursor pairs a term of the query with one of its posting lists in the segment that is being scanned.
type cursor struct {
	match    *match
	postings *segment.List
	// max is the greatest magnitude of a product with the list. It is rounded so that
	// sums can only be too high: up for positive products, and down for negative ones.
	max float64
	// The postings whose product is at most skip*max need not be read.
	skip float64
}

// open sets up the cursors and the unit for a scan of segment i, on the assumption that the k-th
// score is threshold. It drops the terms whose lists are not worth opening in any segment.
func (s *Searcher) open(i int, threshold float64) {
	seg, state := s.segments[i].Core, s.matchTerms(i)
	skipped := s.keepTerms(s.translations[state.translation].matches, float32(s.effort.cutoff*threshold*worthOpening*usualExcess))
	s.kept = append(s.kept, state.local...)
	if s.lightTerms > 0 {
		s.kept = slices.DeleteFunc(s.kept, func(m match) bool { return int(m.position) >= len(s.query)-s.lightTerms })
	}
	s.positives, s.negatives = s.positives[:0], s.negatives[:0]
	var total, greatest float64
	postings := 0
	for at := range s.kept {
		m := &s.kept[at]
		weight := float64(segment.Magnitude(m.Weight))
		if list := m.list(seg, 0); list != nil && list.Len() > 0 {
			product := s.roundUp(weight * float64(list.Max()))
			s.positives = append(s.positives, cursor{match: m, postings: list, max: product})
			total, greatest, postings = total+product, fastMax(greatest, product), postings+int(list.Len())
		}
		if list := m.list(seg, 1); list != nil {
			if product := s.roundDown(weight * float64(list.Max())); product > 0 {
				s.negatives = append(s.negatives, cursor{match: m, postings: list, max: product})
			}
		}
		if pruned := seg.Pruned[segment.Sign(m.Weight)&1]; int(m.Term) < len(pruned) && pruned[m.Term] > 0 {
			skipped += s.roundUp(weight * float64(pruned[m.Term]))
		}
	}
	state.threshold, state.skipped, s.depth = threshold, skipped, postings/len(seg.Rows)

	fitting := greatest / maxProduct
	unit := max(fitting, min(total, 4*greatest)/maxProduct)
	if threshold > aboveZero {
		units := fineUnits * float64(min(maxRefinement, max(1, s.depth/usualDepth)))
		unit = max(min(fitting, threshold/coarseUnits), threshold/units)
	}
	s.greatestProduct, s.unit = greatest, max(unit, s.absoluteError)
}

// keepTerms sets s.kept to the matches that reach a cutoff, and returns the most that the others can add to a score.
func (s *Searcher) keepTerms(matches []match, cutoff float32) (skipped float64) {
	kept, n := mem.Resize(s.kept, len(matches)), 0
	for _, m := range matches {
		// Neither number is negative, so their bits have their order. This form has no branch to mispredict.
		dropped := (math.Float32bits(m.reach) - math.Float32bits(cutoff)) >> 31
		skipped += float64(math.Float32frombits(math.Float32bits(m.ceiling) & -dropped))
		kept[n] = m
		n += int(1 - dropped)
	}
	s.kept = kept[:n]
	return skipped
}

// fastMax is max for numbers that are not negative. It needs no branch, and no care for NaN.
func fastMax(a, b float64) float64 {
	return math.Float64frombits(max(math.Float64bits(a), math.Float64bits(b)))
}

// skipsAll reports whether none of the list is to be read.
func (c *cursor) skipsAll() bool { return c.skip >= 1 }

// locate makes a run read what the cursor does not skip.
func (c *cursor) locate(run *simd.Run) {
	run.Head, run.Tail, run.Least = c.postings.Head, c.postings.Tail, uint8(min(segment.MaxValue, int(c.skip*segment.MaxValue)+1))
	run.HeadLen, run.TailLen = c.postings.Split()
}

// scale returns the Scale of the cursor's run, before it is rounded to a whole number.
func (c *cursor) scale(perUnit float64) float64 {
	if scale := c.max * perUnit * (256.0 / segment.MaxValue); scale < math.MaxUint16-1 {
		return scale
	}
	return math.MaxUint16 - 1
}

// makeRuns turns the positive cursors into s.runs, and records what the postings that they skip could add.
func (s *Searcher) makeRuns(i int) {
	seg, next := s.segments[i].Core, s.successor(i, 1)
	runs, skipped, perUnit, shared := mem.Resize(s.runs, len(s.positives))[:0], 0.0, 1/s.unit, uint32(seg.Vocabulary.Len())
	for at := range s.positives {
		c := &s.positives[at]
		if c.skipsAll() {
			skipped += c.max
			continue
		}
		runs = runs[:len(runs)+1]
		run := &runs[len(runs)-1]
		if c.locate(run); run.HeadLen > simd.Block { // a run always reads its first block
			skipped += c.max * float64(run.Least-1) * (1.0 / segment.MaxValue)
		}
		run.Scale, run.NextHead, run.NextTail = uint16(c.scale(perUnit))+1, run.Head+coldBytes, run.Tail+coldBytes
		if next != nil && c.match.Term < shared {
			if list := c.match.list(next, 0); list != nil {
				run.NextHead, run.NextTail = list.Head, list.Tail
			}
		}
	}
	s.runs = runs
	s.states[i].skipped += skipped
}
