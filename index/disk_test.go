package index

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// A directory is a Store.
type directory string

func (d directory) Open(name string) (fs.File, error) { return os.DirFS(string(d)).Open(name) }

// Put dates its files back, because a change within the same tick of the clock would not alter their time.
func (d directory) Put(name string, write func(io.Writer) error) error {
	path := filepath.Join(string(d), name)
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	var content bytes.Buffer
	if err := write(&content); err != nil {
		return err
	}
	draft := path + "." + rand.Text()
	return errors.Join(os.WriteFile(draft, content.Bytes(), 0o600), os.Chtimes(draft, time.Time{}, time.Unix(1, 0)), os.Rename(draft, path))
}

func (d directory) paths() []string {
	paths, _ := filepath.Glob(filepath.Join(string(d), "*"))
	return paths
}

// moveSmallSegments lets segments of any size go to disk, until the test ends.
func moveSmallSegments(tb testing.TB) {
	before := minMovable
	minMovable = 1
	tb.Cleanup(func() { minMovable = before })
}

// diskSample returns an index of four segments that are large enough to go to disk.
func diskSample(tb testing.TB) (x *Index, rows []Vector, from source) {
	from = source{Rand: newRand(1), terms: 200, entries: 60, weight: weightKinds["skewed"]}
	rows = repeat(4000, from.vector)
	return load(tb, Options{Window: 1000}, rows), rows, from
}

func checkSearches(tb testing.TB, x *Index, rows model, from source) {
	tb.Helper()
	view := x.View()
	defer view.Release()
	for _, q := range []Query{{K: 10, Recall: 1}, {K: 10, Effort: 3}, {K: 300, Spare: 5, Recall: 1}} {
		q.Vector = from.vector()
		checkSearch(tb, view, rows, q)
	}
}

func diskBytes(x *Index) int64 {
	view := x.View()
	defer view.Release()
	return view.DiskBytes()
}

func TestFitAndLoadWithinKeepTheLimit(t *testing.T) {
	x, rows, from := diskSample(t)
	files := directory(t.TempDir())
	root, err := viewOf(t, x).Save(files.Put)
	must(t, err)
	saved := files.paths()
	least, _, most := x.MemoryRange()
	for _, limit := range []int64{most * 3 / 4, most / 2, least, most / 2, most} {
		must(t, x.Fit(limit, files))
		loaded, err := LoadWithin(files, root, x.options, limit)
		must(t, err)
		for _, y := range []*Index{x, loaded} {
			// At most one part of one segment goes to disk without need.
			if least, _, _ := y.MemoryRange(); y.Bytes() > max(limit, least) || y.Bytes() < limit-most/4 || (diskBytes(y) == 0) != (limit == most) {
				t.Errorf("with a limit of %d of %d bytes, %d are in memory and %d on disk", limit, most, y.Bytes(), diskBytes(y))
			}
			checkSearches(t, y, modelOf(rows), from)
		}
		loaded.Close()
	}
	if again, err := viewOf(t, x).Save(files.Put); err != nil || again != root || !slices.Equal(files.paths(), saved) {
		t.Errorf("moving parts has changed the index's files: %v", err)
	}
}

func TestFitFreesMemoryWithoutCommitting(t *testing.T) {
	x, rows, from := diskSample(t)
	x.Delete(keyOf(1))
	put(t, x, 5000, from.vector())
	must(t, x.Fit(0, directory(t.TempDir())))
	if view := viewOf(t, x); view.DiskBytes() < view.Bytes() {
		t.Errorf("a new view has %d bytes in memory, and %d on disk", view.Bytes(), view.DiskBytes())
	}
	checkSearch(t, viewOf(t, x), modelOf(rows), Query{Vector: rows[1], K: 5000, Recall: 1})
}

