package topk

import (
	"math"

	"github.com/pgsindi/pgsindi/index/internal/mem"
)

// A candidate is a row that may be worth reordering.
type candidate struct {
	// key is the score that the row's sum stands for, or zero if it has no sum. In an
	// exact search, it includes the most that the skipped postings can add.
	key float32
	rowID
}

// A key's bucket is the upper bits of its float32, so the keys in a bucket differ by less than 2%.
const bucketShift, buckets = 17, 1 << (31 - 17)

func bucketOf(key float32) int { return int(math.Float32bits(key) >> bucketShift & (buckets - 1)) }

// leastKey returns the least key of a bucket.
func leastKey(bucket int) float64 {
	return float64(math.Float32frombits(uint32(bucket) << bucketShift))
}

// A pool holds the candidates that wait to be reordered. They wait because most of them
// never need to be, once the best of all segments have been. It keeps a histogram of their keys.
type pool struct {
	candidates, sorted []candidate
	counts             [buckets]int32
	low, high          int // the first and the last bucket in use
}

func (p *pool) add(c candidate) {
	bucket := bucketOf(c.key)
	if len(p.candidates) == 0 {
		p.low, p.high = bucket, bucket
	}
	p.counts[bucket]++
	p.low, p.high = min(p.low, bucket), max(p.high, bucket)
	p.candidates = append(p.candidates, c)
}

// keysAt returns about the keys at two ranks, counted from 1 for the greatest. It
// returns zero for a rank that the pool does not reach.
func (p *pool) keysAt(first, second int) (atFirst, atSecond float64) {
	bucket, seen := p.high+1, 0
	keyAt := func(rank int) float64 {
		if rank > len(p.candidates) {
			return 0
		}
		for seen < rank {
			bucket--
			seen += int(p.counts[bucket])
		}
		return leastKey(bucket)
	}
	return keyAt(first), keyAt(max(first, second))
}

// drain empties the pool, and returns its candidates by falling bucket. It is a counting sort.
func (p *pool) drain() []candidate {
	if len(p.candidates) == 0 {
		return nil
	}
	var start int32
	for bucket := p.high; bucket >= p.low; bucket-- {
		p.counts[bucket], start = start, start+p.counts[bucket]
	}
	sorted := mem.Resize(p.sorted, len(p.candidates))
	for _, c := range p.candidates {
		at := &p.counts[bucketOf(c.key)]
		sorted[*at] = c
		*at++
	}
	clear(p.counts[p.low : p.high+1])
	p.candidates, p.sorted = p.candidates[:0], sorted
	return sorted
}

// limitPool bounds the memory of a search for k rows in which very many rows tie. It reorders the pool early if that is too large.
func (s *Searcher) limitPool(k int) {
	const limit, limitPerRow = 1 << 16, 32
	if len(s.pool.candidates) > limit+limitPerRow*k {
		s.reorderPool()
	}
}

// reorderPool empties the pool. It reorders the candidates best first, until the
// margin can no longer lift one to the threshold.
func (s *Searcher) reorderPool() {
	waiting := s.pool.drain()
	s.startReordering(waiting)
	for len(waiting) > 0 {
		needed := s.best.threshold - s.margin.width()
		n := min(len(waiting), reorderBatch)
		for n > 0 && waiting[n-1].greatestKey() < needed {
			n--
		}
		if n < min(len(waiting), reorderBatch) {
			s.margin.dropped, waiting = max(s.margin.dropped, waiting[n].greatestKey()), waiting[:n]
		}
		waiting = s.reorderNext(waiting)
	}
}

// greatestKey bounds the keys of the candidate and of those after it in a drained pool.
func (c candidate) greatestKey() float64 { return leastKey(bucketOf(c.key) + 1) }
