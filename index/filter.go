package index

import (
	"errors"
	"fmt"

	"github.com/pgsindi/pgsindi/index/internal/dict"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// A Condition holds for the rows in which the label numbered Label, from 0, has one of Values.
type Condition struct {
	Label  int
	Values []uint32
}

// AtMost returns an upper bound on the number of rows that meet all the conditions.
func (v *View) AtMost(where []Condition) (int, error) {
	s, err := v.startSearch(Query{K: 1, Where: where})
	if err != nil {
		return 0, err
	}
	defer v.snapshot.release()
	defer s.Close()
	return s.Passing(), nil
}

func (v *View) checkFilter(q Query) error {
	if q.Among != nil && q.Among.view != v {
		return errors.New("the subset is of another view")
	}
	for _, c := range q.Where {
		if labels := v.snapshot.options.Labels; c.Label < 0 || c.Label >= labels {
			return fmt.Errorf("a condition is on label %d, but the index has %d", c.Label, labels)
		}
	}
	return nil
}

// A Subset is a set of rows of one view. It takes one bit for each row of that view.
type Subset struct {
	view    *View
	bitmaps []segment.Bitmap // one for each segment of the view
	rows    int
	last    int // the segment that had the last key added
}

// Subset returns an empty subset, which is valid until the view is released.
func (v *View) Subset() *Subset {
	return &Subset{view: v, bitmaps: make([]segment.Bitmap, len(v.snapshot.Segments))}
}

// Add adds the row with this key, and reports whether the view has such a row.
func (s *Subset) Add(key []byte) bool {
	if s.view.released.Load() {
		return false
	}
	name, segments := dict.Key(key), s.view.snapshot.Segments
	// Keys tend to come in the order in which they were loaded, so the search for
	// each starts in the segment that had the one before.
	for i := range segments {
		at := (s.last + i) % len(segments)
		if slot, ok := segments[at].Find(name); ok {
			if s.last = at; !s.bitmaps[at].Has(slot) {
				s.bitmaps[at].Add(&segments[at].Forward, slot)
				s.rows++
			}
			return true
		}
	}
	return false
}

// Len returns the number of rows.
func (s *Subset) Len() int { return s.rows }
