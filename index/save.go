package index

import (
	"encoding/json"
	"io"
	"io/fs"

	"github.com/pgsindi/pgsindi/index/internal/format"
	"github.com/pgsindi/pgsindi/index/internal/recall"
	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/index/internal/topk"
)

// statistics is what an index has learned from its searches. Its JSON is part of the root file.
type statistics struct {
	Revision        int                 `json:"revision"`         // of the search that they were measured with
	ForecastFactors map[int]float64     `json:"forecast_factors"` // by class
	Classes         []recall.SavedClass `json:"classes"`
}

// Save writes the view as a set of files, and returns the name of the root file,
// which Load takes. For each file it calls put, which should call write to get the
// file's content. The root file includes the index's calibration as it is now.
//
// A name is 26 capital letters and digits, and always stands for the same content.
// A view shares most of its files with the views before it, and put may skip the
// files that it already has.
func (v *View) Save(put func(name string, write func(io.Writer) error) error) (root string, err error) {
	if err := v.retain(); err != nil {
		return "", err
	}
	s := v.snapshot
	defer s.release()
	if err := s.guard(func() {}); err != nil {
		return "", err
	}
	r, err := s.currentRoot()
	if err != nil {
		return "", err
	}
	return r.Name, s.index.noteDamage(format.Save(&s.Snapshot, r, put))
}

// currentRoot returns the snapshot's root file. That keeps its name until the calibration has another sample.
func (s *snapshot) currentRoot() (format.Root, error) {
	s.saving.Lock()
	defer s.saving.Unlock()
	x := s.index
	if taken := x.calibrator.Taken(); s.root.Name == "" || taken != s.rootSamples {
		learned := statistics{Revision: topk.Revision, ForecastFactors: map[int]float64{}, Classes: x.calibrator.Save(s.changes)}
		for _, saved := range learned.Classes {
			learned.ForecastFactors[saved.Class] = x.calibratedForecasters[saved.Class].Factor()
		}
		encoded, err := json.Marshal(learned)
		if err != nil {
			return format.Root{}, err
		}
		s.root, s.rootSamples = format.Root{Name: segment.NewFileName(), Labels: s.options.Labels, Statistics: encoded}, taken
	}
	return s.root, nil
}

// Load returns an index with the rows and the calibration of a saved view. The options
// must be those of the index that was saved. It reads the files of every earlier release.
// Checksums detect damaged files, but Load is not safe on files that were crafted to pass them.
func Load(files fs.FS, root string, options Options) (*Index, error) {
	return loadAndPlace(files, root, options, func(*segment.Segment) error { return nil })
}

// loadAndPlace is Load with a format.Options.Place.
func loadAndPlace(files fs.FS, root string, options Options, place func(*segment.Segment) error) (*Index, error) {
	x, err := New(options)
	if err != nil {
		return nil, err
	}
	segments, encoded, err := format.Load(files, root, format.Options{Labels: options.Labels, Alpha: options.alpha(), Place: place})
	if err != nil {
		return nil, err
	}
	for _, seg := range segments {
		x.segments = append(x.segments, &workingSegment{Segment: seg})
		x.rows += seg.LiveRows()
		x.updateVocabulary(seg.Core)
	}
	// Without usable statistics, the index measures them again.
	var learned statistics
	if json.Unmarshal(encoded, &learned) == nil && learned.Revision == topk.Revision {
		for class := range x.calibratedForecasters {
			if factor, ok := learned.ForecastFactors[class]; ok {
				x.calibratedForecasters[class].SetFactor(factor)
			}
		}
		x.calibrator.Restore(learned.Classes)
	}
	x.rebuildKeys()
	x.publish()
	return x, nil
}
