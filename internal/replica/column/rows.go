package column

import (
	"bytes"
	"iter"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
	"github.com/pgsindi/pgsindi/internal/vector"
)

// This file has the changes to single rows, which the Loader and the Writer share.

// AppendKey appends the text of key column i to a row's key.
func AppendKey(key []byte, i int, text []byte) []byte {
	if i > 0 {
		key = append(key, 0) // a safe separator, because text in Postgres cannot contain it
	}
	return append(key, text...)
}

// SplitKey yields the text of each column of a row's key.
func SplitKey(key []byte) iter.Seq[[]byte] { return bytes.SplitSeq(key, []byte{0}) }

// store gives a row a vector, or NULL, and c.labels. It reports whether that changed the index.
func (c *Column) store(key []byte, value tuple.Field) (changed bool, err error) {
	into, stored := setNulls, index.Vector{}
	if value.Kind != tuple.Null {
		v := &c.vector
		if err := v.ReadStored(vector.TypeOf(c.TypeOID), value.Kind == tuple.Binary, value.Value); err != nil {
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
	c.dirty = true
	c.unaccounted++
}

func (c *Column) delete(key []byte) {
	c.noteChange()
	for _, set := range c.sets {
		if set.Delete(key) {
			return
		}
	}
}

// rekey changes a row's key, and reports whether the row exists.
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

// makeVisible makes new views show the changes so far. Their transactions must be in the recent log already.
func (c *Column) makeVisible() {
	if c.dirty {
		for _, set := range c.sets {
			set.Commit()
		}
		c.dirty = false
		c.generation.Add(1)
	}
	c.visible.Store(c.recent.total())
}

// publish makes the changes so far visible, and charges their memory to the budget.
func (c *Column) publish() error {
	dirty := c.dirty
	if c.makeVisible(); !dirty {
		return nil
	}
	return c.account(c.makeVisible)
}
