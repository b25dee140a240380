package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/vector"
)

// Each row's key is in exactly one of a column's sets.
const (
	setVectors = iota
	setNulls
	// setOutliers has the rows that the index cannot score: those past its
	// limits, and those whose dimensions differ from the others'.
	setOutliers
	setCount
)

// ErrOldSnapshot is returned for a reader too far behind the index.
var ErrOldSnapshot = errors.New("the index is too far ahead of the snapshot")

var errBroken = errors.New("the index has stopped following its table")

// A Column is the index of one column.
type Column struct {
	definition
	sets       [setCount]*index.Index
	dimensions atomic.Int64 // of the rows in setVectors
	recent     recentLog
	version    atomic.Int64 // counts the changes published, each once it shows
	published  atomic.Int64 // counts the recent log's transactions that views show
	stream     atomic.Pointer[stream]
	broken     atomic.Pointer[error] // why, once it is
	budget     *budget

	// The writer's.
	scratch   vector.Vector
	labels    []uint32 // of the row being written
	changed   bool
	unweighed int // rows changed since the memory was last counted
	// The bytes of live rows and of deleted ones, as the budget has them.
	charged, deleted int64
}

func (d *definition) indexOptions() index.Options {
	o := d.options
	return index.Options{Alpha: o.Alpha, Beta: o.Beta, Gamma: o.Gamma, Window: o.Window, Labels: len(d.filters)}
}

func newColumn(d definition, loaded mvcc.Snapshot, b *budget) (*Column, error) {
	c := &Column{definition: d, recent: newRecentLog(loaded), budget: b}
	for i := range c.sets {
		var err error
		if c.sets[i], err = index.New(d.indexOptions()); err != nil {
			return nil, fmt.Errorf("%w. Drop the index, and create it with valid options", err)
		}
	}
	return c, nil
}

// Key returns the columns of the table's key.
func (c *Column) Key() []KeyColumn { return c.key }

// Partitioned reports whether the table is.
func (c *Column) Partitioned() bool { return c.partitioned }

// Partitions returns how many the table has, at all levels.
func (c *Column) Partitions() int { return max(0, len(c.relations)-1) }

// AppendKey adds the text of key column i to a row's key.
func AppendKey(key []byte, i int, text []byte) []byte {
	if i > 0 {
		key = append(key, 0) // which no text in Postgres holds
	}
	return append(key, text...)
}

// SplitKey yields the text of each column of a row's key.
func SplitKey(key []byte) iter.Seq[[]byte] { return bytes.SplitSeq(key, []byte{0}) }

func (c *Column) intact() bool { return c.broken.Load() == nil }

func (c *Column) fail(why error) { c.broken.CompareAndSwap(nil, &why) }

// guard makes a change to a column that is intact. An error or a panic breaks that column alone.
func (c *Column) guard(change func() error) {
	if !c.intact() {
		return
	}
	if err := contain(change); err != nil {
		c.fail(err)
	}
}

func (c *Column) close(why error) {
	c.fail(why)
	for _, set := range c.sets {
		// One that has panicked may do so again, and then keeps its memory.
		_ = contain(func() error {
			set.Close()
			return nil
		})
	}
	c.chargeDeleted(0)
	_ = c.charge(0) // only growth fails
}

// put stores a row of a load, with c.labels.
func (c *Column) put(key []byte, value field) error {
	if _, err := c.store(key, value); err != nil || c.unweighed < weighEvery {
		return err
	}
	return c.weigh(c.show)
}

// store gives a row a vector, or none, and c.labels. It reports whether the index had anything else for the row.
func (c *Column) store(key []byte, value field) (changed bool, err error) {
	into, stored := setNulls, index.Vector{}
	if value.kind != fieldNull {
		v := &c.scratch
		if err := v.ReadStored(vector.TypeOf(c.columnType), value.kind == fieldBinary, value.value); err != nil {
			return false, err
		}
		if c.sets[setVectors].Len() == 0 {
			c.dimensions.Store(int64(v.Dimensions))
		}
		into, stored = setVectors, v.Vector
		if v.Huge || int64(v.Dimensions) != c.dimensions.Load() {
			into, stored = setOutliers, index.Vector{}
		}
	}
	if c.sets[into].Holds(key, stored, c.labels...) {
		return false, nil
	}
	c.noteChange()
	for i, set := range c.sets {
		if i != into && set.Len() > 0 {
			set.Delete(key)
		}
	}
	return true, c.sets[into].Put(key, stored, c.labels...)
}

func (c *Column) noteChange() {
	c.changed = true
	c.unweighed++
}

func (c *Column) delete(key []byte) {
	c.noteChange()
	for _, set := range c.sets {
		if set.Delete(key) {
			return
		}
	}
}

