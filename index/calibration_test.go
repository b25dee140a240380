package index

import (
	"math"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/pgsindi/pgsindi/index/internal/recall"
)

// tolerance is by how much the mean recall may fall short of its target.
const tolerance = 0.005

// train searches for ten rows with each query. It waits for each sample to be taken,
// and cancels the pause that the sampler would make after it.
func train(t *testing.T, x *Index, view *View, queries []Vector) {
	t.Helper()
	x.calibrator.PauseUntil(time.Time{})
	for _, v := range queries {
		search(t, view, Query{Vector: v, K: 10})
		x.calibrator.PauseUntil(time.Time{})
	}
}

// pause stops the sampling, so that the queries that follow do not become samples.
func pause(x *Index) { x.calibrator.PauseUntil(time.Now().Add(time.Hour)) }

func calibrationOf(t *testing.T, view *View) Calibration {
	t.Helper()
	all := view.Calibration()
	if len(all) != 1 {
		t.Fatalf("the calibration is %+v", all)
	}
	if old := view.Steering(); !slices.Equal(old, all) {
		t.Fatalf("under its released name the calibration is %+v, not %+v", old, all)
	}
	return all[0]
}

func TestCalibrationReachesEachRecall(t *testing.T) {
	for name, c := range corpora {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rows, queries := c.draw(6000, 450)
			x := load(t, Options{Window: 2048}, rows)
			view := viewOf(t, x)
			train(t, x, view, queries[:150])
			pause(x)
			for _, target := range []float64{0.9, 0.95, 0.99} {
				got := measureRecall(t, view, queries[150:], Query{K: 10, Recall: target})
				if calibration := calibrationOf(t, view); got < target-tolerance || calibration.Target != target || calibration.Recall < target {
					t.Errorf("recall %v is not %v: %+v", got, target, calibration)
				}
			}
		})
	}
}

func TestCalibrationStartsExactAndThenSavesWork(t *testing.T) {
	rows, queries := corpora["sorted by topic"].draw(20_000, 250)
	x := load(t, Options{Window: 4096}, rows)
	view, unseen := viewOf(t, x), queries[200:]
	pause(x)
	whole := workOf(t, view, unseen, Query{K: 10, Recall: 1})
	if first := workOf(t, view, unseen, Query{K: 10, Recall: 0.9}); first != whole {
		t.Errorf("without samples the work is %+v, and not that of exact searches, %+v", first, whole)
	}
	train(t, x, view, queries[:200])
	pause(x)
	low, high := workOf(t, view, unseen, Query{K: 10, Recall: 0.9}), workOf(t, view, unseen, Query{K: 10})
	if low.postings >= high.postings || high.postings >= whole.postings {
		t.Errorf("work at 0.9 is %+v, at 0.99 %+v, and at 1 %+v", low, high, whole)
	}
	if other := workOf(t, view, unseen, Query{K: 100}); other != workOf(t, view, unseen, Query{K: 100, Recall: 1}) {
		t.Error("the samples of one k are used for another")
	}
}

// On one processor, the sampler runs only while no search does.
func TestCalibrationKeepsUpOnOneProcessor(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	rows, queries := corpora["uniform"].draw(3000, 400)
	view := viewOf(t, load(t, Options{}, rows))
	for _, v := range queries {
		search(t, view, Query{Vector: v, K: 10})
	}
	if calibration := calibrationOf(t, view); calibration.Effort == recall.Exact {
		t.Errorf("after %d searches the calibration is %+v", len(queries), calibration)
	}
}

func TestCalibrationReachesAHighRecall(t *testing.T) {
	rows, queries := corpora["sorted by topic"].draw(6000, 1500)
	x := load(t, Options{Window: 2048}, rows)
	view := viewOf(t, x)
	train(t, x, view, queries[:900])
	pause(x)
	const target = 0.999
	got := measureRecall(t, view, queries[900:], Query{K: 10, Recall: target})
	if calibration := calibrationOf(t, view); got < target || calibration.Effort == recall.Exact {
		t.Errorf("the recall is %v: %+v", got, calibration)
	}
}

