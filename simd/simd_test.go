package simd

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/kernel"
)

// A trial is one level at one length, with its arguments against guard pages on
// one side.
type trial struct {
	*rand.Rand
	level kernel.Set
	n     int
	atEnd bool
}

func eachTrial(t *testing.T, test func(*testing.T, trial)) {
	t.Helper()
	lengths := []int{255, 256, 257, 1000, 16000}
	for n := range 131 {
		lengths = append(lengths, n)
	}
	for _, level := range supported() {
		t.Run(level.Name, func(t *testing.T) {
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

func TestAccumulate(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		slots := fill(c.n, func() uint16 { return uint16(c.Uint32()) })
		values := fill(c.n, func() uint8 { return uint8(1 + c.IntN(255)) })
		slices.Sort(values)
		slices.Reverse(values)
		if c.n > 1 {
			slots[0], slots[c.n-1] = 0, math.MaxUint16
		}
		runs := fill(c.n%9, func() kernel.Run {
			start := c.IntN(c.n + 1)
			return kernel.Run{
				Start: uint32(start), End: uint32(start + c.IntN(c.n-start+1)),
				Scale: uint16(c.Uint32()), Sign: -int16(c.IntN(2)), Least: uint16(1 + c.IntN(256)),
			}
		})
		runs = append(runs, kernel.Run{End: uint32(c.n), Scale: 32896, Least: 1})

		var want kernel.Sums
		got, gotRuns := (*kernel.Sums)(guarded(t, want[:], c.atEnd)), guarded(t, runs, c.atEnd)
		c.level.Accumulate(got, nil, nil, nil)
		c.level.Accumulate(got, guarded(t, slots, c.atEnd), guarded(t, values, c.atEnd), gotRuns)
		kernel.Portable.Accumulate(&want, slots, values, runs)
		if *got != want || !slices.Equal(gotRuns, runs) {
			t.Fatalf("%v: sums equal: %v; runs %v, want %v", c, *got == want, gotRuns, runs)
		}
	})
}

func TestHarvest(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		sums := fill(c.n, func() int16 { return int16(c.Uint32()) >> c.IntN(16) })
		for _, floor := range []int16{math.MinInt16, -3, 0, 1, 20000, math.MaxInt16} {
			first := c.IntN(kernel.Window - c.n + 1)
			want := make([]int32, c.n)
			cleared, got := guarded(t, sums, c.atEnd), guarded(t, want, c.atEnd)
			got = got[:c.level.Harvest(cleared, first, floor, got)]
			want = want[:kernel.Portable.Harvest(slices.Clone(sums), first, floor, want)]
			if !slices.Equal(got, want) || !slices.Equal(cleared, make([]int16, c.n)) {
				t.Fatalf("%v, floor %d: got %v, want %v, leaving %v", c, floor, got, want, cleared)
			}
		}
	})
}

func TestReorder(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		weight := func() float32 { return float32(math.Ldexp(c.NormFloat64(), c.IntN(190)-140)) }
		for _, wide := range []bool{false, true} {
			terms := 1 + c.IntN(kernel.Window)
			words := fill(c.n, func() uint32 { return c.Uint32()<<16 | uint32(c.IntN(terms)) })
			if wide {
				terms *= 2
				words = slices.Concat(
					fill(c.n, func() uint32 { return uint32(c.IntN(terms)) }),
					fill(c.n, func() uint32 { return math.Float32bits(weight()) }))
			}
			query := make([]float32, terms)
			query[0] = 1 // shows a lane past the end of the row
			for _, word := range words[:c.n] {
				if !wide {
					word &= math.MaxUint16
				}
				query[word] = weight() * float32(c.IntN(2))
			}
			rows := fill(c.n%7, func() kernel.Row {
				if wide {
					return kernel.Row{Start: uint32(len(words))}
				}
				start := c.IntN(c.n + 1)
				return kernel.Row{Start: uint32(start), Len: uint16(c.IntN(c.n - start + 1)), Exp: -1}
			})
			rows = append(rows, kernel.Row{Len: uint16(c.n), Wide: wide})

			want := make([]kernel.Products, len(rows))
			got := guarded(t, want, c.atEnd)
			c.level.Reorder(nil, nil, nil, nil)
			c.level.Reorder(guarded(t, query, c.atEnd), guarded(t, words, c.atEnd), guarded(t, rows, c.atEnd), got)
			kernel.Portable.Reorder(query, words, rows, want)
			if !slices.EqualFunc(got, want, func(a, b kernel.Products) bool {
				return math.Abs(a.Positive-b.Positive) <= 1e-11*b.Positive && math.Abs(a.Negative-b.Negative) <= -1e-11*b.Negative
			}) {
				t.Fatalf("%v, wide %v: got %v, want %v", c, wide, got, want)
			}
		}
	})
}

func TestChoose(t *testing.T) {
	levels := []kernel.Set{{Name: "avx2"}, {Name: "portable"}}
	for name, want := range map[string]string{"": "avx2", "avx2": "avx2", "portable": "portable"} {
		if got, err := choose(name, levels); got.Name != want || err != nil {
			t.Errorf("choose(%q) = %q, %v; want %q", name, got.Name, err, want)
		}
	}
	for _, name := range []string{"avx512", "fast"} {
		got, err := choose(name, levels)
		if got.Name != "avx2" || err == nil || !strings.Contains(err.Error(), "avx2, portable") {
			t.Errorf("choose(%q) = %q, %v; want the best level, and an error that lists them", name, got.Name, err)
		}
	}
	if err := Err(); err != nil {
		t.Errorf("running on %s: %v", Kernel(), err)
	}
}
