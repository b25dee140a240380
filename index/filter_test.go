package index

import (
	"maps"
	"slices"
	"testing"
)

// The three shares of passing rows reach the three ways to filter: reordering all rows
// that pass, reading only their sums, and checking each row that is collected.
func TestFiltersOfEachShareAgainstBruteForce(t *testing.T) {
	const rows, values = 4000, 400
	for _, kind := range slices.Sorted(maps.Keys(weightKinds)) {
		t.Run(kind, func(t *testing.T) {
			s := source{Rand: newRand(1), terms: 40, entries: 12, weight: weightKinds[kind]}
			vectors, x := repeat(rows, s.vector), load(t, Options{Window: 2048, Labels: 1}, nil)
			for i, v := range vectors {
				if err := x.Put(keyOf(i), v, uint32(i%values)); err != nil {
					t.Fatal(err)
				}
			}
			x.Commit()
			for i := 0; i < rows; i += 7 {
				x.Delete(keyOf(i))
			}
			x.Commit()
			view := viewOf(t, x)

			for _, passing := range []int{1, 16, 100} {
				where, among, m := []Condition{{}}, view.Subset(), model{}
				for value := range passing {
					where[0].Values = append(where[0].Values, uint32(value))
				}
				for i, v := range vectors {
					if i%values < passing && among.Add(keyOf(i)) {
						m[string(keyOf(i))] = v
					}
				}
				for range 5 {
					for _, q := range []Query{{Recall: 1, Where: where}, {Recall: 1, Among: among}, {Effort: 3, Where: where}} {
						q.Vector, q.K, q.Spare = s.vector(), 1+s.IntN(15), rows
						if err := m.verify(q, search(t, view, q)); err != nil {
							t.Fatalf("%d of %d values pass, Search(%v): %v", passing, values, q, err)
						}
					}
				}
			}
		})
	}
}
