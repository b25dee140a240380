package index

import (
	"strconv"
	"testing"

	"github.com/pgsindi/pgsindi/simd"
)

func TestForcedKernelIsInUse(t *testing.T) {
	if err := simd.Err(); err != nil {
		t.Fatal(err)
	}
}

func repeat[T any](n int, next func() T) []T {
	s := make([]T, n)
	for i := range s {
		s[i] = next()
	}
	return s
}

func keyOf(n int) []byte { return strconv.AppendInt(nil, int64(n), 10) }

func put(tb testing.TB, x *Index, n int, v Vector) {
	tb.Helper()
	if err := x.Put(keyOf(n), v); err != nil {
		tb.Fatal(err)
	}
}

// load returns an index of the rows, with their positions as keys. It is closed when the test ends.
func load(tb testing.TB, options Options, rows []Vector) *Index {
	tb.Helper()
	x, err := New(options)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(x.Close)
	for i, v := range rows {
		put(tb, x, i, v)
	}
	x.Commit()
	return x
}

func modelOf(rows []Vector) model {
	m := model{}
	for i, v := range rows {
		m[string(keyOf(i))] = v
	}
	return m
}

// viewOf returns a view that is released when the test ends.
func viewOf(tb testing.TB, x *Index) *View {
	tb.Helper()
	view := x.View()
	tb.Cleanup(view.Release)
	return view
}

func search(tb testing.TB, view *View, q Query) Result {
	tb.Helper()
	result, err := view.Search(q)
	if err != nil {
		tb.Fatal(err)
	}
	return result
}

// measureRecall returns the mean share of hits that score as well as the k-th
// of an exact search.
func measureRecall(tb testing.TB, view *View, queries []Vector, q Query) float64 {
	tb.Helper()
	found := 0
	for _, q.Vector = range queries {
		kth := search(tb, view, Query{Vector: q.Vector, K: q.K, Recall: 1, Where: q.Where}).Hits[q.K-1].Score
		for _, hit := range search(tb, view, q).Hits {
			if hit.Score >= kth {
				found++
			}
		}
	}
	return float64(found) / float64(q.K*len(queries))
}

// checkSearch compares a search with brute force.
func checkSearch(tb testing.TB, view *View, rows model, q Query) {
	tb.Helper()
	result := search(tb, view, q)
	if err := rows.verify(q, result); err != nil {
		tb.Fatalf("k %d, spare %d, recall %v: %v", q.K, q.Spare, q.Recall, err)
	}
}
