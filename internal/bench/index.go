package bench

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/bigann"
)

const (
	// rowsPerCommit is the size of the transactions that replace the rows.
	rowsPerCommit = 100
	updatedSuffix = " updated"
	// exactSpare is how many near-ties an exact search may return for its caller to order, as it does for Postgres.
	exactSpare = 32
)

// measureIndex measures the index alone.
func (r *run) measureIndex(ctx context.Context) ([]*setting, error) {
	fresh, err := r.buildIndex(ctx, false)
	if err != nil {
		return nil, err
	}
	var calibrated []*setting
	for _, target := range targets {
		calibrated = append(calibrated, r.atRecall(fresh, target))
	}
	standard := calibrated[len(calibrated)-1]

	var updated *setting
	if r.Update {
		replaced, err := r.buildIndex(ctx, true)
		if err != nil {
			return nil, err
		}
		updated = r.atRecall(replaced, defaultRecall)
		updated.Setting += updatedSuffix
		calibrated = append(calibrated, updated)
	}
	if err := r.calibrate(ctx, calibrated...); err != nil {
		return nil, err
	}

	exact := r.atRecall(fresh, 1)
	picked, err := r.pickEfforts(ctx, exact)
	if err != nil {
		return nil, err
	}
	settings := slices.Concat(picked, calibrated, []*setting{exact})
	if err := r.timeInRounds(ctx, settings...); err != nil {
		return nil, err
	}
	for _, s := range calibrated[:len(targets)] {
		s.ratio("qps_to_best_effort", s.QPS, fastest(picked, s.TargetRecall))
	}
	if updated != nil {
		updated.ratio("qps_to_fresh", updated.QPS, standard.QPS)
		updated.ratio("index_bytes_to_fresh", float64(updated.build.IndexBytes), float64(fresh.IndexBytes))
		updated.ratio("resident_bytes_to_fresh", float64(updated.build.ResidentBytes), float64(fresh.ResidentBytes))
	}
	return settings, nil
}

func (r *run) atRecall(b *build, recall float64) *setting {
	query := index.Query{Recall: recall}
	if recall == 1 {
		query.Spare = exactSpare
	}
	return r.indexSetting(b, recallLine(recall), query)
}

// indexSetting returns a setting that runs template on an index, with each query's vector in turn.
func (r *run) indexSetting(b *build, l line, template index.Query) *setting {
	template.K = r.K
	vectors := make([]index.Vector, len(r.grader.queries))
	for i, v := range r.grader.queries {
		vectors[i] = indexVector(v, nil)
	}
	l.Via = "index"
	return &setting{line: l, build: b, grader: r.grader, search: func(_ context.Context, _, query int) (answer, error) {
		q := template
		q.Vector = vectors[query]
		result, err := b.view.Search(q)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", r.set.Path(bigann.QueriesFile), err)
		}
		return hits(result.Hits), nil
	}}
}

// indexVector converts a vector. It reuses the array of ids.
func indexVector(v bigann.Vector, ids []uint32) index.Vector {
	ids = slices.Grow(ids[:0], len(v.Terms))[:len(v.Terms)]
	for i, term := range v.Terms {
		ids[i] = uint32(term)
	}
	return index.Vector{IDs: ids, Weights: v.Weights}
}

type hits []index.Hit

func (h hits) rows() ([]int32, error) {
	return parseRows(h, func(hit index.Hit) []byte { return hit.Key })
}

// parseRows reads the decimal row number of each item of a result.
func parseRows[T any](items []T, key func(T) []byte) ([]int32, error) {
	rows := make([]int32, len(items))
	for i, item := range items {
		row, err := strconv.ParseInt(string(key(item)), 10, 32)
		if err != nil {
			return nil, fmt.Errorf("a result's key: %w", err)
		}
		rows[i] = int32(row)
	}
	return rows, nil
}

// buildIndex loads the set into an index, and then replaces each row once if replace is set.
func (r *run) buildIndex(ctx context.Context, replace bool) (*build, error) {
	x, err := index.New(index.Options{})
	if err != nil {
		return nil, err
	}
	r.closeAtEnd(x.Close)

	var key []byte
	var vector index.Vector
	put := func(row int64, v bigann.Vector) error {
		key, vector = strconv.AppendInt(key[:0], row, 10), indexVector(v, vector.IDs)
		if err := x.Put(key, vector); err != nil {
			return fmt.Errorf("%s: row %d: %w", r.set.Path(bigann.BaseFile), row, err)
		}
		return nil
	}
	load := func() error {
		r.say("Building an index of %d rows.", r.set.Rows)
		if err := r.set.Scan(ctx, put); err != nil {
			return err
		}
		x.Commit()
		if replace {
			return r.replaceRows(ctx, put, x.Commit)
		}
		return nil
	}
	c, err := r.measureBuild(ctx, load, func() (int64, error) {
		view := x.View()
		defer view.Release()
		return view.Bytes(), nil
	})
	if err != nil {
		return nil, err
	}
	view := x.View()
	r.closeAtEnd(view.Release)
	return &build{c, view, func(context.Context) (samples int, _ error) {
		for _, calibration := range view.Calibration() {
			samples += calibration.Samples
		}
		return samples, nil
	}}, nil
}

// replaceRows puts each row again, in random order. Put does the full work although
// the vector is the same, and the ground truth stays valid.
func (r *run) replaceRows(ctx context.Context, put func(int64, bigann.Vector) error, commit func()) error {
	r.say("Replacing each row, %d a commit.", rowsPerCommit)
	start := time.Now()
	for batch := range slices.Chunk(newRandom(0, 0).Perm(int(r.set.Rows)), rowsPerCommit) {
		for _, row := range batch {
			v, err := r.base.Row(int64(row))
			if err == nil {
				err = put(int64(row), v)
			}
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
		}
		commit()
	}
	r.say("Replaced %.0f rows a second.", float64(r.set.Rows)/time.Since(start).Seconds())
	return nil
}
