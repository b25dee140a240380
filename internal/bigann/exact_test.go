package bigann

import (
	"cmp"
	"maps"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

// smallVectors have whole weights of either sign and few terms, so that scores
// tie, and are often zero or negative. Their terms agree in the low bits.
func smallVectors(random *rand.Rand, n int) []Vector {
	vectors := make([]Vector, n)
	for i := range vectors {
		entries := map[int32]float32{}
		for range random.IntN(5) {
			entries[random.Int32N(4)<<28|random.Int32N(3)] = float32(random.IntN(7) - 3)
		}
		for _, term := range slices.Sorted(maps.Keys(entries)) {
			vectors[i].Terms, vectors[i].Weights = append(vectors[i].Terms, term), append(vectors[i].Weights, entries[term])
		}
	}
	return vectors
}

func bruteForce(base []Vector, query Vector, k int, filter func(int64) bool) (best Neighbors) {
	scores := make([]float32, len(base))
	for row, v := range base {
		for i, term := range v.Terms {
			if j := slices.Index(query.Terms, term); j >= 0 {
				scores[row] += v.Weights[i] * query.Weights[j]
			}
		}
		if filter == nil || filter(int64(row)) {
			best.IDs = append(best.IDs, int32(row))
		}
	}
	slices.SortStableFunc(best.IDs, func(a, b int32) int { return cmp.Compare(scores[b], scores[a]) })
	best.IDs = best.IDs[:min(k, len(best.IDs))]
	for _, row := range best.IDs {
		best.Scores = append(best.Scores, scores[row])
	}
	return best
}

func TestExactAgreesWithBruteForce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	base, queries := smallVectors(random, 300), smallVectors(random, 41)
	set, err := Open(writeSet(t, BaseFile, EncodeCSR(math.MaxInt32, base)))
	if err != nil {
		t.Fatal(err)
	}
	for _, filter := range []func(int64) bool{nil, func(row int64) bool { return row%7 == 0 }} {
		for _, k := range []int{1, 10, 149, 299, 300, math.MaxInt} {
			truth, err := set.Exact(t.Context(), queries, k, filter)
			if err != nil {
				t.Fatal(err)
			}
			for i, query := range queries {
				want := bruteForce(base, query, k, filter)
				if !reflect.DeepEqual(truth[i], want) {
					t.Fatalf("k = %d, query %v:\n got %v\nwant %v", k, query, truth[i], want)
				}
				if score, _ := Dot(query, base[want.IDs[0]]); score != float64(want.Scores[0]) {
					t.Fatalf("Dot(%v, %v) = %v, want %v", query, base[want.IDs[0]], score, want.Scores[0])
				}
			}
		}
	}
}