func TestMergeOfSegmentsOnDiskStaysOnDisk(t *testing.T) {
	x, rows, from := diskSample(t)
	must(t, x.Fit(0, directory(t.TempDir())))
	before, live := x.Bytes(), modelOf(rows)
	for n := 0; n < len(rows); n += 4 {
		x.Delete(keyOf(n))
		delete(live, string(keyOf(n)))
	}
	x.Compact()
	if x.DeletedBytes() > 0 || x.Bytes() > before {
		t.Errorf("the memory went from %d to %d bytes, of which %d are deleted", before, x.Bytes(), x.DeletedBytes())
	}
	checkSearches(t, x, live, from)
}

func TestBatchOnDisk(t *testing.T) {
	x, rows, from := diskSample(t)
	b, live := x.NewBatch(), modelOf(rows)
	for n := 3000; n < 6000; n++ {
		live[string(keyOf(n))] = from.vector()
		must(t, b.Put(keyOf(n), live[string(keyOf(n))]))
	}
	before := b.Bytes()
	must(t, b.Fit(0, directory(t.TempDir())))
	after := b.Bytes()
	b.Apply()
	if x.Commit(); after > before/2 || diskBytes(x) == 0 {
		t.Errorf("the batch went from %d to %d bytes, and the index has %d on disk", before, after, diskBytes(x))
	}
	checkSearches(t, x, live, from)
}

type fullStore struct{ directory }

func (fullStore) Put(string, func(io.Writer) error) error { return io.ErrShortWrite }

func TestIndexOutlivesAStoreThatFails(t *testing.T) {
	x, rows, from := diskSample(t)
	if err := x.Fit(0, fullStore{}); !errors.Is(err, io.ErrShortWrite) || x.Err() != nil {
		t.Errorf("Fit returned %v, and Err %v", err, x.Err())
	}
	checkSearches(t, x, modelOf(rows), from)
}

// overwrite fills the second half of a file with random bytes, in place.
func overwrite(path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	size, _ := file.Seek(0, io.SeekEnd)
	garbage := make([]byte, size/2)
	_, _ = rand.Read(garbage)
	_, err = file.WriteAt(garbage, size-size/2)
	return errors.Join(err, file.Close())
}

var damages = map[string]func(path string) error{
	"emptied":     func(path string) error { return os.Truncate(path, 0) },
	"truncated":   func(path string) error { return os.Truncate(path, 40_000) },
	"overwritten": overwrite,
}

func damageAll(t *testing.T, files directory, damage func(string) error) {
	for _, path := range files.paths() {
		must(t, damage(path))
	}
}

func compactAfterDeleting(x *Index) error {
	for n := range 100 {
		x.Delete(keyOf(n))
	}
	x.Compact()
	return x.damage()
}

func TestDamageWhileMapped(t *testing.T) {
	uses := map[string]func(t *testing.T, x *Index, rows []Vector, files directory) error{
		"search": func(t *testing.T, x *Index, rows []Vector, _ directory) error {
			_, err := viewOf(t, x).Search(Query{Vector: rows[0], K: 10, Recall: 1})
			return err
		},
		"merge": func(_ *testing.T, x *Index, _ []Vector, _ directory) error { return compactAfterDeleting(x) },
		"save": func(t *testing.T, x *Index, _ []Vector, files directory) error {
			_, err := viewOf(t, x).Save(files.Put)
			return err
		},
		"fit": func(_ *testing.T, x *Index, _ []Vector, files directory) error { return x.Fit(1<<40, files) },
		"rekey": func(_ *testing.T, x *Index, _ []Vector, _ directory) error {
			x.Rekey(keyOf(999), keyOf(9999))
			return x.damage()
		},
		"holds": func(t *testing.T, x *Index, rows []Vector, _ directory) error {
			if x.Holds(keyOf(999), rows[999]) {
				t.Error("the index vouches for a row in a damaged file")
			}
			return x.damage()
		},
		"batch": func(_ *testing.T, x *Index, _ []Vector, _ directory) error {
			b := x.NewBatch()
			b.Rekey(keyOf(999), keyOf(9999))
			b.Apply()
			return x.damage()
		},
	}
	for name, use := range uses {
		for how, damage := range damages {
			t.Run(name+" "+how, func(t *testing.T) {
				x, rows, _ := diskSample(t)
				files := directory(t.TempDir())
				must(t, x.Fit(0, files))
				damageAll(t, files, damage)
				used := use(t, x, rows, files)
				x.Commit()
				_, searched := viewOf(t, x).Search(Query{Vector: rows[1], K: 1})
				for _, err := range []error{used, searched, x.Err()} {
					if !errors.Is(err, ErrDamaged) {
						t.Errorf("got %v, not ErrDamaged", err)
					}
				}
			})
		}
	}
}

