package index

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pgsindi/pgsindi/index/internal/topk"
)

// readCSR reads a matrix in the format of the BigANN sparse track.
func readCSR(tb testing.TB, path string) []Vector {
	tb.Helper()
	file, err := os.Open(path)
	if err != nil {
		tb.Fatal(err)
	}
	defer file.Close()
	in := bufio.NewReader(file)
	read := func(data any) {
		if err := binary.Read(in, binary.LittleEndian, data); err != nil {
			tb.Fatalf("%s: %v", path, err)
		}
	}
	var header struct{ Rows, Columns, Entries int64 }
	read(&header)
	offsets, ids, weights := make([]int64, header.Rows+1), make([]uint32, header.Entries), make([]float32, header.Entries)
	read(offsets)
	for chunk := range slices.Chunk(ids, 1<<16) {
		read(chunk)
	}
	for chunk := range slices.Chunk(weights, 1<<16) {
		read(chunk)
	}
	rows := make([]Vector, header.Rows)
	for i := range rows {
		rows[i] = Vector{IDs: ids[offsets[i]:offsets[i+1]], Weights: weights[offsets[i]:offsets[i+1]]}
	}
	return rows
}

// benchData reads the BigANN directory in PGSINDI_BENCH_DATA, or else generates a data set.
func benchData(b *testing.B) (rows, queries []Vector) {
	b.Helper()
	if dir := os.Getenv("PGSINDI_BENCH_DATA"); dir != "" {
		return readCSR(b, filepath.Join(dir, "base.csr")), readCSR(b, filepath.Join(dir, "queries.csr"))
	}
	s := source{Rand: newRand(1), terms: 30_000, entries: 200, weight: weightKinds["skewed"]}
	return repeat(200_000, s.vector), repeat(200, s.vector)
}

func BenchmarkLoad(b *testing.B) {
	rows, _ := benchData(b)
	for b.Loop() {
		x := load(b, Options{}, rows)
		view := x.View()
		b.ReportMetric(float64(view.Bytes())/1e6, "MB")
		view.Release()
		x.Close()
	}
}

func BenchmarkSearch(b *testing.B) {
	rows, queries := benchData(b)
	view := viewOf(b, load(b, Options{}, rows))
	for _, k := range []int{10, 50} {
		for _, effort := range []float64{topk.Exact, 5, 8} {
			b.Run(fmt.Sprintf("k=%d/effort=%v", k, effort), func(b *testing.B) {
				b.ReportAllocs()
				q := Query{K: k, Recall: 1, Effort: effort}
				for i := 0; b.Loop(); i++ {
					q.Vector = queries[i%len(queries)]
					search(b, view, q)
				}
				b.ReportMetric(measureRecall(b, view, queries, q), "recall")
			})
		}
	}
}

func BenchmarkCommit(b *testing.B) {
	rows, _ := benchData(b)
	x, r := load(b, Options{}, rows), newRand(1)
	for b.Loop() {
		put(b, x, r.IntN(len(rows)), rows[r.IntN(len(rows))])
		x.Commit()
	}
}
