package index

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"hash/crc32"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/pgsindi/pgsindi/index/internal/format"
)

// saveInto saves a view, and skips the files that are there already.
func saveInto(files fstest.MapFS, view *View) (root string, err error) {
	return view.Save(func(name string, write func(io.Writer) error) error {
		if files[name] != nil {
			return nil
		}
		var content bytes.Buffer
		err := write(&content)
		files[name] = &fstest.MapFile{Data: content.Bytes()}
		return err
	})
}

func savedSample(tb testing.TB) (x *Index, files fstest.MapFS, root string) {
	rows := source{Rand: newRand(1), terms: 8, entries: 6, weight: weightKinds["signed"]}
	x, files = load(tb, Options{Window: 64}, repeat(128, rows.vector)), fstest.MapFS{}
	x.Delete(keyOf(3))
	x.Commit()
	root, err := saveInto(files, viewOf(tb, x))
	if err != nil {
		tb.Fatal(err)
	}
	return x, files, root
}

func TestSaveWritesOnlyWhatIsNew(t *testing.T) {
	x, files, _ := savedSample(t)
	before := len(files)
	put(t, x, 500, Vector{IDs: []uint32{1}, Weights: []float32{1}})
	x.Commit()
	if _, err := saveInto(files, viewOf(t, x)); err != nil || len(files) != before+2 {
		t.Errorf("a row added %d files, not a segment and a root: %v", len(files)-before, err)
	}
}

func TestLoadNoticesAnyDamage(t *testing.T) {
	_, files, root := savedSample(t)
	for name, file := range files {
		whole := file.Data
		expect := func(data []byte, cause string) {
			t.Helper()
			file.Data = data
			if _, err := Load(files, root, Options{}); err == nil || !strings.Contains(err.Error(), name+": it "+cause) {
				t.Fatalf("got %v, want that %s %s", err, name, cause)
			}
		}
		for at := len(format.Magic) + 4; at < len(whole); at += 7 {
			flipped := bytes.Clone(whole)
			flipped[at] ^= 0x10
			expect(flipped, "is damaged")
			expect(whole[:at], "is damaged")
		}
		expect(append(bytes.Clone(whole), 0), "is damaged")
		expect(binary.NativeEndian.AppendUint32([]byte(format.Magic), format.Version+1), "has format version 3")
		file.Data = whole
	}
}

// FuzzLoad overwrites a part of a file, and corrects the checksum so that Load does not stop at that.
func FuzzLoad(f *testing.F) {
	_, files, root := savedSample(f)
	samples := append(releasedSamples(f), savedIndex{Root: root, Options: Options{Window: 64}, files: files})
	for i := range uint8(len(samples)) {
		f.Add(i, uint8(0), uint16(42), []byte{0xff, 0xff, 0xff, 0xff})
		f.Add(i, uint8(2), uint16(38), []byte{1})
		f.Add(i, uint8(3), uint16(900), []byte("patch"))
	}
	f.Fuzz(func(t *testing.T, sample, file uint8, at uint16, patch []byte) {
		saved := samples[int(sample)%len(samples)]
		files := maps.Clone(saved.files)
		names := slices.SortedFunc(maps.Keys(files), func(a, b string) int {
			return cmp.Or(len(files[a].Data)-len(files[b].Data), strings.Compare(a, b))
		})
		name := names[int(file)%len(names)]
		data := bytes.Clone(files[name].Data[:len(files[name].Data)-4])
		copy(data[int(at)%len(data):], patch)
		files[name] = &fstest.MapFile{Data: binary.NativeEndian.AppendUint32(data, crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)))}
		x, err := Load(files, saved.Root, saved.Options)
		if err != nil {
			return
		}
		defer x.Close()
		const mostRows = 140 // in any of the samples, with the deleted ones
		if view := viewOf(t, x); view.Len() != x.Len() || view.Len() > mostRows {
			t.Errorf("the view has %d rows, and the index %d", view.Len(), x.Len())
		}
	})
}