func TestCalibrationNoticesAnotherKindOfQuery(t *testing.T) {
	rows, hard := corpora["flat among spiky"].draw(10_000, 300)
	r := newRand(2)
	easy := repeat(400, func() Vector { return sparse(2, func() (int, float64) { return r.IntN(100), 1 + r.Float64() }) })
	x := load(t, Options{Window: 2048}, rows)
	view := viewOf(t, x)
	train(t, x, view, easy)
	pause(x)
	learned := calibrationOf(t, view)
	if stale := measureRecall(t, view, hard, Query{K: 10, Effort: max(1, learned.Effort)}); learned.Effort == recall.Exact || stale > 0.9 {
		t.Fatalf("%+v already gives recall %v, so the kinds do not differ", learned, stale)
	}
	measureRecall(t, view, hard[:10], Query{K: 10})
	if got := measureRecall(t, view, hard[10:], Query{K: 10}); got < defaultRecall-tolerance {
		t.Errorf("ten searches after the change the recall is %v: %+v", got, calibrationOf(t, view))
	}
	measureRecall(t, view, easy, Query{K: 10})
	if again := calibrationOf(t, view); again != learned {
		t.Errorf("the first kind came back to %+v, not %+v", again, learned)
	}
}

// The queries keep their lengths and their terms, but all or a few of them get other weights.
func TestCalibrationNoticesOtherWeights(t *testing.T) {
	r := newRand(1)
	lexical := func(n int) Vector {
		return sparse(n/2+r.IntN(n), func() (int, float64) {
			rarity := r.Float64()
			return int(10 * math.Pow(500, rarity)), (0.1 + 0.3*rarity) * math.Exp(0.3*r.NormFloat64())
		})
	}
	rows, usual := repeat(15_000, func() Vector { return lexical(30) }), repeat(500, func() Vector { return lexical(6) })
	for name, every := range map[string]int{"all": 1, "a few": 5} {
		t.Run(name, func(t *testing.T) {
			x := load(t, Options{Window: 4096}, rows)
			view := viewOf(t, x)
			train(t, x, view, usual)
			pause(x)
			changed := repeat(300, func() Vector { return lexical(6) })
			for i := 0; i < len(changed); i += every {
				changed[i].Weights = slices.Repeat([]float32{1}, len(changed[i].IDs))
			}
			learned := calibrationOf(t, view)
			stale := measureRecall(t, view, changed, Query{K: 10, Effort: max(1, learned.Effort)})
			if got := measureRecall(t, view, changed, Query{K: 10}); got < defaultRecall-tolerance || got <= stale {
				t.Errorf("the recall is %v, and %v at the effort of %+v", got, stale, learned)
			}
		})
	}
}

func TestCalibrationForgetsOtherRows(t *testing.T) {
	rows, queries := corpora["uniform"].draw(5000, 100)
	x := load(t, Options{}, rows[:500])
	small := viewOf(t, x)
	train(t, x, small, queries)
	pause(x)
	for i, v := range rows[500:] {
		put(t, x, 500+i, v)
	}
	x.Commit()
	before, grown := calibrationOf(t, small), viewOf(t, x)
	search(t, grown, Query{Vector: queries[0], K: 10})
	if after := calibrationOf(t, grown); before.Samples < recall.MinSamples || after.Samples > 0 || after.Effort != recall.Exact {
		t.Errorf("%+v became %+v", before, after)
	}
}

func TestRepeatedQueriesAreOneSample(t *testing.T) {
	rows, queries := corpora["uniform"].draw(2000, 3)
	x := load(t, Options{}, rows)
	view := viewOf(t, x)
	for range 50 {
		train(t, x, view, queries)
	}
	if calibration := calibrationOf(t, view); calibration.Samples != len(queries) || calibration.Effort != recall.Exact {
		t.Errorf("the calibration is %+v", calibration)
	}
}

func TestCalibrationTellsFilteredSearchesApart(t *testing.T) {
	rows, queries := corpora["flat among spiky"].draw(8000, 450)
	x := load(t, Options{Window: 2048, Labels: 1}, nil)
	for i, v := range rows {
		if err := x.Put(keyOf(i), v, uint32(i%20)); err != nil {
			t.Fatal(err)
		}
	}
	x.Commit()
	view, q := viewOf(t, x), Query{K: 10, Recall: 0.95, Where: []Condition{{0, []uint32{7}}}}
	for _, q.Vector = range queries[:150] {
		search(t, view, q)
		x.calibrator.PauseUntil(time.Time{})
	}
	pause(x)
	got := measureRecall(t, view, queries[150:], q)
	if calibration := calibrationOf(t, view); got < q.Recall-tolerance || !calibration.Filtered || calibration.Effort == recall.Exact {
		t.Errorf("recall %v: %+v", got, calibration)
	}
	search(t, view, Query{Vector: queries[0], K: 10})
	if unfiltered := view.Calibration()[0]; unfiltered.Filtered || unfiltered.Effort != recall.Exact {
		t.Errorf("the samples of filtered searches are used for %+v", unfiltered)
	}
}
