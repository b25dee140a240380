package index

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

func one(id uint32, weight float32) Vector {
	return Vector{IDs: []uint32{id}, Weights: []float32{weight}}
}

func keysOf(r Result) string {
	var keys []string
	for _, hit := range r.Hits {
		keys = append(keys, string(hit.Key))
	}
	return strings.Join(keys, " ")
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func TestBadOptions(t *testing.T) {
	for text, cases := range map[string][]Options{
		"alpha":  {{Alpha: -1}, {Alpha: 1.1}, {Alpha: math.NaN()}},
		"beta":   {{Beta: -1}, {Beta: 1.1}, {Beta: math.NaN()}},
		"gamma":  {{Gamma: -1}, {Gamma: 1_000_001}},
		"window": {{Window: -1}, {Window: 63}, {Window: 65537}},
	} {
		for _, options := range cases {
			_, err := New(options)
			wantError(t, err, text)
		}
	}
}

func TestBadInputChangesNothing(t *testing.T) {
	rows := []Vector{one(1, 1)}
	x := load(t, Options{}, rows)
	view := viewOf(t, x)
	for text, v := range map[string]Vector{
		"NaN":             one(1, float32(math.NaN())),
		"-Inf":            one(1, float32(math.Inf(-1))),
		"1e+15":           one(1, 2*MaxWeight),
		"limit is 16000":  {IDs: make([]uint32, MaxEntries+1), Weights: make([]float32, MaxEntries+1)},
		"but 0 weights":   {IDs: []uint32{1}},
		"ids and tokens":  {IDs: []uint32{1}, Tokens: []string{"a"}, Weights: []float32{1, 1}},
		"id 7 twice":      {IDs: []uint32{7, 8, 7}, Weights: []float32{1, 1, 1}},
		`token "a" twice`: {Tokens: []string{"a", "a"}, Weights: []float32{1, 1}},
	} {
		wantError(t, x.Put(keyOf(0), v), text)
		_, err := view.Search(Query{Vector: v, K: 1})
		wantError(t, err, text)
		_, err = view.Search(Query{Vector: v, K: 1, Among: view.Subset()})
		wantError(t, err, text)
	}
	for text, q := range map[string]Query{"k is": {}, "spare": {K: 1, Spare: -1}, "recall": {K: 1, Recall: 2}} {
		_, err := view.Search(q)
		wantError(t, err, text)
	}
	rows = append(rows, one(7, 2))
	put(t, x, 1, rows[1])
	x.Commit()
	checkSearch(t, viewOf(t, x), modelOf(rows), Query{Vector: one(7, 1), K: 5, Recall: 1})
}

func TestZerosLieBetweenTheSigns(t *testing.T) {
	view := viewOf(t, load(t, Options{}, []Vector{one(1, -2), {}, one(1, 1e-30), one(1, -1e-30), one(2, 5), one(1, 3)}))
	for k, want := range map[int]string{2: "5 2", 3: "5 2 z", 4: "5 2 z z", 5: "5 2 z z 3", 9: "5 2 z z 3 0"} {
		result := search(t, view, Query{Vector: one(1, 1e-3), K: k, Spare: 10})
		if got := strings.NewReplacer("1", "z", "4", "z").Replace(keysOf(result)); got != want {
			t.Errorf("k %d: got %q, want %q", k, got, want)
		}
		if (k == 3 || k == 4) && result.Rest != 0 {
			t.Errorf("k %d: rest is %v, not 0", k, result.Rest)
		}
	}
	if r := search(t, view, Query{K: 3, Spare: 10}); len(r.Hits) != 3 || r.Rest != 0 {
		t.Errorf("an empty query gives %+v", r)
	}
}

func TestPutCopies(t *testing.T) {
	x := load(t, Options{}, nil)
	key, token, weights := []byte("key"), []byte("cat"), []float32{2}
	if err := x.Put(key, Vector{Tokens: []string{mem.String(token)}, Weights: weights}); err != nil {
		t.Fatal(err)
	}
	clear(key)
	clear(token)
	clear(weights)
	x.Commit()
	r := search(t, viewOf(t, x), Query{Vector: Vector{Tokens: []string{"cat"}, Weights: []float32{3}}, K: 1})
	if keysOf(r) != "key" || r.Hits[0].Score != 6 {
		t.Errorf("got %+v", r)
	}
}

func TestViewOutlivesIndex(t *testing.T) {
	rows, queries := corpora["uniform"].draw(5000, 1)
	x := load(t, Options{}, rows)
	view, second := x.View(), x.View()
	x.Close()
	x.Close()
	second.Release()
	second.Release()
	checkSearch(t, view, modelOf(rows), Query{Vector: queries[0], K: 10, Recall: 1})
	view.Release()

	_, err := view.Search(Query{K: 1})
	wantError(t, err, "released")
	wantError(t, x.Put(nil, Vector{}), "closed")
	if after := viewOf(t, x); after.Len() != 0 || after.Bytes() != 0 {
		t.Errorf("a closed index has %d rows in %d bytes", after.Len(), after.Bytes())
	}
}

func TestLongestVectors(t *testing.T) {
	for _, kind := range []string{"ones", "signed", "wild"} {
		for _, terms := range []int{MaxEntries, 100_000} {
			r := newRand(1)
			long := func() Vector {
				ids := r.Perm(terms)
				return sparse(MaxEntries, func() (id int, _ float64) {
					id, ids = ids[0], ids[1:]
					return id * 10_000, weightKinds[kind](r)
				})
			}
			rows := repeat(12, long)
			rows = append(rows, repeat(200, source{r, 100_000, 20, false, weightKinds[kind]}.vector)...)
			view := viewOf(t, load(t, Options{Window: 64}, rows))
			for _, v := range []Vector{long(), rows[3], rows[20]} {
				checkSearch(t, view, modelOf(rows), Query{Vector: v, K: 5, Spare: 20, Recall: 1})
			}
		}
	}
}

func TestFullWindowsAndHeavyTies(t *testing.T) {
	rows := make([]Vector, 110_000)
	for i := range rows {
		rows[i] = Vector{IDs: []uint32{math.MaxUint32, uint32(i)}, Weights: []float32{1, 0.5}}
	}
	view, m := viewOf(t, load(t, Options{}, rows)), modelOf(rows)
	for _, q := range []Query{
		{Vector: rows[65535], K: 10, Spare: 5},
		{Vector: rows[65536], K: 100_000, Spare: 20_000, Recall: 1},
		{Vector: one(math.MaxUint32, -1), K: 1, Recall: 1},
		{Vector: one(109_999, 1), K: 100_000},
	} {
		checkSearch(t, view, m, q)
	}
}

// alternating makes every other query exact, and gives the others various efforts.
func alternating(i int, q Query) Query {
	if q.Recall = 1; i%2 == 0 {
		q.Recall, q.Effort = 0, float64(1+i%MaxEffort)
	}
	return q
}

// With so few terms every list has a long tail, and every row is in many lists.
func TestSearchOfLongLists(t *testing.T) {
	for name, weight := range weightKinds {
		t.Run(name, func(t *testing.T) {
			s := source{Rand: newRand(1), terms: 12, entries: 30, weight: weight}
			rows := repeat(15_000, s.vector)
			view, m := viewOf(t, load(t, Options{}, rows)), modelOf(rows)
			for i, v := range repeat(6, s.vector) {
				checkSearch(t, view, m, alternating(i, Query{Vector: v, K: 1 + i, Spare: 30}))
			}
		})
	}
}

// Short lists are not pruned, and the lists in TestHistoriesAgainstBruteForce are seldom long enough.
func TestPrunedSearchOfEveryWeightKind(t *testing.T) {
	for name, weight := range weightKinds {
		t.Run(name, func(t *testing.T) {
			s := source{Rand: newRand(1), terms: 40, entries: 16, weight: weight}
			rows := repeat(6000, s.vector)
			x, m := load(t, Options{Window: 1024}, rows), modelOf(rows)
			for i := range 500 {
				x.Delete(keyOf(11 * i))
				delete(m, string(keyOf(11*i)))
			}
			x.Commit()
			view := viewOf(t, x)
			for i, v := range slices.Concat(rows[:6], repeat(6, s.vector)) {
				checkSearch(t, view, m, alternating(i, Query{Vector: v, K: 1 + 3*i, Spare: 30}))
			}
		})
	}
}

func TestVocabularyFollowsTheRows(t *testing.T) {
	r, offset := newRand(1), 0
	draw := func() Vector { return sparse(20, func() (int, float64) { return offset + zipf(r, 500), r.Float64() }) }
	rows := repeat(3000, draw)
	offset = 1e6
	rows = append(rows, repeat(6000, draw)...)
	x := load(t, Options{Window: 1000}, rows)
	x.merger.Wait()
	view, users := viewOf(t, x), map[*segment.Vocabulary]int{}
	for _, seg := range view.snapshot.Segments {
		users[seg.Vocabulary]++
	}
	if len(users) != 2 || users[nil] > 0 || users[x.vocabulary] < 3 {
		t.Errorf("segments by vocabulary: %v; the index has %p", users, x.vocabulary)
	}
	both := Vector{IDs: slices.Concat(rows[0].IDs, rows[5000].IDs), Weights: slices.Concat(rows[0].Weights, rows[5000].Weights)}
	for i, v := range []Vector{rows[1], rows[8000], both, both} {
		checkSearch(t, view, modelOf(rows), alternating(i, Query{Vector: v, K: 20, Spare: 20}))
	}
}

// Once there is a vocabulary, vectors with ascending ids take a fast path.
func TestLoadOfOrderedIDs(t *testing.T) {
	r := newRand(1)
	rows := repeat(2000, func() (v Vector) {
		for id := r.IntN(20); id < 300; id += 1 + r.IntN(20) {
			v.IDs, v.Weights = append(v.IDs, uint32(id)), append(v.Weights, float32(r.IntN(100)-20))
		}
		return Vector{IDs: append(v.IDs, 300+r.Uint32N(1e5)), Weights: append(v.Weights, 500*r.Float32())}
	})
	x := load(t, Options{Window: 256}, nil)
	for i, v := range rows {
		put(t, x, i, v)
	}
	if x.memtable.Vocabulary == nil || x.Put(keyOf(0), Vector{IDs: []uint32{1, 1}, Weights: []float32{1, 2}}) == nil {
		t.Error("the memtable has no vocabulary, or took an id twice")
	}
	x.Commit()
	for _, v := range rows[1990:] {
		checkSearch(t, viewOf(t, x), modelOf(rows), Query{Vector: v, K: 5, Spare: 20, Recall: 1})
	}
}
