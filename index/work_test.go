package index

import (
	"math"
	"slices"
	"testing"

	"github.com/pgsindi/pgsindi/index/internal/topk"
	"github.com/pgsindi/pgsindi/simd"
)

// work counts the postings that searches accumulated and the rows that they reordered.
type work struct{ postings, rows int }

func workOf(t *testing.T, view *View, queries []Vector, q Query) (w work) {
	t.Helper()
	active := topk.Kernels
	defer func() { topk.Kernels = active }()
	topk.Kernels.Accumulate = func(a *simd.Accumulator, postings, next *simd.Postings, runs []simd.Run) int {
		reached := active.Accumulate(a, postings, next, runs)
		for _, run := range runs {
			w.postings += int(run.Read)
		}
		return reached
	}
	topk.Kernels.Match = func(filter *simd.Filter, rows []simd.Row, out *simd.Matches, ends []int32) {
		w.rows += len(rows)
		active.Match(filter, rows, out, ends)
	}
	// Each count starts from the same forecasts, so that the same searches do the same work.
	setForecastFactor(view.snapshot.index, 1)
	for _, q.Vector = range queries {
		search(t, view, q)
	}
	return w
}

func TestLessEffortReadsFewerPostings(t *testing.T) {
	rows, queries := corpora["heavy tails"].draw(30_000, 20)
	unpruned := workOf(t, viewOf(t, load(t, Options{Beta: 1}, rows)), queries, Query{K: 10})
	view := viewOf(t, load(t, Options{}, rows))
	exact, approximate := workOf(t, view, queries, Query{K: 10, Recall: 1}), workOf(t, view, queries, Query{K: 10, Effort: 5})
	if exact.postings > unpruned.postings/2 || approximate.postings >= exact.postings || exact.rows > len(queries)*len(rows)/20 {
		t.Errorf("unpruned %+v, exact %+v, approximate %+v", unpruned, exact, approximate)
	}
}

func TestOutlierRowsCostLittle(t *testing.T) {
	rows, queries := corpora["uniform"].draw(20_000, 20)
	q := Query{K: 10, Spare: 10, Recall: 1}
	usual := workOf(t, viewOf(t, load(t, Options{}, rows)), queries, q)
	for _, slot := range []int{0, 7777} {
		rows[slot] = sparse(900, func() (int, float64) { slot++; return slot % 300, 1000 })
	}
	x, m := load(t, Options{}, rows), modelOf(rows)
	x.Delete(keyOf(0))
	delete(m, "0")
	x.Commit()
	view := viewOf(t, x)
	if with := workOf(t, view, queries, q); with.rows > 2*usual.rows {
		t.Errorf("%+v with two huge rows, and %+v without", with, usual)
	}
	for i, v := range queries[:4] {
		q.Vector = v
		checkSearch(t, view, m, alternating(i, q))
	}
}

func TestSearchAllocatesOnlyItsResult(t *testing.T) {
	rows, queries := corpora["heavy tails"].draw(30_000, 1)
	view := viewOf(t, load(t, Options{Window: 1024}, rows))
	for i := range 2 {
		// Under the race detector a sync.Pool drops searchers at random.
		least := math.Inf(1)
		for range 20 {
			least = min(least, testing.AllocsPerRun(1, func() { search(t, view, alternating(i, Query{Vector: queries[0], K: 10})) }))
		}
		if least > 2 {
			t.Errorf("a search allocates %v times", least)
		}
	}
}

// A low alpha leaves so few postings that a row needs none to reach the threshold.
func TestExactSearchWithFewPostings(t *testing.T) {
	rows, queries := corpora["dense"].draw(6000, 1)
	view := viewOf(t, load(t, Options{Alpha: 0.2}, rows))
	checkSearch(t, view, modelOf(rows), Query{Vector: queries[0], K: 1, Spare: 9, Recall: 1})
}

// All rows but the last tie, so they all become candidates, and the pool is reordered before the last segment is scanned.
func TestSearchDrainsAFullPool(t *testing.T) {
	rows := append(slices.Repeat([]Vector{one(1, 1)}, 80_000), one(1, 1.01))
	view := viewOf(t, load(t, Options{Window: 4096}, rows))
	for _, effort := range []float64{topk.Exact, MaxEffort} {
		if got := keysOf(search(t, view, Query{Vector: one(1, 1), K: 1, Recall: 1, Effort: effort})); got != "80000" {
			t.Errorf("the best row is %q", got)
		}
	}
}
