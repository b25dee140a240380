package index

import (
	"bytes"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// sizeAfterMerges returns the size of an index once its merges are done.
func sizeAfterMerges(x *Index) (segments int, size int64) {
	x.merger.Wait()
	view := x.View()
	defer view.Release()
	return len(view.snapshot.Segments), view.Bytes()
}

func TestSmallCommitsAreMerged(t *testing.T) {
	rows, queries := corpora["uniform"].draw(5000, 1)
	x := load(t, Options{}, nil)
	for i, v := range rows {
		put(t, x, i, v)
		x.Commit()
	}
	if segments, _ := sizeAfterMerges(x); segments > 30 {
		t.Errorf("%d segments are left", segments)
	}
	checkSearch(t, viewOf(t, x), modelOf(rows), Query{Vector: queries[0], K: 10, Recall: 1})
}

func TestMergesFreeDeletedRows(t *testing.T) {
	rows, _ := corpora["uniform"].draw(20_000, 0)
	x := load(t, Options{Window: 4096}, rows)
	_, before := sizeAfterMerges(x)
	old := x.View()
	for i := range rows {
		if i%10 != 0 {
			x.Delete(keyOf(i))
		}
	}
	x.Commit()
	if _, after := sizeAfterMerges(x); after > before/5 {
		t.Errorf("a tenth of the rows take %d bytes, of %d", after, before)
	}
	first := old.snapshot.Segments[0].Core
	if first.Memory.Block() == nil {
		t.Fatal("a segment was freed under a view")
	}
	old.Release()
	if first.Memory.Block() != nil {
		t.Error("a merged segment outlives its last view")
	}
}

func TestTokenChurn(t *testing.T) {
	x, r, next := load(t, Options{}, nil), newRand(1), 0
	fresh := func() Vector {
		return Vector{
			Tokens:  repeat(10, func() string { next++; return fmt.Sprintf("%08d", next) }),
			Weights: repeat(10, r.Float32),
		}
	}
	for i := range 500 {
		put(t, x, i, fresh())
	}
	x.Commit()
	_, before := sizeAfterMerges(x)
	for range 1000 {
		for range 10 {
			put(t, x, r.IntN(500), fresh())
		}
		x.Commit()
	}
	if _, after := sizeAfterMerges(x); after > 2*before {
		t.Errorf("the index grew from %d to %d bytes", before, after)
	}
}

// The writer changes rows while a merge of them is being built, and the merge ends before the writer commits.
func TestChangesDuringMerge(t *testing.T) {
	rows, queries := corpora["uniform"].draw(3000, 1)
	q := Query{Vector: queries[0], K: len(rows), Recall: 1}
	for name, change := range map[string]func(*Index, model){
		"delete": func(x *Index, m model) { x.Delete(keyOf(1500)); delete(m, "1500") },
		"rekey":  func(x *Index, m model) { x.Rekey(keyOf(1), keyOf(3)); m["3"] = m["1"]; delete(m, "1") },
		"clear":  func(x *Index, m model) { x.Clear(); clear(m) },
	} {
		t.Run(name, func(t *testing.T) {
			x, m := load(t, Options{}, rows), modelOf(rows)
			x.merging = true // keeps the background merger from starting, since the test does its work
			for i := 0; i < 1500; i += 2 {
				x.Delete(keyOf(i))
				delete(m, strconv.Itoa(i))
			}
			x.Commit()
			running := x.nextMerge(segment.MaxSize)
			committed := maps.Clone(m)
			change(x, m)
			x.build(running)
			x.finishBackgroundMerge(running)
			checkSearch(t, viewOf(t, x), committed, q)
			x.Commit()
			checkSearch(t, viewOf(t, x), m, q)
		})
	}
}

func TestMergeSurvivesPanic(t *testing.T) {
	var log bytes.Buffer
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(&log, nil)))

	rows, queries := corpora["uniform"].draw(3000, 1)
	x, m := load(t, Options{}, rows), modelOf(rows)
	row := &x.segments[0].Rows[2999]
	intact := *row
	row.Start = math.MaxInt32
	for i := range 1000 {
		x.Delete(keyOf(i))
		delete(m, strconv.Itoa(i))
	}
	x.Commit()
	x.merger.Wait()
	*row = intact
	if !strings.Contains(log.String(), "merge failed") {
		t.Errorf("the log has %q", log.String())
	}
	put(t, x, 0, rows[0])
	m["0"] = rows[0]
	x.Commit()
	checkSearch(t, viewOf(t, x), m, Query{Vector: queries[0], K: 10, Recall: 1})
}

// Each commit moves weight between rows, so every view must show the same total.
func TestSearchesSeeWholeCommits(t *testing.T) {
	const accounts, opening = 3000, 100
	filler, _ := corpora["uniform"].draw(accounts, 0)
	balances := repeat(accounts, func() int { return opening })
	row := func(i int) Vector {
		return Vector{
			IDs:     append([]uint32{1e9}, filler[i].IDs...),
			Weights: append([]float32{float32(balances[i])}, filler[i].Weights...),
		}
	}
	x := load(t, Options{}, nil)
	for i := range accounts {
		put(t, x, i, row(i))
	}
	x.Commit()

	var readers sync.WaitGroup
	var searches atomic.Int64
	var done atomic.Bool
	for range 3 {
		readers.Go(func() {
			for ; !done.Load(); searches.Add(1) {
				view := x.View()
				result, err := view.Search(Query{Vector: one(1e9, 1), K: 2 * accounts})
				view.Release()
				total := 0.0
				for _, hit := range result.Hits {
					total += hit.Score
				}
				if err != nil || len(result.Hits) != accounts || total != accounts*opening {
					t.Errorf("%d rows total %v: %v", len(result.Hits), total, err)
				}
			}
		})
	}
	r := newRand(1)
	for commits := 0; (commits < 500 || searches.Load() < 100) && !t.Failed(); commits++ {
		for range 1 + r.IntN(20) {
			from, to := r.IntN(accounts), r.IntN(accounts)
			balances[from]--
			balances[to]++
			put(t, x, from, row(from))
			x.Delete(keyOf(to))
			x.Rekey(keyOf(from), keyOf(-1))
			x.Rekey(keyOf(-1), keyOf(from))
			put(t, x, to, row(to))
		}
		x.Commit()
	}
	done.Store(true)
	readers.Wait()
}
