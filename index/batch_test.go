package index

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

type batchRow struct {
	vector Vector
	label  uint32
}

// A rowWriter is an Index or a Batch.
type rowWriter interface {
	Put(key []byte, v Vector, labels ...uint32) error
	Holds(key []byte, v Vector, labels ...uint32) bool
	Delete(key []byte) bool
	Rekey(from, to []byte) bool
	Relabel(key []byte, labels ...uint32) error
	Labels(key []byte) []uint32
	Clear()
}

// An overlay is the model of a Batch: changes on top of some rows. A key with a nil row is deleted.
type overlay struct {
	base    map[string]*batchRow
	changes map[string]*batchRow
	cleared bool
}

func (o *overlay) row(key []byte) *batchRow {
	if row, changed := o.changes[string(key)]; changed || o.cleared {
		return row
	}
	return o.base[string(key)]
}

func (o *overlay) apply() {
	if o.cleared {
		clear(o.base)
	}
	maps.Copy(o.base, o.changes)
	maps.DeleteFunc(o.base, func(_ string, row *batchRow) bool { return row == nil })
}

// changeAtRandom makes one change both in a writer and in its model, and checks what the writer answers.
func (o *overlay) changeAtRandom(t *testing.T, random *rand.Rand, w rowWriter) {
	t.Helper()
	const keys = 700
	key, other, label := keyOf(random.IntN(keys)), keyOf(random.IntN(keys)), random.Uint32N(3)
	old := o.row(key)
	if old == nil && w.Labels(key) != nil || old != nil && !w.Holds(key, old.vector, old.label) {
		t.Fatalf("key %s does not have the row %v", key, old)
	}
	var err error
	found := old != nil
	switch choice := random.IntN(2000); {
	case choice == 0:
		w.Clear()
		o.changes, o.cleared = map[string]*batchRow{}, true
	case choice < 1200:
		v := Vector{IDs: []uint32{0, 1 + random.Uint32N(20)}, Weights: []float32{float32(1 + random.IntN(1000)), 1}}
		err = w.Put(key, v, label)
		o.changes[string(key)] = &batchRow{v, label}
	case choice < 1500:
		if found = w.Delete(key); old != nil {
			o.changes[string(key)] = nil
		}
	case choice < 1750:
		if found = w.Rekey(key, other); old != nil && !slices.Equal(key, other) {
			o.changes[string(key)], o.changes[string(other)] = nil, old
		}
	default:
		if err = w.Relabel(key, label); old != nil && old.label != label {
			o.changes[string(key)] = &batchRow{old.vector, label}
		}
	}
	if err != nil || found != (old != nil) {
		t.Fatalf("key %s has the row %v, but the change found it: %t, with the error %v", key, old, found, err)
	}
}

// wantRows checks that a view has exactly these rows.
func wantRows(t *testing.T, x *Index, rows map[string]*batchRow) {
	t.Helper()
	view, vectors := x.View(), model{}
	defer view.Release()
	for key, row := range rows {
		if vectors[key] = row.vector; !x.Holds([]byte(key), row.vector, row.label) {
			t.Fatalf("key %s does not have the row %v", key, row)
		}
	}
	q := Query{Vector: Vector{IDs: []uint32{0, 3}, Weights: []float32{1, 1}}, K: len(rows) + 1, Recall: 1}
	result, err := view.Search(q)
	if err == nil {
		err = vectors.verify(q, result)
	}
	if err != nil || view.Len() != len(rows) || x.Len() != len(rows) {
		t.Fatalf("the index has %d rows and its view %d, want %d: %v", x.Len(), view.Len(), len(rows), err)
	}
}

// Two batches and the index itself change the same keys, while segments are sealed and merged.
func TestBatchesAgreeWithTheirModel(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			x, rows := load(t, Options{Window: 64, Labels: 1}, nil), map[string]*batchRow{}
			newOverlay := func() *overlay { return &overlay{base: rows, changes: map[string]*batchRow{}} }
			batches, models := []*Batch{x.NewBatch(), x.NewBatch()}, []*overlay{newOverlay(), newOverlay()}
			for range 150 {
				switch i, choice := random.IntN(2), random.IntN(10); {
				case choice < 5:
					for range random.IntN(100) {
						models[i].changeAtRandom(t, random, batches[i])
					}
				case choice < 8:
					direct := newOverlay()
					for range random.IntN(100) {
						direct.changeAtRandom(t, random, x)
					}
					direct.apply()
				case choice < 9 || random.IntN(2) == 0:
					batches[i].Apply()
					models[i].apply()
					fallthrough
				default:
					batches[i].Discard()
					batches[i], models[i] = x.NewBatch(), newOverlay()
				}
				if random.IntN(2) == 0 {
					x.Commit()
					wantRows(t, x, rows)
				}
			}
			batches[0].Discard()
			batches[1].Discard()
		})
	}
}

func TestBatchShowsOnlyAfterCommit(t *testing.T) {
	v := Vector{IDs: []uint32{1}, Weights: []float32{1}}
	x := load(t, Options{Window: 64}, []Vector{v})
	b := x.NewBatch()
	for n := range 200 {
		if err := b.Put(keyOf(n), v); err != nil {
			t.Fatal(err)
		}
	}
	if b.Bytes() <= x.Bytes() {
		t.Errorf("a batch of 200 rows takes %d bytes, and an index of one row %d", b.Bytes(), x.Bytes())
	}
	x.Commit()
	beforeApply := viewOf(t, x)
	b.Apply()
	beforeCommit := viewOf(t, x)
	x.Commit()
	if got := []int{beforeApply.Len(), beforeCommit.Len(), viewOf(t, x).Len()}; !slices.Equal(got, []int{1, 1, 200}) {
		t.Errorf("the views have %v rows", got)
	}
	if b.Apply(); b.Bytes() != 0 || b.Put(keyOf(0), v) == nil || x.Len() != 200 {
		t.Errorf("a batch that has ended takes %d bytes or further rows, or has left %d rows", b.Bytes(), x.Len())
	}
}
