package index

import (
	"math"

	"github.com/pgsindi/pgsindi/internal/kernel"
)

// hidden is a sum below every floor.
const hidden = math.MinInt16

// A cursor is a list of the part being scanned, as one query term sees it.
type cursor struct {
	start, end uint32
	// top is the magnitude of the greatest product with the list. It is rounded
	// up if the products are positive, and down if they oppose the score.
	top     float64
	opposed bool

	density float64 // the log of postings per unit of score at the light end, over decay
	skip    float64 // postings up to this share of top are not read
}

// run reads the list down to a value of least, in sums of the given unit.
func (c *cursor) run(unit float64, least uint16) kernel.Run {
	scale := c.top / unit * 256 / maxValue
	if c.opposed {
		return kernel.Run{Start: c.start, End: c.end, Scale: uint16(scale), Sign: -1, Least: least}
	}
	return kernel.Run{Start: c.start, End: c.end, Scale: uint16(math.Ceil(scale)), Least: least}
}

// open prepares to scan a part with the first terms of the query. It sets the
// part's visit, and returns the most that a row there can score.
func (s *searcher) open(part, terms int) (ceiling float64) {
	p, v := &s.snapshot.parts[part], &s.visits[part]
	s.cursors, v.unread = s.cursors[:0], 0
	margin := maxValue * s.absolute
	var gain, loss, greatest float64
	for _, m := range s.match(part) {
		if m.rank >= terms {
			break
		}
		weight, same := float64(magnitude(m.weight)), m.list()
		if l, end := p.lists[same], p.lists[same+1].start; l.start < end {
			top := weight*float64(l.top)*(1+s.relative) + margin
			s.cursors = append(s.cursors, cursor{start: l.start, end: end, top: top})
			gain, greatest = gain+top, max(greatest, top)
		}
		if l, end := p.lists[same^1], p.lists[same^1+1].start; l.start < end {
			if top := weight*float64(l.top)*(1-s.relative) - margin; top > 0 {
				s.cursors = append(s.cursors, cursor{start: l.start, end: end, top: top, opposed: true})
				loss, greatest = loss+top, max(greatest, top)
			}
		}
		if p.pruned != nil && p.pruned[same] > 0 {
			v.unread += weight*float64(p.pruned[same])*(1+s.relative) + margin
		}
	}
	// The unit leaves room for each posting of a row to round up by 2.
	shared := float64(min(len(s.cursors), p.longest))
	span := min(max(gain, loss), float64(p.longest)*greatest)
	v.unit = max(span, s.absolute) / (math.MaxInt16 - 1 - 2*shared)
	return gain + v.unread
}

// accumulate adds to s.sums the postings of the open part that are not skipped,
// and notes in its visit what the others may add.
func (s *searcher) accumulate(part int) {
	p, v := &s.snapshot.parts[part], &s.visits[part]
	s.runs = s.runs[:0]
	for i := range s.cursors {
		c := &s.cursors[i]
		skipped := math.Floor(c.skip * maxValue) // the greatest value not read
		if !c.opposed {
			v.unread += c.top * skipped / maxValue
		}
		if skipped < maxValue {
			s.runs = append(s.runs, c.run(v.unit, uint16(skipped)+1))
		}
	}
	kernel.Active.Accumulate(s.sums, p.slots, p.values, s.runs)
}

// sweep clears the sums of a range of slots, and returns the live rows among
// them whose sum was at least floor, each as sum<<16 | slot.
func (s *searcher) sweep(p *part, from, to, floor int) []int32 {
	s.harvest = resized(s.harvest, to-from)
	found := s.harvest[:kernel.Active.Harvest(s.sums[from:to], from, int16(floor), s.harvest)]
	if p.dead.rows == 0 {
		return found
	}
	live := found[:0]
	for _, h := range found {
		if !p.dead.has(int(uint16(h))) {
			live = append(live, h)
		}
	}
	return live
}

func harvested(part int, h int32) candidate {
	return candidate{part: int32(part), slot: uint16(h), sum: int16(h >> 16)}
}

// estimate is the score that a sum stands for.
func (v *visit) estimate(sum int) float64 { return float64(sum) * v.unit }

// upper is the most that a row with this sum can score.
func (v *visit) upper(sum int) float64 { return v.estimate(sum) + v.unread }

// floor returns the least sum that, with extra added, reaches score. No row
// accumulates to either extreme of an int16.
func (v *visit) floor(score, extra float64) int {
	sum := int(max(hidden+1, min(math.MaxInt16, math.Ceil((score-extra)/v.unit))))
	if sum < math.MaxInt16 && v.estimate(sum)+extra < score {
		return sum + 1
	}
	if sum > hidden+1 && v.estimate(sum-1)+extra >= score {
		return sum - 1
	}
	return sum
}
