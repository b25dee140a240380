package index

import (
	"slices"
	"testing"

	"github.com/pgsindi/pgsindi/internal/kernel"
)

// work is what the kernels were made to do.
type work struct{ postings, rows int }

func workOf(t *testing.T, view *View, queries []Vector, recall float64) (w work) {
	t.Helper()
	active := kernel.Active
	defer func() { kernel.Active = active }()
	kernel.Active.Accumulate = func(sums *kernel.Sums, slots []uint16, values []uint8, runs []kernel.Run) {
		before := slices.Clone(runs)
		active.Accumulate(sums, slots, values, runs)
		for i, run := range runs {
			w.postings += int(run.Start - before[i].Start)
		}
	}
	kernel.Active.Reorder = func(query []float32, words []uint32, rows []kernel.Row, out []kernel.Products) {
		w.rows += len(rows)
		active.Reorder(query, words, rows, out)
	}
	for _, v := range queries {
		search(t, view, Query{Vector: v, K: 10, Recall: recall})
	}
	return w
}

func TestLowerRecallReadsFewerPostings(t *testing.T) {
	rows, queries := corpora["heavy tails"].draw(30_000, 20)
	unpruned := workOf(t, viewOf(t, load(t, Options{Beta: 1}, rows)), queries, 0.9)
	view := viewOf(t, load(t, Options{}, rows))
	exact, approximate := workOf(t, view, queries, 1), workOf(t, view, queries, 0.9)
	if exact.postings > unpruned.postings/2 || approximate.postings >= exact.postings || exact.rows > len(queries)*len(rows)/20 {
		t.Errorf("unpruned %+v, exact %+v, approximate %+v", unpruned, exact, approximate)
	}
}

// With few postings, nearly every row waits in the pool, which overflows.
func TestExactSearchSettlesAFullPool(t *testing.T) {
	rows, queries := corpora["dense"].draw(60_000, 1)
	view := viewOf(t, load(t, Options{Alpha: 0.2}, rows))
	checkSearch(t, view, modelOf(rows), Query{Vector: queries[0], K: 1, Spare: 9, Recall: 1})
}

func TestMassPruningKeepsTheHeaviestEntries(t *testing.T) {
	for share, want := range map[float64][]uint32{0.1: {2}, 0.5: {2}, 0.6: {2, 0}, 0.9: {2, 0, 3}} {
		entries := []entry{{0, 3}, {1, 0.5}, {2, -5}, {3, 1.5}}
		var got []uint32
		for _, e := range entries[:heaviest(entries, share)] {
			got = append(got, e.term)
		}
		if !slices.Equal(got, want) {
			t.Errorf("share %v keeps the terms %v, not %v", share, got, want)
		}
	}
}
