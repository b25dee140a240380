package column

import (
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
)

// Saved describes a column in a checkpoint, with the definition that it was loaded under. Its JSON is a stored format.
type Saved struct {
	ID          int64                  `json:"id"`
	Fingerprint string                 `json:"fingerprint"` // without the server's start time
	Edition     string                 `json:"edition,omitempty"`
	Options     catalog.Options        `json:"options"`
	Key         []catalog.KeyColumn    `json:"key"`
	Filters     []catalog.FilterColumn `json:"filters"`
	Dimensions  int64                  `json:"dimensions"`
	Bytes       int64                  `json:"bytes"`
	Roots       [setCount]string       `json:"roots"` // the name under which index.Load finds each set
}

// ValidUnder reports whether the saved column is still a correct index for a definition.
func (s *Saved) ValidUnder(d *catalog.Definition) bool {
	then := catalog.Definition{Fingerprint: d.Fingerprint, Options: s.Options, Key: s.Key, Filters: s.Filters}
	return s.ID == d.ID && s.Fingerprint == d.StoredFingerprint() && then.ValidUnder(d) && d.Problem == ""
}

// An Image is the state of a column between two transactions, held so that it can be saved while the column goes on changing.
type Image struct {
	Column *Column
	// Generation is the same in two images of a column if its rows have not changed in between.
	Generation int64
	// SeenBy reports whether a snapshot sees every commit in the image.
	SeenBy func(mvcc.Snapshot) bool

	saved Saved
	views [setCount]*index.View
}

// Image returns the column's published state. The caller must exclude the column's writer during the call, and must release the image.
func (c *Column) Image() *Image {
	image := &Image{Column: c, Generation: c.generation.Load(), SeenBy: c.recent.seenBy(), saved: Saved{
		ID: c.ID, Fingerprint: c.StoredFingerprint(), Edition: c.Edition, Options: c.Options, Key: c.Key, Filters: c.Filters,
		Dimensions: c.dimensions.Load(), Bytes: c.liveBytes.Load(),
	}}
	for i, set := range c.sets {
		image.views[i] = set.View()
	}
	return image
}

// Save calls put for each file of the image, and returns the description that Restore needs.
// If a file from which the column reads is damaged, the column fails, and the error wraps index.ErrDamaged.
func (image *Image) Save(put func(name string, write func(io.Writer) error) error) (saved Saved, err error) {
	saved = image.saved
	for i, view := range image.views {
		if saved.Roots[i], err = view.Save(put); err != nil {
			break
		}
	}
	if errors.Is(err, index.ErrDamaged) {
		image.Column.Fail(err)
	}
	return saved, err
}

// IsSavedIn reports whether one of the saved columns has the image's files, including the one with its calibration.
func (image *Image) IsSavedIn(columns []Saved) bool {
	now, err := image.Save(func(string, func(io.Writer) error) error { return nil })
	return err == nil && slices.ContainsFunc(columns, func(then Saved) bool { return then.Roots == now.Roots })
}

// Release frees the image.
func (image *Image) Release() {
	for _, view := range image.views {
		view.Release()
	}
}

// Restore fills a new column from a checkpoint in the budget's store, and adds the rows that it has read to progress.
// It takes only memory that is free. Budget.Rebalance gives the column its fair share later.
func (c *Column) Restore(saved *Saved, progress *atomic.Int64) error {
	// Earlier versions saved a bare transaction ID as the edition, which cannot be compared with today's.
	if strings.Contains(saved.Edition, ":") {
		c.Edition = saved.Edition
	}
	b := c.budget
	defer b.settle()
	for i, root := range saved.Roots {
		limit := int64(math.MaxInt64)
		if i == setVectors {
			limit = b.Limit - b.reserve() - b.used()
		}
		set, err := index.LoadWithin(b.Store, root, c.indexOptions(), limit)
		if err != nil {
			return err
		}
		c.sets[i] = set
		progress.Add(int64(set.Len()))
	}
	c.dimensions.Store(saved.Dimensions)
	return c.account(c.makeVisible)
}
