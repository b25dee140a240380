package search

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/search/cost"
)

// A row's inner product with the tests' query is its weight.
type row struct {
	weight float32
	null   bool
	// The filter rejects a rejected row, and row security hides a hidden one.
	rejected, hidden bool
}

// A table has its rows by key. The key of row n is key(n).
type table map[string]row

func key(n int) string { return fmt.Sprintf("%06d", n) }

// rowsOf returns a table with the rows 1 to n.
func rowsOf(n int, each func(n int) row) table {
	t := table{}
	for i := 1; i <= n; i++ {
		t[key(i)] = each(i)
	}
	return t
}

func ascending(n int) row { return row{weight: float32(n)} }

// A change is one transaction. A nil row is deleted.
type change map[string]*row

// A world stands in for Postgres and the replica. It is both the Session and the Index of a search, over a real index.
type world struct {
	t       testing.TB
	request *Request
	// states has the table before each commit and after the last. The session sees the last.
	states  []table
	commits []change
	// beforeFetch, if set, returns what commits just before the nth fetch, counted from 1.
	beforeFetch func(n int) change
	// estimate is how many rows Postgres's planner expects to pass. If it is zero, the planner is right.
	estimate float64
	// tooLargeRows makes every page of rows too large, and staleOpens is how many views are too far ahead.
	tooLargeRows bool
	staleOpens   int
	recent       [][]byte
	// unsorted is set if no index gives the order of rows that tie.
	unsorted bool

	view    *View
	viewed  int // the number of commits that the view has
	fetches int
	calls   []string
	last    []string // the keys of the last page
}

func (w *world) now() table { return w.states[len(w.states)-1] }

func (w *world) commit(c change) {
	next := maps.Clone(w.now())
	for k, r := range c {
		if delete(next, k); r != nil {
			next[k] = *r
		}
	}
	w.states, w.commits = append(w.states, next), append(w.commits, c)
}

// run runs the search, with a request that has defaults for the fields left zero.
func (w *world) run(rows table, r Request, statistics *cost.Statistics) Outcome {
	w.t.Helper()
	r.Vector, r.Recall, r.Limit = index.Vector{IDs: []uint32{1}, Weights: []float32{1}}, cmp.Or(r.Recall, 1), cmp.Or(r.Limit, 3)
	r.Filtered = r.Filtered || r.RowSecurity
	r.CanFetchKeys, r.RowLocal = !r.OuterJoin, !r.Joined && !r.RowSecurity
	w.states, w.request, r.Position = []table{rows}, &r, positionAfter(0)
	outcome, err := Run(context.Background(), &r, w, w, cmp.Or(statistics, cost.NewStatistics()))
	if err != nil {
		w.t.Fatal(err)
	}
	return outcome
}

// trace returns the calls to the session, and the views that were taken.
func (w *world) trace() string { return strings.Join(w.calls, " ") }

func (w *world) passes(r row) bool {
	t := w.request.Threshold
	return !r.rejected && !r.hidden && (t == nil || !r.null && !t.rejects(float64(r.weight)))
}

// best is what Postgres would return: the keys up to the end of the page, among the rows that keep accepts.
func (w *world) best(rows table, keep func(k string, r row) bool) (keys []string) {
	for k, r := range rows {
		if w.passes(r) && (keep == nil || keep(k, r)) {
			keys = append(keys, k)
		}
	}
	place := func(r row) float32 {
		switch {
		case !r.null:
			return -r.weight
		case w.request.NullsFirst:
			return -1e30
		}
		return 1e30
	}
	slices.SortFunc(keys, func(a, b string) int { return cmp.Or(cmp.Compare(place(rows[a]), place(rows[b])), cmp.Compare(a, b)) })
	return keys[:min(len(keys), w.request.depth())]
}

// wantPageOfSomeState checks that the last page is Postgres's own, before or after each of the commits.
func (w *world) wantPageOfSomeState() {
	w.t.Helper()
	if !slices.ContainsFunc(w.states, func(rows table) bool { return slices.Equal(w.last, w.best(rows, nil)) }) {
		w.t.Errorf("after %q for %+v,\nthe page has %v;\nat first: %v\nat last: %v", w.trace(), w.request, w.last, w.best(w.states[0], nil), w.best(w.now(), nil))
	}
}

