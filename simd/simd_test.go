package simd

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// A trial runs the kernels of one level on inputs of length n. The inputs end at
// a guard page if atEnd is set, and otherwise start at one.
type trial struct {
	*rand.Rand
	level Kernels
	n     int
	atEnd bool
}

// eachTrial runs a test on every level. A level that this CPU or build lacks is reported as skipped.
func eachTrial(t *testing.T, test func(*testing.T, trial)) {
	t.Helper()
	lengths := []int{255, 256, 257, 1000, 16000}
	for n := range 131 {
		lengths = append(lengths, n)
	}
	levels := supported()
	for _, name := range []string{"avx512", "avx2", "portable"} {
		t.Run(name, func(t *testing.T) {
			level, err := choose(name, levels)
			if err != nil {
				t.Skipf("NOT TESTED: this CPU or build cannot run the %s kernels; make test-avx512 runs them under emulation", name)
			}
			for _, n := range lengths {
				for seed, atEnd := range []bool{false, true} {
					test(t, trial{rand.New(rand.NewPCG(uint64(n), uint64(seed))), level, n, atEnd})
				}
			}
		})
	}
}

func (c trial) String() string { return fmt.Sprintf("length %d, guard at end %v", c.n, c.atEnd) }

func fill[T any](n int, next func() T) []T {
	s := make([]T, n)
	for i := range s {
		s[i] = next()
	}
	return s
}

func TestPrefetchChangesNothing(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		want := fill(c.n+1, func() byte { return byte(c.Uint32()) })
		memory := guarded(t, want, c.atEnd)
		c.level.Prefetch(nil)
		c.level.Prefetch([]Span{{&memory[0], len(memory)}, {&memory[c.n], 1}})
		if !slices.Equal(memory, want) {
			t.Fatalf("%v: the memory changed", c)
		}
	})
}

func TestChoose(t *testing.T) {
	levels := []Kernels{{name: "avx2"}, {name: "portable"}}
	for name, want := range map[string]string{"": "avx2", "avx2": "avx2", "portable": "portable"} {
		if got, err := choose(name, levels); got.name != want || err != nil {
			t.Errorf("choose(%q) = %q, %v; want %q", name, got.name, err, want)
		}
	}
	for _, name := range []string{"avx512", "fast"} {
		got, err := choose(name, levels)
		if got.name != "avx2" || err == nil || !strings.Contains(err.Error(), "avx2, portable") {
			t.Errorf("choose(%q) = %q, %v; want the best level, and an error that lists them", name, got.name, err)
		}
	}
	if err := Err(); err != nil {
		t.Errorf("running on %s: %v", Kernel(), err)
	}
}

func BenchmarkKernels(b *testing.B) {
	r := rand.New(rand.NewPCG(1, 0))
	const postings, rowCount, entries, terms = 4096, 256, 126, 30_000
	var list []posting
	for _, slot := range r.Perm(Window)[:postings] {
		list = append(list, posting{uint16(slot), 1})
	}
	var lists Postings
	heads, tails := []Run{appendList(&lists, list, postings)}, []Run{appendList(&lists, list, Block)}
	var filter Filter
	for range 50 {
		filter.Add(uint16(r.IntN(terms)))
	}
	rows := fill(rowCount, func() Row {
		data := encodeRow(fill(entries, func() entry { return entry{uint16(r.IntN(2 * terms / entries)), 1 << 15} }))
		return Row{Data: &data[0], Len: entries}
	})
	a, ends := new(Accumulator), make([]int32, rowCount)
	out := &Matches{make([]uint16, rowCount*entries+Padding), make([]uint16, rowCount*entries+Padding)}
	for _, level := range supported() {
		measure := func(name, unit string, n int, run func()) {
			b.Run(name+"/"+level.name, func(b *testing.B) {
				for b.Loop() {
					run()
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/"+unit)
			})
		}
		measure("fill", "window", 1, func() { level.Fill(a, Window, 0) })
		// A sum overflows once in 256 rounds, which is about as seldom as in a search.
		accumulate := func(runs []Run) {
			for _, slot := range a.Reached[:level.Accumulate(a, &lists, &lists, runs)] {
				a.Carries[slot] = 0
			}
		}
		measure("heads", "posting", postings, func() { accumulate(heads) })
		measure("tails", "posting", postings, func() { accumulate(tails) })
		measure("match", "row", rowCount, func() { level.Match(&filter, rows, out, ends) })
	}
}
