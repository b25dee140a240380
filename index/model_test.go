package index

import (
	"cmp"
	"fmt"
	"math"
	"slices"
)

// A model is the oracle: the rows, searched by brute force.
type model map[string]Vector

// scores returns each row's inner product with q, summed in float32 as pgvector
// does, and in float64.
func (m model) scores(q Vector) (single, double map[string]float64) {
	ids, tokens := map[uint32]float32{}, map[string]float32{}
	for i, id := range q.IDs {
		ids[id] = q.Weights[i]
	}
	for i, token := range q.Tokens {
		tokens[token] = q.Weights[i]
	}
	single, double = make(map[string]float64, len(m)), make(map[string]float64, len(m))
	for key, row := range m {
		var sum32 float32
		var sum64 float64
		for i, weight := range row.Weights {
			var factor float32
			if len(row.IDs) > 0 {
				factor = ids[row.IDs[i]]
			} else {
				factor = tokens[row.Tokens[i]]
			}
			sum32 += float32(factor * weight)
			sum64 += float64(factor) * float64(weight)
		}
		single[key], double[key] = float64(sum32), sum64
	}
	return single, double
}

// verify checks every promise of a Result.
func (m model) verify(q Query, r Result) error {
	k := min(q.K, len(m))
	switch {
	case len(r.Hits) < k || len(r.Hits)-k > q.Spare:
		return fmt.Errorf("%d hits among %d rows, for k %d and spare %d", len(r.Hits), len(m), q.K, q.Spare)
	case !slices.IsSortedFunc(r.Hits, func(a, b Hit) int { return cmp.Compare(b.Score, a.Score) }):
		return fmt.Errorf("hits are out of order: %v", r.Hits)
	case (len(r.Hits) == len(m)) != math.IsInf(r.Rest, -1) && (len(q.Where) == 0 || len(m) < q.K || len(r.Hits) < len(m)):
		return fmt.Errorf("rest is %v with %d hits among %d rows", r.Rest, len(r.Hits), len(m))
	}
	for _, hit := range r.Hits[k:] {
		if hit.Score+2*r.Slack < r.Hits[k-1].Score {
			return fmt.Errorf("spare hit %v is not within slack %v of %v", hit, r.Slack, r.Hits[k-1])
		}
	}
	single, double := m.scores(q.Vector)
	if err := verifyBounds(q, r, single); err != nil {
		return fmt.Errorf("in float32: %w", err)
	}
	return verifyBounds(q, r, double)
}

// verifyBounds checks a result's Slack and Rest against the true scores. It deletes the hits from truth.
func verifyBounds(q Query, r Result, truth map[string]float64) error {
	var found []float64
	for _, hit := range r.Hits {
		score, ok := truth[string(hit.Key)]
		if !ok {
			return fmt.Errorf("hit %q is repeated, or not a row", hit.Key)
		}
		if !(math.Abs(score-hit.Score) <= r.Slack) {
			return fmt.Errorf("hit %q scores %v, not %v within %v", hit.Key, score, hit.Score, r.Slack)
		}
		found = append(found, score)
		delete(truth, string(hit.Key))
	}
	if len(truth) == 0 {
		return nil
	}
	slices.Sort(found)
	kth := found[len(found)-q.K]
	if len(r.Hits)-q.K < q.Spare && kth <= r.Rest && (r.Rest != 0 || kth < 0) {
		return fmt.Errorf("rest %v is not below the k-th score %v, with spare left", r.Rest, kth)
	}
	// Even an approximate search puts no zero or negative row before a better one.
	if q.Recall == 1 || r.Hits[q.K-1].Score <= 0 {
		for key, score := range truth {
			if score > r.Rest {
				return fmt.Errorf("row %q is left out, but scores %v, above rest %v", key, score, r.Rest)
			}
		}
	}
	return nil
}