func (w *world) Fetch(f Fetch) (page Page, _ error) {
	if w.fetches++; w.beforeFetch != nil {
		if c := w.beforeFetch(w.fetches); c != nil {
			w.commit(c)
		}
	}
	given, rows := keySet(f.Keys), w.now()
	for k := range given {
		if rows[k].hidden && w.states[max(0, len(w.states)-2)][k].hidden {
			w.t.Errorf("a fetch was given the hidden key %s", k)
		}
	}
	w.calls = append(w.calls, [...]string{"rows", "keys", "zeros", "nulls"}[f.What]+map[bool]string{true: "+sync"}[f.Accept != nil])
	if f.What == Rows && w.tooLargeRows {
		return Page{TooLarge: true}, nil
	}
	w.last = w.best(rows, func(k string, r row) bool {
		return [...]bool{given[k], given[k], !r.null && r.weight == 0, r.null}[f.What]
	})
	for _, k := range w.last {
		page.Last = Score{Product: float64(rows[k].weight), Valid: !rows[k].null}
		page.Keys = append(page.Keys, ScoredKey{[]byte(k), page.Last})
	}
	if page.Rows = len(w.last); f.What == Rows {
		page.Keys, page.Skipped, page.Rows = nil, w.request.Offset, max(0, page.Rows-w.request.Offset)
	}
	return page, nil
}

// Estimate plans as if the filter had a B-tree.
func (w *world) Estimate() (cost.Estimate, error) {
	var rows float64
	w.calls = append(w.calls, "estimate")
	for _, r := range w.now() {
		if w.passes(r) {
			rows++
		}
	}
	rows = cmp.Or(w.estimate, rows)
	return cost.Estimate{Rows: rows, Cost: min(rows, float64(len(w.now()))/8)}, nil
}

func (w *world) TiesNeedSort(What) (bool, error) {
	w.calls = append(w.calls, "explain")
	return w.unsorted, nil
}

func (w *world) Passing(limit int, _ float64, visit func([]byte)) error {
	w.calls = append(w.calls, "passing")
	for _, k := range slices.Sorted(maps.Keys(w.now())) {
		if w.passes(w.now()[k]) && limit > 0 {
			visit([]byte(k))
			limit--
		}
	}
	return nil
}

func (w *world) Visible(keys [][]byte) (visible, hidden [][]byte, _ error) {
	w.calls = append(w.calls, "visible")
	for _, k := range keys {
		if r, exists := w.now()[string(k)]; exists && !r.hidden {
			visible = append(visible, k)
		} else {
			hidden = append(hidden, k)
		}
	}
	return visible, hidden, nil
}

func positionAfter(commits int) mvcc.Position {
	snapshot, _ := mvcc.ParseSnapshot(fmt.Sprintf("%[1]d:%[1]d:", 100+commits))
	return mvcc.Position{Snapshot: snapshot}
}

func (w *world) commitsBefore(s mvcc.Snapshot) (n int) {
	for !positionAfter(n).Snapshot.Equal(s) {
		n++
	}
	return n
}

func (w *world) Position() (mvcc.Position, error) {
	w.calls = append(w.calls, "position")
	return positionAfter(len(w.commits)), nil
}

func (w *world) Verify() error { return nil }

func (w *world) Open(_ context.Context, at mvcc.Position) (*View, error) {
	w.calls = append(w.calls, "open")
	if w.staleOpens--; w.staleOpens >= 0 {
		return nil, nil
	}
	w.viewed = w.commitsBefore(at.Snapshot)
	set := func(keep func(row) bool) *index.View {
		x, err := index.New(index.Options{})
		if err != nil {
			w.t.Fatal(err)
		}
		for k, r := range w.states[w.viewed] {
			var v index.Vector
			if !r.null && r.weight != 0 {
				v = index.Vector{IDs: []uint32{1}, Weights: []float32{r.weight}}
			}
			if keep(r) {
				err = cmp.Or(err, x.Put([]byte(k), v))
			}
		}
		if x.Commit(); err != nil {
			w.t.Fatal(err)
		}
		view := x.View()
		x.Close()
		w.t.Cleanup(view.Release)
		return view
	}
	w.view = &View{
		Vectors: set(func(r row) bool { return !r.null }), Nulls: set(func(r row) bool { return r.null }),
		Outliers: set(func(row) bool { return false }), Recent: w.recent,
	}
	return w.view, nil
}

func (w *world) Search(_ context.Context, q index.Query) (index.Result, error) {
	return w.view.Vectors.Search(q)
}

func (w *world) Commits(_ context.Context, since mvcc.Snapshot, _ mvcc.Position, candidates map[string]bool) (Commits, error) {
	found := Commits{Known: true}
	for n, c := range w.commits {
		inside := 0
		for _, k := range slices.Sorted(maps.Keys(c)) {
			if n >= w.commitsBefore(since) {
				found.Keys = append(found.Keys, []byte(k))
			}
			if candidates[k] {
				inside++
			}
		}
		found.Split = found.Split || n >= w.viewed && inside > 0 && inside < len(c)
	}
	return found, nil
}