func (c *Column) rekey(from, to []byte) bool {
	c.noteChange()
	for _, set := range c.sets {
		if set.Rekey(from, to) {
			return true
		}
	}
	return false
}

func (c *Column) clear() {
	c.noteChange()
	for _, set := range c.sets {
		set.Clear()
	}
}

// publish shows readers the changes so far, and charges their memory.
func (c *Column) publish() error {
	changed := c.changed
	if c.show(); !changed {
		return nil
	}
	return c.weigh(c.show)
}

// show makes the changes so far visible. The transactions that made them are in the recent log.
func (c *Column) show() {
	if c.changed {
		for _, set := range c.sets {
			set.Commit()
		}
		c.changed = false
		c.version.Add(1)
	}
	c.published.Store(c.recent.total())
}

// Lag returns how many bytes of WAL before flushed have not been applied.
func (c *Column) Lag(flushed mvcc.LSN) int64 {
	return max(int64(flushed-c.stream.Load().position()), 0)
}

// Await returns once the column holds every commit that the reader can see.
func (c *Column) Await(ctx context.Context, reader mvcc.Position) error {
	for s := c.stream.Load(); ; {
		err := s.awaitReader(ctx, reader)
		next := c.stream.Load()
		if next == s || !errors.Is(err, errStreamEnded) {
			return err
		}
		s = next
	}
}

// Size returns the number of rows that have a vector, and the memory that the column takes.
func (c *Column) Size() (rows, memory int64) {
	for i, set := range c.sets {
		view := set.View()
		if i != setNulls {
			rows += int64(view.Len())
		}
		memory += view.Bytes()
		view.Release()
	}
	return rows, memory
}

// Touched returns the keys of the rows that were written, in any of their columns, by
// the commits which the column has and a snapshot does not see, if it knows them all.
func (c *Column) Touched(since mvcc.Snapshot) (keys [][]byte, known bool) {
	keys, known = c.recent.hiddenFrom(since, true)
	return keys, known && c.intact()
}

// A Preview is the result of a search that did not wait for the stream.
type Preview struct {
	index.Result
	column  *Column
	version int64
}

// Preview searches the column as it is now.
func (c *Column) Preview(q index.Query) (p *Preview, err error) {
	p = &Preview{column: c, version: c.version.Load()}
	view := c.sets[setVectors].View()
	defer view.Release()
	p.Result, err = view.Search(q)
	return p, err
}

// Calibration returns how the column's searches reach their recall.
func (c *Column) Calibration() []index.Calibration {
	view := c.sets[setVectors].View()
	defer view.Release()
	return view.Calibration()
}

// A View is a column as one reader may use it. Its index views come from
// commits at or after the one awaited, and Recent covers the difference.
type View struct {
	// Vectors has the rows that the index scores.
	Vectors *index.View
	// Nulls and Outliers hold just keys: of the rows without a vector, and of
	// those that only Postgres can score.
	Nulls, Outliers *index.View
	// Dimensions is that of the rows in Vectors.
	Dimensions int
	// Recent has the keys that the index may hold in a later state than the reader sees.
	Recent [][]byte

	column             *Column
	version, published int64
}

// Splits reports whether a commit that the view lacks, and that reader sees, may have
// changed rows both among some keys and outside them. The reader has been awaited.
func (v *View) Splits(reader mvcc.Snapshot, keys map[string]bool) bool {
	return v.column.recent.splits(v.published, reader, keys) || !v.column.intact()
}

// Confirms reports whether a preview taken before the view may stand for a
// search of Vectors. It may if no commit was applied in between: one that the
// reader has awaited was counted before the wait ended.
func (v *View) Confirms(p *Preview) bool { return p.column == v.column && p.version == v.version }

// View returns a view for a reader with the given snapshot, who must release it.
func (c *Column) View(reader mvcc.Snapshot) (*View, error) {
	v := &View{published: c.published.Load()}
	v.Vectors, v.Nulls, v.Outliers = c.sets[setVectors].View(), c.sets[setNulls].View(), c.sets[setOutliers].View()
	v.Dimensions, v.column, v.version = int(c.dimensions.Load()), c, c.version.Load()
	// These come after the views, so that they speak for all that those show.
	var known bool
	v.Recent, known = c.recent.hiddenFrom(reader, false)
	switch {
	case !c.intact():
		v.Release()
		return nil, errBroken
	case !known:
		v.Release()
		return nil, ErrOldSnapshot
	}
	return v, nil
}

// Release ends the view, and with it the keys that it gave.
func (v *View) Release() {
	v.Vectors.Release()
	v.Nulls.Release()
	v.Outliers.Release()
}
