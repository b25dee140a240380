package simd

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unsafe"
)

// A trial runs the kernels of one level on inputs of length n. The inputs end at
// a guard page if atEnd is set, and otherwise start at one.
type trial struct {
	*rand.Rand
	level Kernels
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
		t.Run(level.name, func(t *testing.T) {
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

type posting struct {
	slot  uint16
	value uint8
}

func encode(to []byte, list []posting) []byte {
	for block := range slices.Chunk(list, Block) {
		for _, p := range block {
			to = append(to, p.value)
		}
		for _, p := range block {
			to = binary.LittleEndian.AppendUint16(to, p.slot)
		}
	}
	return to
}

// lists returns random posting lists, a run on each, and the sums that the runs should give.
func (c trial) lists() (postings []byte, runs []Run, sums *Sums) {
	sums = new(Sums)
	for i := range 1 + c.n%9 {
		list := fill(c.n>>(i%3), func() posting { return posting{uint16(c.Uint32()), uint8(1 + c.IntN(255))} })
		slices.SortFunc(list, func(a, b posting) int { return cmp.Compare(b.value, a.value) })
		run := Run{Start: uint32(len(postings)), Len: uint32(len(list)), Scale: 32896, Least: 1}
		if i > 0 {
			run.Scale, run.Sign, run.Least = uint16(c.Uint32()), -int8(c.IntN(2)), uint8(c.Uint32())
		} else if c.n > 1 {
			list[0].slot, list[c.n-1].slot = 0, math.MaxUint16
		}
		if i%4 == 3 {
			run.Len = uint32(c.IntN(len(list)+1) / Block * Block)
		}
		for _, p := range list[:run.Len] {
			if run.Sign == 0 {
				sums[p.slot] += int16(int(p.value)*int(run.Scale)/256 + 1)
			} else {
				sums[p.slot] -= int16(int(p.value-1) * int(run.Scale) / 256)
			}
			if run.Read++; run.Read%Block == 0 && p.value < run.Least {
				break
			}
		}
		postings, runs = encode(postings, list), append(runs, run)
	}
	return postings, runs, sums
}

func TestAccumulate(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		postings, runs, want := c.lists()
		got, gotRuns := (*Sums)(guarded(t, make([]int16, Window), c.atEnd)), guarded(t, runs, c.atEnd)
		for i := range gotRuns {
			gotRuns[i].Read = math.MaxUint32
		}
		c.level.Accumulate(got, nil, nil)
		c.level.Accumulate(got, guarded(t, postings, c.atEnd), gotRuns)
		if *got != *want || !slices.Equal(gotRuns, runs) {
			t.Fatalf("%v: sums equal: %v; runs %v, want %v", c, *got == *want, gotRuns, runs)
		}
	})
}

func TestCollectSparseEqualsCollect(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		postings, runs, sums := c.lists()
		floor, swept := int16(1+c.IntN(20000)), *sums
		got, want := make([]int32, Window), make([]int32, Window)
		got = got[:CollectSparse(sums, postings, runs, floor, got)]
		want = want[:c.level.Collect(swept[:], 0, floor, want)]
		slices.Sort(got)
		slices.Sort(want)
		if !slices.Equal(got, want) || *sums != swept {
			t.Fatalf("%v: got %v, want %v; cleared: %v", c, got, want, *sums == swept)
		}
	})
}

func TestPrefetchChangesNothing(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		want := fill(c.n, func() byte { return byte(c.Uint32()) })
		memory, spans := guarded(t, want, c.atEnd), []Span{{Len: uint32(c.n)}, {Start: uint32(c.n)}}
		c.level.Prefetch(nil, nil)
		c.level.Prefetch(memory, guarded(t, spans, c.atEnd))
		if !slices.Equal(memory, want) {
			t.Fatalf("%v: the memory changed", c)
		}
	})
}