// A failing disk changes bytes, but not the file's time. Those must not get into a file with a valid checksum.
func TestSilentDamageIsNotCopied(t *testing.T) {
	for name, use := range map[string]func(*Index, directory) error{
		"merge": func(x *Index, _ directory) error { return compactAfterDeleting(x) },
		"fit":   func(x *Index, files directory) error { return x.Fit(1<<40, files) },
		"save": func(x *Index, _ directory) error {
			_, err := viewOf(t, x).Save(directory(t.TempDir()).Put)
			return err
		},
	} {
		x, _, _ := diskSample(t)
		files := directory(t.TempDir())
		must(t, x.Fit(0, files))
		damageAll(t, files, func(path string) error {
			return errors.Join(overwrite(path), os.Chtimes(path, time.Time{}, time.Unix(1, 0)))
		})
		if err := use(x, files); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: got %v, not ErrDamaged", name, err)
		}
	}
}

// The searches of all indexes share their buffers, so one that has read damaged bytes must not spoil a later one.
func TestDamageDuringSearches(t *testing.T) {
	sound, soundRows, soundSource := diskSample(t)
	for how, damage := range damages {
		x, rows, from := diskSample(t)
		files, view, want := directory(t.TempDir()), viewOf(t, x), modelOf(rows)
		must(t, x.Fit(0, files))
		onDisk, queries := viewOf(t, x), repeat(200, from.vector)
		var searching sync.WaitGroup
		started := make(chan struct{})
		searching.Go(func() {
			for i := 0; ; i++ {
				q := Query{Vector: queries[i%len(queries)], K: 10, Recall: []float64{1, 0.9}[i%2]}
				result, err := onDisk.Search(q)
				if i == 10 {
					close(started)
				}
				if err != nil {
					if !errors.Is(err, ErrDamaged) || i < 10 {
						t.Errorf("%s: search %d: %v", how, i, err)
					}
					return
				}
				// Brute force would take so long that the damage could hardly meet a search.
				if inMemory, err := view.Search(q); err == nil && q.Recall == 1 && !slices.EqualFunc(result.Hits, inMemory.Hits, sameScore) {
					t.Errorf("%s: search %d: %v", how, i, want.verify(q, result))
				}
			}
		})
		<-started
		damageAll(t, files, damage)
		searching.Wait()
		x.Close()
		checkSearches(t, sound, modelOf(soundRows), soundSource)
	}
}

func sameScore(a, b Hit) bool { return a.Score == b.Score }

func TestCalibrationSurvivesSaveAndLoad(t *testing.T) {
	x, _, from := diskSample(t)
	files, view := directory(t.TempDir()), viewOf(t, x)
	uncalibrated, err := view.Save(files.Put)
	must(t, err)
	for searches := 0; searches == 0 || view.Calibration()[0].Effort == 0; searches++ {
		if searches > 20_000 {
			t.Fatalf("the searches stay exact: %+v", view.Calibration())
		}
		search(t, view, Query{Vector: from.vector(), K: 10, Recall: 0.9})
		x.calibrator.PauseUntil(time.Time{})
	}
	root, err := view.Save(files.Put)
	must(t, err)
	if again, err := view.Save(files.Put); err != nil || again != root || root == uncalibrated {
		t.Errorf("the root went from %s to %s with new samples, and to %s without: %v", uncalibrated, root, again, err)
	}
	loaded, err := Load(files, root, x.options)
	must(t, err)
	defer loaded.Close()
	if got, want := viewOf(t, loaded).Calibration(), view.Calibration(); !reflect.DeepEqual(got, want) {
		t.Errorf("the calibration is %+v, not %+v", got, want)
	}
}
