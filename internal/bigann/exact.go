package bigann

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/bits"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"
)

// Dot returns the inner product of two vectors, and the sum of the magnitudes of
// its products, to which any rounding error is proportional.
func Dot(a, b Vector) (score, magnitude float64) {
	for i, j := 0, 0; i < len(a.Terms) && j < len(b.Terms); {
		switch {
		case a.Terms[i] < b.Terms[j]:
			i++
		case a.Terms[i] > b.Terms[j]:
			j++
		default:
			product := float64(a.Weights[i]) * float64(b.Weights[j])
			score, magnitude = score+product, magnitude+math.Abs(product)
			i, j = i+1, j+1
		}
	}
	return score, magnitude
}

// Exact returns each query's best k documents, or all if there are fewer, among
// those that pass the filter, which may be nil. As in Postgres, a document that
// shares no term with the query scores zero, and so beats the negative ones.
// Ties go to the lower row.
//
// Each core takes a share of the queries, and reads all documents once for them.
func (s *Set) Exact(ctx context.Context, queries []Vector, k int, filter func(row int64) bool) ([]Neighbors, error) {
	if s.Rows > math.MaxInt32 {
		return nil, fmt.Errorf("%s: has %d rows, but %s can name only %d", s.Path(BaseFile), s.Rows, TruthFile, math.MaxInt32)
	}
	rankings := make([]ranking, len(queries))
	group, ctx := errgroup.WithContext(ctx)
	cores := min(runtime.GOMAXPROCS(0), len(queries))
	for core := range cores {
		from, to := core*len(queries)/cores, (core+1)*len(queries)/cores
		group.Go(func() error { return s.rank(ctx, queries[from:to], k, filter, rankings[from:to]) })
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}

	truth := make([]Neighbors, len(queries))
	for query, candidates := range rankings {
		for _, n := range candidates.best(k) {
			if !finite(float32(n.score)) {
				return nil, fmt.Errorf("%s: row %d scores %g for query %d, which overflows a float32", s.Path(BaseFile), n.row, n.score, query)
			}
			truth[query].IDs = append(truth[query].IDs, n.row)
			truth[query].Scores = append(truth[query].Scores, float32(n.score))
		}
	}
	return truth, nil
}

func (s *Set) rank(ctx context.Context, queries []Vector, k int, filter func(int64) bool, rankings []ranking) error {
	// buckets is a hash table of the queries' entries, keyed by the low bits of their
	// terms. An array indexed by term could need 2^31 elements.
	type entry struct {
		term, query int32
		weight      float64
	}
	buckets := make([][]entry, 1<<min(bits.Len(uint(s.Dimensions)), 18))
	mask := int32(len(buckets) - 1)
	scores, thresholds := make([]float64, len(queries)), make([]float64, len(queries))
	for query, v := range queries {
		thresholds[query] = math.Inf(-1)
		for i, term := range v.Terms {
			buckets[term&mask] = append(buckets[term&mask], entry{term, int32(query), float64(v.Weights[i])})
		}
	}

	return s.Scan(ctx, func(row int64, v Vector) error {
		if filter != nil && !filter(row) {
			return nil
		}
		clear(scores)
		for i, term := range v.Terms {
			weight := float64(v.Weights[i])
			for _, e := range buckets[term&mask] {
				if e.term == term {
					scores[e.query] += e.weight * weight
				}
			}
		}
		for query, score := range scores {
			if score > thresholds[query] {
				rankings[query] = append(rankings[query], neighbor{int32(row), score})
				if len(rankings[query])/2 == k {
					rankings[query] = rankings[query].best(k)
					thresholds[query] = rankings[query][k-1].score
				}
			}
		}
		return nil
	})
}

type neighbor struct {
	row   int32
	score float64
}

// A ranking holds a query's best k documents so far, and up to k others that have yet to be dropped.
type ranking []neighbor

// best sorts the ranking and returns its best k.
func (r ranking) best(k int) ranking {
	slices.SortFunc(r, func(a, b neighbor) int { return cmp.Or(cmp.Compare(b.score, a.score), cmp.Compare(a.row, b.row)) })
	return r[:min(k, len(r))]
}
