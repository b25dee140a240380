package index

import (
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index/internal/recall"
	"github.com/pgsindi/pgsindi/index/internal/topk"
)

// A sample expires once there has been one insert or delete for every expiryShare rows.
const expiryShare = 8

// A Calibration says how the searches of one class reach their recall target. A class
// is the searches with about the same K, whose Where passes about the same share of the rows.
type Calibration struct {
	// K and Target are the K and the Recall of the last search in the class.
	K      int
	Target float64
	// Filtered says whether the searches have a Where.
	Filtered bool
	// Effort is the least effort that such a search gets now. It is zero if the searches
	// are exact, because the samples are too few or show that no effort is enough.
	Effort float64
	// Recall is the mean recall of the samples at that effort.
	Recall float64
	// Samples is how many searches were repeated to measure the recall.
	Samples int
}

// Calibration describes each class that has had a search with a Recall below 1.
func (v *View) Calibration() []Calibration {
	var all []Calibration
	for _, status := range v.snapshot.index.calibrator.Status() {
		all = append(all, Calibration(status))
	}
	return all
}

// searchCalibrated runs the search for q at the least effort that is known to reach
// a recall target, and then offers it to the calibrator as a sample.
func (s *snapshot) searchCalibrated(searcher *topk.Searcher, q *Query, target float64, classNumber int) {
	class, forecaster := s.index.calibrator.Class(classNumber), &s.index.calibratedForecasters[classNumber]
	searcher.SetForecaster(forecaster)
	features := searchWithFeatures(searcher, func(f recall.Features) float64 { return class.Effort(q.K, target, f, s.changes) })
	s.index.calibrator.Observe(class, features, searcher.Hash, func() recall.Replay {
		request := Query{Vector: q.Vector.clone(), K: q.K, Where: q.Where}.request()
		s.retain() // cannot fail, because the live search holds a reference
		return func(stop *atomic.Bool) (recall.Sample, bool) {
			defer s.release()
			return s.replay(request, forecaster, stop)
		}
	})
}

// searchWithFeatures passes the query's features to choose, and searches at the effort
// that it returns. It then returns the features, with the one that only the search reveals.
func searchWithFeatures(searcher *topk.Searcher, choose func(recall.Features) (effort float64)) recall.Features {
	p := searcher.Profile()
	features := recall.NewFeatures(p.Terms, p.Variation, p.Density, p.Rarity)
	searcher.Search(choose(features))
	features.SetScoreRatio(searcher.KthScore() / p.MaxScore)
	return features
}

// replay repeats a search exactly and then at each whole effort, and measures what
// each effort loses. It gives up once stop is set.
func (s *snapshot) replay(r topk.Request, forecaster *topk.Forecaster, stop *atomic.Bool) (_ recall.Sample, ok bool) {
	searcher, err := topk.Start(&s.Snapshot, r)
	if err != nil {
		return recall.Sample{}, false
	}
	searcher.SetForecaster(forecaster)
	sample := recall.Sample{K: r.K, Expires: s.changes + int64(s.Rows/expiryShare) + 1}
	err = s.guard(func() {
		sample.Features = searchWithFeatures(searcher, func(recall.Features) float64 { return topk.Exact })
		if k, _, _ := searcher.Finish(); k > 0 {
			_, kthScore := searcher.Hit(k - 1)
			for effort := 1; effort <= MaxEffort && !stop.Load(); effort++ {
				searcher.Search(float64(effort))
				sample.Losses[effort-1] = float32(max(0, k-searcher.CountAtLeast(kthScore))) / float32(k)
			}
		}
	})
	if err != nil {
		return recall.Sample{}, false // a searcher that has read damaged bytes must not be reused
	}
	searcher.Close()
	return sample, !stop.Load()
}
