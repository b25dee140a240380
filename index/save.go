package index

import (
	"io"
	"io/fs"

	"github.com/pgsindi/pgsindi/index/internal/format"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// Save writes the view as a set of files, and returns the name of the root file,
// which Load takes. For each file it calls put, which should call write to get the
// file's content.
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
	s.nameRoot.Do(func() { s.root = segment.NewFileName() })
	return s.root, format.Save(&s.Snapshot, s.root, s.options.Labels, put)
}

// Load returns an index with the rows of a saved view. The options must be those of
// the index that was saved. Checksums detect damaged files, but Load is not safe on
// files that were crafted to pass them.
func Load(files fs.FS, root string, options Options) (*Index, error) {
	x, err := New(options)
	if err != nil {
		return nil, err
	}
	segments, err := format.Load(files, root, options.Labels)
	if err != nil {
		return nil, err
	}
	for _, seg := range segments {
		x.segments = append(x.segments, &workingSegment{Segment: seg})
		x.rows += seg.LiveRows()
		x.updateVocabulary(seg.Core)
	}
	x.rebuildKeys()
	x.publish()
	return x, nil
}
