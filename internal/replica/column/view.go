package column

import (
	"errors"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/mvcc"
)

// ErrOldSnapshot says that the column no longer knows which rows have changed since a reader's snapshot.
var ErrOldSnapshot = errors.New("the index is too far ahead of the snapshot")

var errFailed = errors.New("the index has stopped following its table")

// A View is an immutable state of a column, for one reader. It may contain commits that the
// reader's snapshot does not see. Recent lists the rows that those have changed.
type View struct {
	// Vectors has the rows that the index scores.
	Vectors *index.View
	// Nulls has the keys of the rows without a vector, and Outliers those of the rows that only Postgres can score.
	Nulls, Outliers *index.View
	// Dimensions is the number of dimensions of the rows in Vectors.
	Dimensions int
	// Recent has the keys of the rows that the view may hold in a later state than the reader sees.
	Recent [][]byte

	column              *Column
	generation, visible int64
}

// View returns a view for a reader with the given snapshot. The reader must release it.
func (c *Column) View(reader mvcc.Snapshot) (*View, error) {
	v := &View{column: c, visible: c.visible.Load()}
	v.Vectors, v.Nulls, v.Outliers = c.sets[setVectors].View(), c.sets[setNulls].View(), c.sets[setOutliers].View()
	// The following are read after the sets' views, so that they account for everything that those show.
	v.Dimensions, v.generation = int(c.dimensions.Load()), c.generation.Load()
	var known bool
	v.Recent, known = c.recent.hiddenFrom(reader, false)
	switch {
	case c.Err() != nil:
		v.Release()
		return nil, errFailed
	case !known:
		v.Release()
		return nil, ErrOldSnapshot
	}
	return v, nil
}

// Release ends the view. The keys that its searches have returned become invalid.
func (v *View) Release() {
	v.Vectors.Release()
	v.Nulls.Release()
	v.Outliers.Release()
}

// Touched returns the keys of all rows, whichever of their columns were written, of the commits that
// the column has and the snapshot does not see. known is false if the list would be incomplete.
func (c *Column) Touched(since mvcc.Snapshot) (keys [][]byte, known bool) {
	keys, known = c.recent.hiddenFrom(since, true)
	return keys, known && c.Err() == nil
}

// Splits reports whether a commit that the reader sees, but that came after the view, may have changed
// both a row with one of the keys and a row with another key. The caller must have awaited the reader.
func (v *View) Splits(reader mvcc.Snapshot, keys map[string]bool) bool {
	return v.column.recent.splits(v.visible, reader, keys) || v.column.Err() != nil
}

// A Preview is the result of a search that did not wait for the stream.
type Preview struct {
	index.Result
	column     *Column
	generation int64
}

// Preview searches the column as it is now.
func (c *Column) Preview(q index.Query) (p *Preview, err error) {
	p = &Preview{column: c, generation: c.generation.Load()}
	view := c.sets[setVectors].View()
	defer view.Release()
	p.Result, err = view.Search(q)
	return p, err
}

// Confirms reports whether a preview that was taken before the view equals a search of Vectors.
// It does if no change became visible in between. A commit that the reader has awaited
// cannot be missed, because the generation is incremented before the wait ends.
func (v *View) Confirms(p *Preview) bool { return p.column == v.column && p.generation == v.generation }
