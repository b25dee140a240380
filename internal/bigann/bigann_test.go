package bigann

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

var (
	documents = []Vector{
		{[]int32{1, 4}, []float32{0.5, -2}},
		{[]int32{}, []float32{}},
		{[]int32{0, 2, 9}, []float32{1, 2, 3}},
	}
	goodBase    = EncodeCSR(10, documents)
	goodQueries = EncodeCSR(12, []Vector{{[]int32{11, 1}, []float32{7, 2}}})
	goodTruth   = encode(uint32(1), uint32(2), []int32{0, 2}, []float32{1, 0})
)

func encode(values ...any) []byte {
	var content []byte
	for _, value := range values {
		content, _ = binary.Append(content, binary.LittleEndian, value)
	}
	return content
}

// patch returns content with a value written over it.
func patch(content []byte, offset int, value any) []byte {
	content = slices.Clone(content)
	copy(content[offset:], encode(value))
	return content
}

func compress(content []byte) []byte {
	var buf bytes.Buffer
	w := gzip.NewWriter(&buf)
	_, _ = w.Write(content)
	_ = w.Close()
	return buf.Bytes()
}

// writeSet writes a valid set, except that one file gets the given content, or is left out if that is nil.
func writeSet(t *testing.T, name string, content []byte) string {
	t.Helper()
	dir := t.TempDir()
	files := map[string][]byte{BaseFile: goodBase, QueriesFile: goodQueries, TruthFile: goodTruth}
	files[name] = content
	for name, content := range files {
		if content == nil {
			continue
		}
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func readSet(dir string) (*Set, []Vector, error) {
	set, err := Open(dir)
	if err != nil {
		return nil, nil, err
	}
	base, err := set.Base()
	if err != nil {
		return nil, nil, err
	}
	defer base.Close()
	vectors, err := base.ReadAll()
	return set, vectors, err
}

func TestOpen(t *testing.T) {
	dir := writeSet(t, BaseFile, goodBase)
	set, vectors, err := readSet(dir)
	if err != nil {
		t.Fatal(err)
	}
	want := &Set{
		Dir: dir, Rows: 3, Dimensions: 12,
		Queries: []Vector{{[]int32{1, 11}, []float32{2, 7}}},
		Truth:   []Neighbors{{[]int32{0, 2}, []float32{1, 0}}},
	}
	if !reflect.DeepEqual(set, want) {
		t.Errorf("set = %+v, want %+v", set, want)
	}
	if !reflect.DeepEqual(vectors, documents) {
		t.Errorf("documents = %v, want %v", vectors, documents)
	}
}

func TestRowsInAnyOrder(t *testing.T) {
	r, err := OpenCSR(filepath.Join(writeSet(t, BaseFile, goodBase), BaseFile))
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	for next, row := range []int64{2, 0, 1} {
		if v, err := r.Row(row); err != nil || !reflect.DeepEqual(v, documents[row]) {
			t.Errorf("Row(%d) = %v, %v", row, v, err)
		}
		if v, err := r.Next(); err != nil || !reflect.DeepEqual(v, documents[next]) {
			t.Errorf("Next = %v, %v; want row %d", v, err, next)
		}
	}
}

func TestNextDoesNotAllocate(t *testing.T) {
	r, err := OpenCSR(filepath.Join(writeSet(t, BaseFile, EncodeCSR(10, slices.Repeat(documents[2:], 200))), BaseFile))
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	if n := testing.AllocsPerRun(100, func() { _, err = r.Next() }); n != 0 || err != nil {
		t.Errorf("%v allocations a row, and the error %v", n, err)
	}
}

func TestTruthIsOptional(t *testing.T) {
	if set, err := Open(writeSet(t, TruthFile, nil)); err != nil || set.Truth != nil {
		t.Errorf("Open = %+v, %v; want a set without truth", set, err)
	}
}

func TestRowCountThatLooksLikeGzip(t *testing.T) {
	const rows = 0x088b1f
	set, err := Open(writeSet(t, BaseFile, EncodeCSR(10, make([]Vector, rows))))
	if err != nil || set.Rows != rows {
		t.Errorf("Open = %+v, %v; want %d rows", set, err, rows)
	}
}

// These are the offsets at which the arrays of goodBase begin.
const offsetsAt, termsAt, weightsAt = 24, 56, 76

var badFiles = []struct {
	name, file string
	content    []byte
	want       string
}{
	{"missing", BaseFile, nil, "a BigANN set is a directory"},
	{"empty", BaseFile, []byte{}, "is empty"},
	{"gzip", BaseFile, compress(goodBase), "gunzip"},
	{"text", BaseFile, []byte("<!DOCTYPE html><title>Not Found</title>"), "wrong header"},
	{"half a header", BaseFile, goodBase[:10], "is truncated"},
	{"truncated", BaseFile, goodBase[:len(goodBase)-1], "is truncated"},
	{"trailing byte", BaseFile, append(slices.Clone(goodBase), 0), "longer than its header says"},
	{"negative rows", BaseFile, patch(goodBase, 0, int64(-1)), "wrong header"},
	{"rows that overflow", BaseFile, patch(goodBase, 0, int64(1<<61+3)), "wrong header"},
	{"no columns", BaseFile, patch(goodBase, 8, int64(0)), "wrong header"},
	{"too few columns", BaseFile, patch(goodBase, 8, int64(1)), "row 0 has 2 entries in 1 columns"},
	{"first offset", BaseFile, patch(goodBase, offsetsAt, int64(1)), "offsets from 1 to 5"},
	{"last offset", BaseFile, patch(goodBase, offsetsAt+24, int64(4)), "offsets from 0 to 4"},
	{"falling offset", BaseFile, patch(goodBase, offsetsAt+16, int64(1)), "row 1 ends at offset 1"},
	{"huge offset", BaseFile, patch(goodBase, offsetsAt+8, int64(1<<40)), "row 0 ends at offset"},
	{"term too large", BaseFile, patch(goodBase, termsAt, int32(10)), "row 0 has term 10, outside"},
	{"negative term", BaseFile, patch(goodBase, termsAt, int32(-1)), "row 0 has term -1, outside"},
	{"repeated term", BaseFile, patch(goodBase, termsAt+8, int32(9)), "row 2 has term 9 twice"},
	{"NaN", BaseFile, patch(goodBase, weightsAt, float32(math.NaN())), "row 0 has the weight NaN"},
	{"no queries", QueriesFile, EncodeCSR(10, nil), "holds no queries"},
	{"missing queries", QueriesFile, nil, "a BigANN set is a directory"},
	{"empty truth", TruthFile, []byte{}, "is empty"},
	{"gzip truth", TruthFile, compress(goodTruth), "gunzip"},
	{"truncated truth", TruthFile, goodTruth[:12], "is truncated"},
	{"truth without neighbors", TruthFile, encode(uint32(math.MaxUint32), uint32(0)), "wrong header"},
	{"truth of other queries", TruthFile, encode(uint32(2), uint32(1), []int32{0, 2}, []float32{1, 0}), "answers 2 queries"},
	{"truth of other rows", TruthFile, patch(goodTruth, 8, int32(3)), "names row 3"},
	{"negative id", TruthFile, patch(goodTruth, 8, int32(-1)), "the row -1"},
}

func TestBadFiles(t *testing.T) {
	for _, test := range badFiles {
		t.Run(test.name, func(t *testing.T) {
			dir := writeSet(t, test.file, test.content)
			_, _, err := readSet(dir)
			path := filepath.Join(dir, test.file)
			if err == nil || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), test.want) {
				t.Errorf("error = %v, want one with %q and %q", err, path, test.want)
			}
		})
	}
}

