package index

import (
	"math"
	"math/rand/v2"
	"testing"
)

// sparse draws n entries, and drops those whose term came before.
func sparse(n int, draw func() (term int, weight float64)) Vector {
	var v Vector
	seen := make(map[int]bool, n)
	for range n {
		if term, weight := draw(); !seen[term] {
			seen[term] = true
			v.IDs, v.Weights = append(v.IDs, uint32(term)), append(v.Weights, float32(weight))
		}
	}
	return v
}

func zipf(r *rand.Rand, terms int) int { return int(math.Pow(float64(terms), r.Float64())) }

// A corpus generates rows and queries. A row may depend on its position in the table, from 0 to 1.
type corpus struct {
	row   func(r *rand.Rand, position float64) Vector
	query func(r *rand.Rand) Vector
}

// alike returns a corpus whose queries and rows have the same distribution.
func alike(entries int, draw func(*rand.Rand) (int, float64)) corpus {
	vector := func(r *rand.Rand) Vector { return sparse(entries, func() (int, float64) { return draw(r) }) }
	return corpus{func(r *rand.Rand, _ float64) Vector { return vector(r) }, vector}
}

func topical(r *rand.Rand, topic int) Vector {
	return sparse(30, func() (int, float64) {
		if r.IntN(2) == 0 {
			return zipf(r, 500), r.ExpFloat64() / 3
		}
		return topic*20 + zipf(r, 60), r.ExpFloat64()
	})
}

var corpora = map[string]corpus{
	"uniform": alike(20, func(r *rand.Rand) (int, float64) { return r.IntN(300), r.Float64() }),
	"dense":   alike(30, func(r *rand.Rand) (int, float64) { return r.IntN(30), r.Float64() }),
	"signed":  alike(25, func(r *rand.Rand) (int, float64) { return r.IntN(60), r.NormFloat64() }),
	"binary":  alike(20, func(r *rand.Rand) (int, float64) { return zipf(r, 1000), 1 }),
	"heavy tails": alike(20, func(r *rand.Rand) (int, float64) {
		return zipf(r, 1000), math.Exp(1.5 * r.NormFloat64())
	}),
	"sorted by topic": {
		func(r *rand.Rand, position float64) Vector { return topical(r, int(position*40)) },
		func(r *rand.Rand) Vector { return topical(r, r.IntN(40)) },
	},
	// The best rows have many small weights, so they come last in lists that are led by rows with a few large ones.
	"flat among spiky": {
		func(r *rand.Rand, _ float64) Vector {
			if r.IntN(300) == 0 {
				return sparse(200, func() (int, float64) { return r.IntN(100), 0.15 + 0.05*r.Float64() })
			}
			return sparse(4, func() (int, float64) { return r.IntN(100), r.Float64() })
		},
		func(r *rand.Rand) Vector { return sparse(20, func() (int, float64) { return r.IntN(100), 1 }) },
	},
}

func (c corpus) draw(rows, queries int) (_, _ []Vector) {
	r, i := newRand(1), 0
	return repeat(rows, func() Vector { i++; return c.row(r, float64(i)/float64(rows+1)) }),
		repeat(queries, func() Vector { return c.query(r) })
}

func TestEffortBuysRecall(t *testing.T) {
	rows, queries := corpora["sorted by topic"].draw(30_000, 100)
	view := viewOf(t, load(t, Options{Window: 4096}, rows))
	least, most := measureRecall(t, view, queries, Query{K: 10, Effort: 1}), measureRecall(t, view, queries, Query{K: 10, Effort: MaxEffort})
	if least > 0.95 || most < 0.99 {
		t.Errorf("recall goes from %v to %v", least, most)
	}
}

func TestPaperOptionsPrune(t *testing.T) {
	rows, queries := corpora["uniform"].draw(5000, 30)
	whole := viewOf(t, load(t, Options{Beta: 1}, rows))
	if got := measureRecall(t, whole, queries, Query{K: 10}); got != 1 {
		t.Errorf("recall without pruning is %v", got)
	}
	for _, options := range []Options{{Alpha: 0.3, Gamma: 10}, {Beta: 0.3, Gamma: 10}} {
		view := viewOf(t, load(t, options, rows))
		narrow := measureRecall(t, view, queries, Query{K: 10})
		checkSearch(t, view, modelOf(rows), Query{Vector: queries[0], K: 10, Spare: 10, Recall: 1})
		if smaller := view.Bytes() < whole.Bytes(); smaller != (options.Alpha != 0) {
			t.Errorf("%+v takes %d bytes, against %d", options, view.Bytes(), whole.Bytes())
		}
		options.Gamma = 1000
		if wide := measureRecall(t, viewOf(t, load(t, options, rows)), queries, Query{K: 10}); narrow > 0.9 || wide <= narrow {
			t.Errorf("%+v has recall %v, and %v with gamma 10", options, wide, narrow)
		}
	}
}
