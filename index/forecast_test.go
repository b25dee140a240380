package index

import (
	"slices"
	"testing"

	"github.com/pgsindi/pgsindi/index/internal/recall"
)

// wrongFactors are the least and the greatest factor that a forecaster can have.
var wrongFactors = []float64{0.125, 8}

func setForecastFactor(x *Index, factor float64) {
	for class := range recall.Classes {
		x.forecasters[class].SetFactor(factor)
		x.calibratedForecasters[class].SetFactor(factor)
	}
}

func TestWrongForecastsDoNotChangeExactResults(t *testing.T) {
	for name, c := range corpora {
		t.Run(name, func(t *testing.T) {
			rows, queries := c.draw(4000, 6)
			x, m := load(t, Options{Window: 1024}, rows), modelOf(rows)
			view := viewOf(t, x)
			for i, v := range queries {
				setForecastFactor(x, wrongFactors[i%2])
				checkSearch(t, view, m, Query{Vector: v, K: 1 + 7*i, Spare: 30, Recall: 1})
			}
		})
	}
}

func TestWrongForecastsCostLittleRecall(t *testing.T) {
	rows, queries := corpora["heavy tails"].draw(10_000, 60)
	for _, window := range []int{1024, 0} {
		x := load(t, Options{Window: window}, rows)
		view := viewOf(t, x)
		for _, factor := range wrongFactors {
			var got float64
			for chunk := range slices.Chunk(queries, 1) {
				setForecastFactor(x, factor)
				got += measureRecall(t, view, chunk, Query{K: 10, Effort: 8}) / float64(len(queries))
			}
			if got < 0.99 {
				t.Errorf("with a window of %d and a factor of %v, the recall is %v", window, factor, got)
			}
		}
	}
}

// The first segment has a few rows that are far better than the k-th, so the forecast for the other segments is far too high.
func TestSegmentsAreScannedAgainAfterAHighForecast(t *testing.T) {
	rows, queries := corpora["uniform"].draw(16*1024, 1)
	q := Query{Vector: queries[0], K: 20, Effort: 8}
	for i := range 6 {
		rows[i] = Vector{IDs: q.Vector.IDs, Weights: slices.Repeat([]float32{1 + float32(i)/100}, len(q.Vector.IDs))}
	}
	if got := measureRecall(t, viewOf(t, load(t, Options{Window: 1024}, rows)), queries, q); got < 1 {
		t.Errorf("the recall is %v", got)
	}
}

func TestForecasterLearnsFromSearches(t *testing.T) {
	rows, queries := corpora["uniform"].draw(10_000, 200)
	x := load(t, Options{}, rows)
	view := viewOf(t, x)
	var learned []float64
	for _, factor := range wrongFactors {
		setForecastFactor(x, factor)
		measureRecall(t, view, queries, Query{K: 10, Effort: 5})
		learned = append(learned, x.forecasters[recall.ClassOf(10, 0)].Factor())
	}
	if ratio := learned[0] / learned[1]; ratio < 0.9 || ratio > 1.1 {
		t.Errorf("the factors %v have become %v", wrongFactors, learned)
	}
}

// Looking up a stored row finds a best score that is far above the estimate, and so teaches a high factor.
func TestOtherSearchesLeaveACalibratedClassAlone(t *testing.T) {
	rows, queries := corpora["uniform"].draw(5000, 150)
	x := load(t, Options{}, rows)
	view := viewOf(t, x)
	train(t, x, view, queries)
	pause(x)
	forecaster := &x.calibratedForecasters[recall.ClassOf(10, 0)]
	learned := forecaster.Factor()
	for _, q := range []Query{{K: 1}, {K: 10, Recall: 1}, {K: 10, Effort: 3}} {
		measureRecall(t, view, rows[:20], q)
	}
	if learned == 1 || forecaster.Factor() != learned {
		t.Errorf("the class has learned %v, and other searches have made that %v", learned, forecaster.Factor())
	}
}

func TestExactSearchOfRowsThatShareManyTerms(t *testing.T) {
	for name, weight := range weightKinds {
		t.Run(name, func(t *testing.T) {
			s := source{Rand: newRand(1), terms: 300, entries: 500, weight: weight}
			rows := repeat(400, s.vector)
			view, m := viewOf(t, load(t, Options{}, rows)), modelOf(rows)
			for i, v := range repeat(4, s.vector) {
				checkSearch(t, view, m, Query{Vector: v, K: 1 + 3*i, Spare: 30, Recall: 1})
			}
		})
	}
}

// Such inputs must not make the sums so coarse that most rows have to be reordered.
func TestFewRowsAreReordered(t *testing.T) {
	r := newRand(1)
	long := func() Vector { return sparse(300, func() (int, float64) { return r.IntN(600), r.Float64() }) }
	common := func() Vector { return sparse(10, func() (int, float64) { return r.IntN(30), r.Float64() }) }
	heavy := func(v Vector, weight float32) Vector {
		return Vector{IDs: append(v.IDs, 99), Weights: append(v.Weights, weight)}
	}
	signed := heavy(common(), 300)
	signed.Weights[0] = -0.001
	for name, c := range map[string]struct {
		rows   []Vector
		query  Vector
		effort float64
	}{
		"many shared terms":            {repeat(4000, long), long(), 0},
		"a huge and a negative term":   {append(repeat(4000, common), heavy(common(), 1)), signed, 0},
		"the topic in a later segment": {append(repeat(2048, common), repeat(1900, func() Vector { return heavy(common(), r.Float32()) })...), heavy(common(), 300), 5},
	} {
		view, q := viewOf(t, load(t, Options{Window: 2048}, c.rows)), Query{Vector: c.query, K: 10, Spare: 10, Recall: 1}
		checkSearch(t, view, modelOf(c.rows), q)
		q.Effort = c.effort
		if w := workOf(t, view, []Vector{c.query}, q); w.rows > len(c.rows)/10 {
			t.Errorf("%s: the work is %+v", name, w)
		}
	}
}
