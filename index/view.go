package index

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index/internal/format"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

var errReleased = errors.New("the view is released")

// A snapshot is the index as of one commit, with its largest segment first. It is
// reference counted: the index holds it while it is current, and so does each view
// of it and each search on it.
type snapshot struct {
	segment.Snapshot
	index   *Index // for the fields that need no lock
	options Options
	changes int64 // Index.changes at the commit
	refs    atomic.Int64

	saving      sync.Mutex  // guards the next two fields
	root        format.Root // as it was last saved
	rootSamples int64       // how many samples the calibrator had taken by then
}

// retain adds a reference. It returns false if the last one has already been released.
func (s *snapshot) retain() bool {
	for {
		refs := s.refs.Load()
		if refs == 0 || s.refs.CompareAndSwap(refs, refs+1) {
			return refs != 0
		}
	}
}

func (s *snapshot) release() {
	if s.refs.Add(-1) == 0 {
		s.ReleaseSegments()
	}
}

// A View is the index as of one commit. It is safe for concurrent use, and keeps
// that commit's memory alive until it is released.
type View struct {
	snapshot *snapshot
	released atomic.Bool
}

// View returns a view of the last commit. It never waits for the writer.
func (x *Index) View() *View {
	for {
		if s := x.current.Load(); s.retain() {
			return &View{snapshot: s}
		}
	}
}

// Release ends the view, so that later searches on it fail. Calling it again does no harm.
func (v *View) Release() {
	if !v.released.Swap(true) {
		v.snapshot.release()
	}
}

// retain adds a reference to the view's snapshot, which the caller must release.
func (v *View) retain() error {
	if v.released.Load() || !v.snapshot.retain() {
		return errReleased
	}
	return nil
}

// Len returns the number of rows.
func (v *View) Len() int { return v.snapshot.Rows }

// Bytes returns the memory that the view's rows and postings take, without what is read from files.
func (v *View) Bytes() int64 { return v.snapshot.Bytes() }
