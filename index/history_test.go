package index

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"
)

// A source makes random vectors of one kind.
type source struct {
	*rand.Rand
	terms, entries int
	tokens         bool
	weight         func(*rand.Rand) float64
}

var weightKinds = map[string]func(*rand.Rand) float64{
	"uniform":  (*rand.Rand).Float64,
	"skewed":   (*rand.Rand).ExpFloat64,
	"signed":   (*rand.Rand).NormFloat64,
	"negative": func(r *rand.Rand) float64 { return -r.Float64() },
	"ones":     func(*rand.Rand) float64 { return 1 },
	"integers": func(r *rand.Rand) float64 { return float64(r.IntN(5) - 2) },
	"close":    func(r *rand.Rand) float64 { return 1 + r.Float64()/500 },
	"tiny":     func(r *rand.Rand) float64 { return r.NormFloat64() * math.Pow(10, -15-30*r.Float64()) },
	"wild": func(r *rand.Rand) float64 {
		return math.Copysign(math.Pow(10, 15-45*r.Float64()), r.Float64()-0.3)
	},
	"outliers": func(r *rand.Rand) float64 {
		if r.IntN(200) == 0 {
			return math.Copysign(MaxWeight, r.Float64()-0.5)
		}
		return r.Float64()
	},
}

func newRand(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }

// vector returns up to s.entries entries, among which the low terms are the more frequent.
func (s source) vector() Vector {
	var v Vector
	seen := map[int]bool{}
	for range s.IntN(s.entries + 1) {
		term := s.IntN(1 + s.IntN(s.terms))
		if seen[term] {
			continue
		}
		seen[term] = true
		if s.tokens {
			v.Tokens = append(v.Tokens, "t"+strconv.Itoa(term))
		} else {
			v.IDs = append(v.IDs, uint32(term*(1e9/s.terms)))
		}
		v.Weights = append(v.Weights, float32(s.weight(s.Rand)))
	}
	return v
}

// labeled is a model whose rows have two labels.
type labeled map[string]labeledRow

type labeledRow struct {
	Vector
	labels []uint32
}

func (l labeled) passing(passes func(key string, labels []uint32) bool) model {
	m := model{}
	for key, row := range l {
		if passes(key, row.labels) {
			m[key] = row.Vector
		}
	}
	return m
}

// A history applies the same changes to an index and to a model.
type history struct {
	index              *Index
	working, committed labeled
	rows, queries      source
	keys               int
	files              directory

	old      *View
	oldModel labeled
}

func oneOf[T any](t *rapid.T, label string, values ...T) T {
	return rapid.SampledFrom(values).Draw(t, label)
}

func newHistory(t *rapid.T, files directory) *history {
	options := Options{Window: oneOf(t, "window", 64, 200, 0), Labels: 2}
	if rapid.IntRange(0, 3).Draw(t, "expert") == 3 {
		options.Alpha = oneOf(t, "alpha", 0, 0.2, 0.8)
		options.Beta = oneOf(t, "beta", 0, 0.3, 1)
		options.Gamma = oneOf(t, "gamma", 0, 1, 30)
	}
	x, err := New(options)
	if err != nil {
		t.Fatal(err)
	}
	kinds := slices.Sorted(maps.Keys(weightKinds))
	rows := source{
		Rand:    newRand(rapid.Uint64().Draw(t, "seed")),
		terms:   oneOf(t, "terms", 3, 30, 2000),
		entries: oneOf(t, "entries", 2, 12, 40),
		tokens:  rapid.Bool().Draw(t, "tokens"),
		weight:  weightKinds[oneOf(t, "weights", kinds...)],
	}
	queries := rows
	queries.weight = weightKinds[oneOf(t, "query weights", kinds...)]
	return &history{
		index: x, working: labeled{}, rows: rows, queries: queries,
		keys: oneOf(t, "keys", 5, 300, 2000), old: x.View(), files: files,
	}
}

func (h *history) key() string {
	if n := h.rows.IntN(h.keys); n > 0 {
		return strconv.Itoa(n)
	}
	return ""
}

func (h *history) labels() []uint32 { return []uint32{h.rows.Uint32N(2), h.rows.Uint32N(20)} }

func (h *history) putOne(t *rapid.T) {
	key, row := h.key(), labeledRow{h.rows.vector(), h.labels()}
	if err := h.index.Put([]byte(key), row.Vector, row.labels...); err != nil {
		t.Fatal(err)
	}
	h.working[key] = row
}

func (h *history) relabel(t *rapid.T) {
	for range oneOf(t, "rows", 1, 100) {
		key, labels := h.key(), h.labels()
		row, exists := h.working[key]
		if got := h.index.Labels([]byte(key)); !slices.Equal(got, row.labels) {
			t.Fatalf("Labels(%q) is %v, not %v", key, got, row.labels)
		}
		if err := h.index.Relabel([]byte(key), labels...); err != nil {
			t.Fatal(err)
		}
		if exists {
			h.working[key] = labeledRow{row.Vector, labels}
		}
	}
}

func (h *history) put(t *rapid.T) {
	for range oneOf(t, "rows", 1, 10, 600) {
		h.putOne(t)
	}
}

func (h *history) trickle(t *rapid.T) {
	for range 15 {
		h.putOne(t)
		h.index.Commit()
	}
	h.commit(t)
}