func TestFileThatShrinks(t *testing.T) {
	path := filepath.Join(writeSet(t, BaseFile, goodBase), BaseFile)
	r, err := OpenCSR(path)
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	if err := os.Truncate(path, weightsAt); err != nil {
		t.Fatal(err)
	}
	if _, err := r.ReadAll(); err == nil || !strings.Contains(err.Error(), "truncated") {
		t.Errorf("error = %v, want one of truncation", err)
	}
}

func addSeeds(f *testing.F, file string, good []byte) {
	f.Add(good)
	for _, test := range badFiles {
		if test.file == file {
			f.Add(test.content)
		}
	}
}

func FuzzCSR(f *testing.F) {
	addSeeds(f, BaseFile, goodBase)
	f.Fuzz(func(t *testing.T, content []byte) {
		var r Reader
		if r.readHeader(source{bytes.NewReader(content), int64(len(content))}) != nil {
			return
		}
		for row := range r.Rows {
			_, _ = r.Row(row)
		}
		vectors, err := r.ReadAll()
		if err != nil {
			return
		}
		if size := len(EncodeCSR(r.Dimensions, vectors)); size != len(content) {
			t.Errorf("%d bytes were read as vectors that take %d", len(content), size)
		}
		for _, v := range vectors {
			previous := int32(-1)
			for i, term := range v.Terms {
				if term <= previous || int(term) >= r.Dimensions || !finite(v.Weights[i]) {
					t.Fatalf("invalid vector %v in %d dimensions", v, r.Dimensions)
				}
				previous = term
			}
		}
	})
}

func FuzzTruth(f *testing.F) {
	addSeeds(f, TruthFile, goodTruth)
	f.Fuzz(func(t *testing.T, content []byte) {
		truth, err := readTruth(source{bytes.NewReader(content), int64(len(content))})
		if err != nil {
			return
		}
		var ids, scores []byte
		for _, neighbors := range truth {
			ids = append(ids, encode(neighbors.IDs)...)
			scores = append(scores, encode(neighbors.Scores)...)
		}
		if !bytes.Equal(slices.Concat(ids, scores), content[truthHeaderSize:]) {
			t.Errorf("%x was read as %v", content, truth)
		}
	})
}
