package index

import (
	"encoding/json"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/pgsindi/pgsindi/index/internal/format"
)

// A savedIndex is a set of files, with what was put into them.
type savedIndex struct {
	Root    string
	Options Options
	Rows    map[string]struct {
		Vector
		Labels []uint32
	}

	name  string
	files fstest.MapFS
}

// releasedSamples returns the indexes in testdata/version1, which the first release saved. Each has
// a vocabulary, terms outside it, empty rows, and replaced and deleted rows. Beside each directory
// is a JSON file with its live rows.
func releasedSamples(tb testing.TB) (samples []savedIndex) {
	descriptions, _ := filepath.Glob("testdata/version1/*.json")
	if len(descriptions) == 0 {
		tb.Fatal("testdata/version1 has no index")
	}
	for _, path := range descriptions {
		s := savedIndex{name: strings.TrimSuffix(path, ".json"), files: fstest.MapFS{}}
		description, err := os.ReadFile(path)
		must(tb, err)
		must(tb, json.Unmarshal(description, &s))
		for _, file := range directory(s.name).paths() {
			content, err := os.ReadFile(file)
			must(tb, err)
			s.files[filepath.Base(file)] = &fstest.MapFile{Data: content}
		}
		samples = append(samples, s)
	}
	return samples
}

// check compares an index with the rows that were saved. Each row's vector also serves as a query.
func (s *savedIndex) check(t *testing.T, x *Index) {
	t.Helper()
	rows, view := labeled{}, viewOf(t, x)
	for key, row := range s.Rows {
		rows[key] = labeledRow{row.Vector, row.Labels}
		if labels := x.Labels([]byte(key)); labels == nil || !slices.Equal(labels, row.Labels) {
			t.Fatalf("row %q has the labels %v, not %v", key, labels, row.Labels)
		}
	}
	if view.Len() != len(rows) {
		t.Fatalf("the index has %d rows, not %d", view.Len(), len(rows))
	}
	all := rows.passing(func(string, []uint32) bool { return true })
	for _, key := range slices.Sorted(maps.Keys(rows)) {
		q := Query{Vector: rows[key].clone(), K: 5, Spare: 3, Recall: 1}
		for i := range q.Vector.Weights {
			q.Vector.Weights[i] = float32(2 - i%4*2 + 1)
		}
		checkSearch(t, view, all, q)
		checkSearch(t, view, all, Query{Vector: q.Vector, K: len(rows)})
		if s.Options.Labels > 0 {
			q.Where = []Condition{{0, []uint32{1}}}
			checkSearch(t, view, rows.passing(func(_ string, labels []uint32) bool { return labels[0] == 1 }), q)
		}
	}
}

func TestLoadNoticesDamageToTheFirstRelease(t *testing.T) {
	for _, s := range releasedSamples(t) {
		for name, file := range s.files {
			for at := len(format.Magic) + 4; at < len(file.Data); at += 13 {
				file.Data[at] ^= 1
				if _, err := Load(s.files, s.Root, s.Options); !errors.Is(err, ErrDamaged) {
					t.Fatalf("byte %d of %s: got %v, not ErrDamaged", at, name, err)
				}
				file.Data[at] ^= 1
			}
		}
	}
}

func TestLoadReadsTheFirstRelease(t *testing.T) {
	moveSmallSegments(t)
	for _, s := range releasedSamples(t) {
		t.Run(filepath.Base(s.name), func(t *testing.T) {
			x, err := Load(s.files, s.Root, s.Options)
			must(t, err)
			defer x.Close()
			s.check(t, x)

			// The directory has the old files, so a segment that kept its name would be read in the wrong format.
			files := directory(t.TempDir())
			must(t, os.CopyFS(string(files), s.files))
			onDisk, err := LoadWithin(files, s.Root, s.Options, 0)
			must(t, err)
			defer onDisk.Close()
			if viewOf(t, onDisk).DiskBytes() == 0 {
				t.Error("nothing is on disk")
			}
			s.check(t, onDisk)

			root, err := viewOf(t, onDisk).Save(files.Put)
			must(t, err)
			for name := range s.files {
				must(t, os.Remove(filepath.Join(string(files), name)))
			}
			again, err := Load(files, root, s.Options)
			must(t, err)
			defer again.Close()
			s.check(t, again)
		})
	}
}