func (h *history) delete(t *rapid.T) {
	for range oneOf(t, "rows", 1, 30, 2000) {
		key := h.key()
		if _, want := h.working[key]; h.index.Delete([]byte(key)) != want {
			t.Fatalf("Delete(%q) is not %v", key, want)
		}
		delete(h.working, key)
	}
}

func (h *history) rekey(t *rapid.T) {
	for range oneOf(t, "rows", 1, 100) {
		from, to := h.key(), h.key()
		v, want := h.working[from]
		if h.index.Rekey([]byte(from), []byte(to)) != want {
			t.Fatalf("Rekey(%q, %q) is not %v", from, to, want)
		}
		if want {
			delete(h.working, from)
			h.working[to] = v
		}
	}
}

func (h *history) clear(t *rapid.T) {
	if rapid.IntRange(0, 4).Draw(t, "really") == 4 {
		h.index.Clear()
		clear(h.working)
	}
}

func (h *history) commit(*rapid.T) {
	h.index.Commit()
	h.committed = maps.Clone(h.working)
}

// memoryLimit returns a limit that leaves anything from none to all of the index in memory.
func (h *history) memoryLimit(t *rapid.T) int64 {
	least, _, most := h.index.MemoryRange()
	return least + int64(oneOf(t, "share in memory", 0, 0.3, 0.8, 2)*float64(most-least))
}

func (h *history) fit(t *rapid.T) {
	limit := h.memoryLimit(t)
	if err := h.index.Fit(limit, h.files); err != nil {
		t.Fatal(err)
	}
}

// reload saves the last commit, and continues with an index that is loaded from those files.
func (h *history) reload(t *rapid.T) {
	view := h.index.View()
	defer view.Release()
	root, err := view.Save(h.files.Put)
	if err != nil {
		t.Fatal(err)
	}
	loaded, err := LoadWithin(h.files, root, h.index.options, h.memoryLimit(t))
	if err != nil {
		t.Fatal(err)
	}
	h.index.Close()
	h.index, h.working = loaded, labeled{}
	maps.Copy(h.working, h.committed)
}

// searchOldView checks a view that has outlived some commits, and replaces it with a new one.
func (h *history) searchOldView(t *rapid.T) {
	h.search(t, h.old, h.oldModel)
	h.old.Release()
	h.old, h.oldModel = h.index.View(), h.committed
}

func (h *history) check(t *rapid.T) {
	if h.index.Len() != len(h.working) {
		t.Fatalf("the index has %d rows, not %d", h.index.Len(), len(h.working))
	}
	view := h.index.View()
	defer view.Release()
	h.search(t, view, h.committed)
}

func (h *history) search(t *rapid.T, view *View, rows labeled) {
	if view.Len() != len(rows) {
		t.Fatalf("the view has %d rows, not %d", view.Len(), len(rows))
	}
	q := Query{
		Vector: h.queries.vector(),
		K:      oneOf(t, "k", 1, 3, 10, 150, 100_000),
		Spare:  oneOf(t, "spare", 0, 4, math.MaxInt),
		Recall: oneOf(t, "recall", 1, 1, 0, 0.5),
	}
	if q.Recall < 1 {
		q.Effort = oneOf(t, "effort", 0, 1, 4.5, MaxEffort)
	}
	verify := func(passes func(key string, labels []uint32) bool) {
		result, err := view.Search(q)
		if q.Among != nil {
			q.Recall = 1
		}
		if err == nil {
			err = rows.passing(passes).verify(q, result)
		}
		if err != nil {
			t.Fatalf("Search(%v): %v", q, err)
		}
	}
	verify(func(string, []uint32) bool { return true })

	for range h.rows.IntN(3) {
		label := h.rows.IntN(2)
		q.Where = append(q.Where, Condition{label, repeat(h.rows.IntN(12), func() uint32 { return h.labels()[label] })})
	}
	var chosen map[string]bool
	if len(q.Where) == 0 || h.rows.IntN(4) == 0 {
		q.Among, chosen = view.Subset(), map[string]bool{}
		for range h.rows.IntN(1 + h.rows.IntN(h.keys)) {
			key := h.key()
			if _, chosen[key] = rows[key]; q.Among.Add([]byte(key)) != chosen[key] {
				t.Fatalf("Add(%q) is not %v", key, chosen[key])
			}
		}
	}
	verify(func(key string, labels []uint32) bool {
		return (q.Among == nil || chosen[key]) &&
			!slices.ContainsFunc(q.Where, func(c Condition) bool { return !slices.Contains(c.Values, labels[c.Label]) })
	})
}

func TestHistoriesAgainstBruteForce(t *testing.T) {
	moveSmallSegments(t)
	files := directory(t.TempDir())
	rapid.Check(t, func(t *rapid.T) {
		h := newHistory(t, files)
		defer func() {
			h.old.Release()
			h.index.Close()
		}()
		t.Repeat(map[string]func(*rapid.T){
			"":         h.check,
			"put":      h.put,
			"load":     func(t *rapid.T) { h.put(t); h.commit(t) },
			"trickle":  h.trickle,
			"delete":   h.delete,
			"rekey":    h.rekey,
			"relabel":  h.relabel,
			"clear":    h.clear,
			"commit":   h.commit,
			"old view": h.searchOldView,
			"reload":   h.reload,
			"fit":      h.fit,
			"merge":    func(*rapid.T) { h.index.merger.Wait() },
		})
	})
}
