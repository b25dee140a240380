package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/pgsindi/pgsindi/index"
)

// coldQueries is how many queries are timed with an empty page cache, which can make each take a long time.
const coldQueries = 30

// measureBeyondMemory measures the index with memory for all, half and a quarter of it.
func (r *run) measureBeyondMemory(ctx context.Context) ([]*setting, error) {
	whole, err := r.buildIndex(ctx, false)
	if err != nil {
		return nil, err
	}
	if err := r.calibrate(ctx, r.atRecall(whole, defaultRecall)); err != nil {
		return nil, err
	}
	// The approximate searches have the calibrated effort as a fixed one, so that none is repeated in the background.
	kinds := []func(*build) *setting{func(b *build) *setting { return r.atRecall(b, 1) }}
	if calibrations := whole.view.Calibration(); len(calibrations) > 0 && calibrations[0].Effort > 0 {
		effort := calibrations[0].Effort
		kinds = slices.Insert(kinds, 0, func(b *build) *setting {
			return r.indexSetting(b, line{Setting: fmt.Sprintf("effort=%.1f", effort), Effort: effort}, index.Query{Effort: effort})
		})
	}

	var inMemory, warm, cold []*setting
	for _, kind := range kinds {
		inMemory = append(inMemory, kind(whole))
	}
	for _, divisor := range []int64{2, 4} {
		part, dir, err := r.loadWithin(ctx, whole, whole.IndexBytes/divisor)
		if err != nil {
			return nil, err
		}
		for _, kind := range kinds {
			w, c := kind(part), kind(part)
			w.Setting += fmt.Sprintf(" memory=1/%d warm", divisor)
			c.Setting += fmt.Sprintf(" memory=1/%d cold", divisor)
			if err := errors.Join(r.timeCold(ctx, c, dir), r.warmPageCache(ctx, w, dir)); err != nil {
				return nil, err
			}
			warm, cold = append(warm, w), append(cold, c)
		}
	}
	if err := r.timeInRounds(ctx, slices.Concat(inMemory, warm)...); err != nil {
		return nil, err
	}
	for i, s := range slices.Concat(warm, cold) {
		s.ratio("qps_to_in_memory", s.QPS, inMemory[i%len(kinds)].QPS)
	}
	return slices.Concat(inMemory, warm, cold), nil
}

// A directory is an index.Store for an index that does not change.
type directory string

func (d directory) Open(name string) (fs.File, error) { return os.DirFS(string(d)).Open(name) }

// Put syncs the file, because pages that are not yet written cannot be evicted.
func (d directory) Put(name string, write func(io.Writer) error) error {
	file, err := os.OpenFile(filepath.Join(string(d), name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(write(file), file.Sync(), file.Close())
}

// loadWithin saves an index in a temporary directory, and loads it from there with a limit on its memory.
func (r *run) loadWithin(ctx context.Context, from *build, limit int64) (b *build, dir string, err error) {
	if dir, err = os.MkdirTemp("", "pgsindi-bench-"); err != nil {
		return nil, "", err
	}
	r.atEnd(func() error { return os.RemoveAll(dir) })
	files := directory(dir)
	r.say("Loading the index from %s into %.1f MB.", dir, float64(limit)/1e6)
	root, err := from.view.Save(files.Put)
	if err != nil {
		return nil, "", err
	}
	b = new(build)
	b.cost, err = r.measureBuild(ctx, func() error {
		x, err := index.LoadWithin(files, root, index.Options{}, limit)
		if err == nil {
			b.view = x.View()
			r.closeAtEnd(x.Close)
			r.closeAtEnd(b.view.Release)
		}
		return err
	}, func() (int64, error) { return b.view.Bytes(), nil })
	if err == nil {
		b.DiskBytes = b.view.DiskBytes()
	}
	return b, dir, err
}

// timeCold times the first queries, each after the files in dir have been evicted from the page cache.
func (r *run) timeCold(ctx context.Context, s *setting, dir string) error {
	r.say("Timing %s.", s.Setting)
	queries, result := min(coldQueries, len(r.grader.queries)), new(sample)
	for query := range queries {
		read, err := bytesReadBy(dir, func() error { return r.pass(ctx, s, query, query+1, result) })
		if err != nil {
			return err
		}
		s.ReadBytes += read / int64(queries)
	}
	s.summarize([]*sample{result})
	return nil
}

// warmPageCache runs all queries once, and records how much of the files in dir that reads.
func (r *run) warmPageCache(ctx context.Context, s *setting, dir string) (err error) {
	s.ReadBytes, err = bytesReadBy(dir, func() error {
		_, err := r.recall(ctx, s, 0)
		return err
	})
	if err != nil {
		return err
	}
	s.ratio("read_to_disk_bytes", float64(s.ReadBytes), float64(s.build.DiskBytes))
	// Later settings evict the same files, so each round starts with a pass that is not timed.
	s.wrap(func(ctx context.Context, use func() error) error {
		return errors.Join(r.pass(ctx, s, 0, len(s.grader.queries), new(sample)), use())
	})
	return nil
}
