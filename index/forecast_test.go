package index

import (
	"slices"
	"testing"
)

// wrongFactors are the least and the greatest factor that a forecaster can have.
var wrongFactors = []float64{0.125, 8}

func TestWrongForecastsDoNotChangeExactResults(t *testing.T) {
	for name, c := range corpora {
		t.Run(name, func(t *testing.T) {
			rows, queries := c.draw(4000, 6)
			x, m := load(t, Options{Window: 1024}, rows), modelOf(rows)
			view := viewOf(t, x)
			for i, v := range queries {
				x.forecaster.SetFactor(wrongFactors[i%2])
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
			var recall float64
			for chunk := range slices.Chunk(queries, 1) {
				x.forecaster.SetFactor(factor)
				recall += measureRecall(t, view, chunk, Query{K: 10, Effort: 8}) / float64(len(queries))
			}
			if recall < 0.99 {
				t.Errorf("with a window of %d and a factor of %v, the recall is %v", window, factor, recall)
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
	if recall := measureRecall(t, viewOf(t, load(t, Options{Window: 1024}, rows)), queries, q); recall < 1 {
		t.Errorf("the recall is %v", recall)
	}
}

func TestForecasterLearnsFromSearches(t *testing.T) {
	rows, queries := corpora["uniform"].draw(10_000, 200)
	x := load(t, Options{}, rows)
	view := viewOf(t, x)
	var learned []float64
	for _, factor := range wrongFactors {
		x.forecaster.SetFactor(factor)
		measureRecall(t, view, queries, Query{K: 10, Effort: 5})
		learned = append(learned, x.forecaster.Factor())
	}
	if ratio := learned[0] / learned[1]; ratio < 0.9 || ratio > 1.1 {
		t.Errorf("the factors %v have become %v", wrongFactors, learned)
	}
}
