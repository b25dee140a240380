package topk

// A scoreHeap is a top-k heap: it keeps the k greatest of the scores that are added to it.
type scoreHeap struct {
	k      int
	scores []float64 // becomes a min-heap when it reaches k scores
}

func (h *scoreHeap) reset(k int) { h.k, h.scores = k, h.scores[:0] }

func (h *scoreHeap) add(score float64) {
	switch {
	case len(h.scores) < h.k:
		if h.scores = append(h.scores, score); len(h.scores) == h.k {
			heapify(h.scores)
		}
	case score > h.scores[0]:
		siftDown(h.scores, 0, score)
	}
}

// kth returns the k-th greatest score, or -Inf if there are fewer than k.
func (h *scoreHeap) kth() float64 {
	if len(h.scores) < h.k {
		return negativeInfinity
	}
	return h.scores[0]
}

func heapify(heap []float64) {
	for at := len(heap)/2 - 1; at >= 0; at-- {
		siftDown(heap, at, heap[at])
	}
}

// siftDown replaces an element of a min-heap with value, and moves that down to where it belongs.
func siftDown(heap []float64, at int, value float64) {
	for child := 2*at + 1; child < len(heap); child = 2*at + 1 {
		if other := child + 1; other < len(heap) {
			var right int // this form compiles without a branch, which the CPU would often mispredict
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
