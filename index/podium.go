package index

import "cmp"

// A podium keeps the k greatest of the scores that it is shown.
type podium struct {
	k      int
	scores []float64 // a min-heap, once there are k
}

func (p *podium) reset(k int) { p.k, p.scores = k, p.scores[:0] }

func (p *podium) add(score float64) {
	switch {
	case len(p.scores) < p.k:
		if p.scores = append(p.scores, score); len(p.scores) == p.k {
			heapify(p.scores)
		}
	case score > p.scores[0]:
		sink(p.scores, 0, score)
	}
}

// last returns the k-th score, or -Inf.
func (p *podium) last() float64 {
	if len(p.scores) < p.k {
		return negativeInfinity
	}
	return p.scores[0]
}

// greatest moves the n greatest of a harvest to its front, and returns them.
func greatest(harvest []int32, n int) []int32 {
	if len(harvest) <= n {
		return harvest
	}
	best, others := harvest[:n], harvest[n:]
	heapify(best)
	for i, h := range others {
		if least := best[0]; h > least {
			others[i] = least
			sink(best, 0, h)
		}
	}
	return best
}

func heapify[T cmp.Ordered](heap []T) {
	for at := len(heap)/2 - 1; at >= 0; at-- {
		sink(heap, at, heap[at])
	}
}

// sink puts value in place of an element of a min-heap, and moves it down to where it belongs.
func sink[T cmp.Ordered](heap []T, at int, value T) {
	for child := 2*at + 1; child < len(heap); child = 2*at + 1 {
		if other := child + 1; other < len(heap) {
			var right int // set without a branch, which no CPU could predict
			if heap[other] < heap[child] {
				right = 1
			}
			child += right
		}
		if heap[child] >= value {
			break
		}
		heap[at], at = heap[child], child
	}
	heap[at] = value
}
