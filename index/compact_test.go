package index

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestHoldsComparesTheStoredRow(t *testing.T) {
	x, err := New(Options{Labels: 1, Window: 64})
	if err != nil {
		t.Fatal(err)
	}
	defer x.Close()
	ids := func(ids []uint32, weights ...float32) Vector { return Vector{IDs: ids, Weights: weights} }
	stored, tokens := ids([]uint32{1, 2, 3}, 1, -2, 1e-40), Vector{Tokens: []string{"a", "b"}, Weights: []float32{1, 1}}
	for key, v := range map[string]Vector{"ids": stored, "tokens": tokens, "empty": {}} {
		if err := x.Put([]byte(key), v, 7); err != nil {
			t.Fatal(err)
		}
	}
	check := func(stage string) {
		t.Helper()
		for _, c := range []struct {
			name, key string
			v         Vector
			label     uint32
			want      bool
		}{
			{"the same", "ids", stored, 7, true},
			{"another order, and a zero", "ids", ids([]uint32{3, 9, 2, 1}, 1e-40, 0, -2, 1), 7, true},
			{"a weight that rounds alike", "ids", ids([]uint32{1, 2, 3}, 1.0001, -2, 1e-40), 7, true},
			{"the next weight", "ids", ids([]uint32{1, 2, 3}, 1.001, -2, 1e-40), 7, false},
			{"another term", "ids", ids([]uint32{1, 2, 4}, 1, -2, 1e-40), 7, false},
			{"swapped weights", "ids", ids([]uint32{1, 2, 3}, -2, 1, 1e-40), 7, false},
			{"fewer terms", "ids", ids([]uint32{1, 2}, 1, -2), 7, false},
			{"more terms", "ids", ids([]uint32{1, 2, 3, 4}, 1, -2, 1e-40, 1), 7, false},
			{"too few ids", "ids", ids([]uint32{1}, 1, -2, 1e-40), 7, false},
			{"another label", "ids", stored, 8, false},
			{"another key", "none", stored, 7, false},
			{"tokens", "tokens", tokens, 7, true},
			{"a token twice", "tokens", Vector{Tokens: []string{"a", "a"}, Weights: []float32{1, 1}}, 7, false},
			{"no terms", "empty", Vector{}, 7, true},
		} {
			if got := x.Holds([]byte(c.key), c.v, c.label); got != c.want {
				t.Errorf("%s, %s: got %v", stage, c.name, got)
			}
		}
	}
	check("in the memtable")
	for n := range 64 {
		if err := x.Put(keyOf(n), stored, 0); err != nil {
			t.Fatal(err)
		}
	}
	check("while it is sealed")
	x.Commit()
	check("in a segment")
	if x.Delete([]byte("ids")); x.Holds([]byte("ids"), stored, 7) {
		t.Error("a deleted row is held")
	}
}

func TestCompactFreesDeletedRows(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	next := func() Vector {
		first := r.Uint32N(40)
		return Vector{IDs: []uint32{first, first + 1, first + 7}, Weights: repeat(3, r.Float32)}
	}
	rows := repeat(4096, next)
	x := load(t, Options{Window: 1024}, rows)
	loaded, before, oldRows := x.Bytes(), viewOf(t, x), slices.Clone(rows)
	// The background merger leaves a seventh of a segment alone.
	for n := 0; n < len(rows); n += 7 {
		rows[n] = next()
		put(t, x, n, rows[n])
	}
	if deleted := x.DeletedBytes(); deleted < loaded/8 || deleted > loaded/6 {
		t.Errorf("%d of %d bytes are deleted, and not a seventh", deleted, loaded)
	}
	x.Compact()
	if deleted, bytes := x.DeletedBytes(), x.Bytes(); deleted != 0 || bytes > loaded+loaded/10 {
		t.Errorf("%d of %d bytes are deleted, and the load took %d", deleted, bytes, loaded)
	}
	q := Query{Vector: next(), K: 50, Recall: 1}
	checkSearch(t, viewOf(t, x), modelOf(rows), q)
	checkSearch(t, before, modelOf(oldRows), q)
}
