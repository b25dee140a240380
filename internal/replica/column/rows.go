package column

import (
	"bytes"
	"iter"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
	"github.com/pgsindi/pgsindi/internal/vector"
)

// This file has the changes to single rows, which the Loader, the Writer and the Stage share.

// AppendKey appends the text of key column i to a row's key.
func AppendKey(key []byte, i int, text []byte) []byte {
	if i > 0 {
		key = append(key, 0) // a safe separator, because text in Postgres cannot contain it
	}
	return append(key, text...)
}

// SplitKey yields the text of each column of a row's key.
func SplitKey(key []byte) iter.Seq[[]byte] { return bytes.SplitSeq(key, []byte{0}) }

// A rowSet takes the changes to one of a column's sets. It is the set's index, or a batch for that index.
type rowSet interface {
	Holds(key []byte, v index.Vector, labels ...uint32) bool
	Labels(key []byte) []uint32
	Put(key []byte, v index.Vector, labels ...uint32) error
	Delete(key []byte) bool
	Rekey(from, to []byte) bool
	Relabel(key []byte, labels ...uint32) error
	Clear()
}

// A setOwner is what an editor's sets belong to: a Column or a Stage.
type setOwner interface {
	// noteChange is called for each change to a set.
	noteChange()
	// acceptDimensions reports whether a vector with this many dimensions may go into setVectors.
	acceptDimensions(n int64) bool
}

// An editor changes single rows, and keeps each key in exactly one of the sets.
type editor struct {
	definition *catalog.Definition
	owner      setOwner
	sets       [setCount]rowSet

	vector vector.Vector // of the row being written
	labels []uint32      // of the row being written
	text   []byte        // a buffer for computing a label
}

// newEditor returns an editor of the column's own indexes.
func (c *Column) newEditor() editor {
	e := editor{definition: &c.Definition, owner: c}
	for i, set := range c.sets {
		e.sets[i] = set
	}
	return e
}

// store gives a row a vector, or NULL, and e.labels. It reports whether that changed the index.
// A row that is inserted is not compared with any row that the sets have for its key.
func (e *editor) store(key []byte, value tuple.Field, inserted bool) (changed bool, err error) {
	into, stored := setNulls, index.Vector{}
	if value.Kind != tuple.Null {
		v := &e.vector
		if err := v.ReadStored(vector.TypeOf(e.definition.TypeOID), value.Kind == tuple.Binary, value.Value); err != nil {
			return false, err
		}
		into, stored = setVectors, v.Vector
		if !e.owner.acceptDimensions(int64(v.Dimensions)) || v.Huge {
			into, stored = setOutliers, index.Vector{}
		}
	}
	if !inserted && e.sets[into].Holds(key, stored, e.labels...) {
		return false, nil
	}
	e.owner.noteChange()
	e.deleteElsewhere(key, into)
	return true, e.sets[into].Put(key, stored, e.labels...)
}

// deleteElsewhere deletes a key from all sets but one.
func (e *editor) deleteElsewhere(key []byte, except int) {
	for i, set := range e.sets {
		if i != except {
			set.Delete(key)
		}
	}
}

func (e *editor) delete(key []byte) {
	e.owner.noteChange()
	for _, set := range e.sets {
		if set.Delete(key) {
			return
		}
	}
}

// rekey changes a row's key, and reports whether the row exists.
func (e *editor) rekey(from, to []byte) bool {
	e.owner.noteChange()
	for i, set := range e.sets {
		if set.Rekey(from, to) {
			e.deleteElsewhere(to, i)
			return true
		}
	}
	return false
}

func (e *editor) clear() {
	e.owner.noteChange()
	for _, set := range e.sets {
		set.Clear()
	}
}

func (c *Column) noteChange() {
	c.dirty = true
	c.unaccounted++
}

// acceptDimensions lets the first row of an empty setVectors decide how many dimensions the others must have.
func (c *Column) acceptDimensions(n int64) bool {
	if n != c.dimensions.Load() && c.sets[setVectors].Len() == 0 {
		c.dimensions.Store(n)
	}
	return n == c.dimensions.Load()
}

// makeVisible makes new views show the changes so far. Their transactions must be in the recent log already.
func (c *Column) makeVisible() {
	if c.dirty {
		c.checkFiles() // a change may have been lost to a damaged file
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