func TestCollect(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		sums := fill(c.n, func() int16 { return int16(c.Uint32()) >> c.IntN(16) })
		if c.atEnd { // as in a real search, few sums are large or negative
			sums = fill(c.n, func() int16 { return int16(c.IntN(64)) + int16(c.Uint32())*int16(c.IntN(50)/49) })
		}
		for _, floor := range []int16{math.MinInt16, -3, 0, 1, 63, 64, 20000, math.MaxInt16} {
			first := c.IntN(Window - c.n + 1)
			var want []int32
			for i, sum := range sums {
				if sum >= floor {
					want = append(want, int32(sum)<<16|int32(first+i))
				}
			}
			cleared, got := guarded(t, sums, c.atEnd), guarded(t, make([]int32, c.n), c.atEnd)
			got = got[:c.level.Collect(cleared, first, floor, got)]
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
			terms := 1 + c.IntN(Window)
			words := fill(c.n, func() uint32 { return c.Uint32()<<16 | uint32(c.IntN(terms)) })
			if wide {
				terms *= 2
				words = slices.Concat(
					fill(c.n, func() uint32 { return uint32(c.IntN(terms)) }),
					fill(c.n, func() uint32 { return math.Float32bits(weight()) }))
			}
			query := make([]float32, terms)
			query[0] = 1 // a lane past the end of the row has term 0, so it would change the result
			for _, word := range words[:c.n] {
				if !wide {
					word &= math.MaxUint16
				}
				query[word] = weight() * float32(c.IntN(2))
			}
			words = guarded(t, words, c.atEnd)
			rows := fill(c.n%11, func() Row {
				if wide {
					return Row{}
				}
				start := c.IntN(c.n)
				return Row{Words: &words[start], Len: uint16(c.IntN(c.n - start + 1)), Exp: -1}
			})
			rows = slices.Insert(rows, 0, Row{Words: unsafe.SliceData(words), Len: uint16(c.n), Wide: wide})

			want := make([]Products, 1+c.IntN(len(rows)))
			got := guarded(t, want, c.atEnd)
			c.level.Reorder(nil, nil, nil)
			c.level.Reorder(guarded(t, query, c.atEnd), guarded(t, rows, c.atEnd), got)
			portable.Reorder(query, rows, want)
			if !slices.EqualFunc(got, want, func(a, b Products) bool {
				return math.Abs(a.Positive-b.Positive) <= 1e-11*b.Positive && math.Abs(a.Negative-b.Negative) <= -1e-11*b.Negative
			}) {
				t.Fatalf("%v, wide %v: got %v, want %v", c, wide, got, want)
			}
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

// BenchmarkKernels times each kernel at each level, on data that fits the cache.
func BenchmarkKernels(b *testing.B) {
	r := rand.New(rand.NewPCG(1, 0))
	const postings, rowCount, entries, terms = 4096, 256, 126, 30_000
	list := encode(nil, fill(postings, func() posting { return posting{uint16(r.Uint32()), 255} }))
	// A sixth of a row's terms are in the query, as is typical of the best rows.
	query := fill(terms, func() float32 { return float32(r.IntN(6) / 5) })
	rows := fill(rowCount, func() Row {
		words := fill(entries, func() uint32 { return Pack(uint16(r.IntN(terms)), 1) })
		return Row{Words: &words[0], Len: entries}
	})
	sums, swept := new(Sums), new(Sums)
	found, products := make([]int32, Window), make([]Products, rowCount)
	runs := []Run{{Len: postings, Scale: 256}}
	for _, level := range supported() {
		measure := func(name, unit string, n int, run func()) {
			b.Run(name+"/"+level.name, func(b *testing.B) {
				for b.Loop() {
					run()
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/"+unit)
			})
		}
		measure("accumulate", "posting", postings, func() { level.Accumulate(sums, list, runs) })
		measure("collect", "slot", Window, func() { level.Collect(swept[:], 0, 100, found) })
		measure("reorder", "row", rowCount, func() { level.Reorder(query, rows, products) })
	}
}
