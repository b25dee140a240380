package replica

import (
	"bytes"
	"errors"
	"slices"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

// publishEvery is after how many rows a huge transaction is published so far.
// Otherwise the last view would keep all the rows that it replaces in memory.
const publishEvery = 1 << 16

var (
	errLayout             = errors.New("the table's columns or replica identity have changed")
	errPartitionTruncated = errors.New("a partition was truncated")
)

// A follower is a column as one stream sees it.
type follower struct {
	*Column
	from mvcc.LSN // it came with every commit before this

	layout   *layout // that the positions are for
	keyAt    []int
	filterAt []int
	vectorAt int

	oldKey, newKey, text []byte
	filterValues         []field

	touched  *transaction // nil until the open transaction changes the column
	recorded bool         // it is in the recent log
	rows     int          // that it has changed in the index, and that no view shows yet
}

// covers reports whether a relation is the table or one of its partitions.
func (f *follower) covers(relation uint32) bool {
	_, found := slices.BinarySearch(f.relations, relation)
	return found
}

func (f *follower) record() {
	if f.touched != nil && !f.recorded && f.intact() {
		f.recent.add(f.touched)
		f.recorded = true
	}
}

func (f *follower) apply(xid uint32, c *change, l *layout) error {
	if f.touched == nil {
		f.touched = &transaction{xid: xid}
	}
	if c.kind == changeTruncate {
		if f.partitioned {
			return errPartitionTruncated
		}
		f.touched.touchAll()
		f.clear()
	} else if err := f.applyRow(c, l); err != nil {
		return err
	}
	if f.rows >= publishEvery && f.touched.changed.tooMany {
		f.showPart()
	}
	// A small transaction is weighed at its end, where no reader has to be turned away.
	if f.rows >= weighEvery && f.unweighed >= weighEvery {
		return f.weigh(f.showPart)
	}
	return nil
}

// showPart publishes the open transaction so far. The recent log then turns away the readers who do not see it.
func (f *follower) showPart() {
	f.touched.touchAll()
	f.record()
	f.show()
	f.rows = 0
}

// end closes the open transaction.
func (f *follower) end() {
	f.record()
	f.touched, f.recorded, f.rows = nil, false, 0
	if f.unweighed >= weighEvery {
		f.guard(func() error { return f.weigh(f.show) })
	}
}

func (f *follower) applyRow(c *change, l *layout) (err error) {
	if err := f.locate(l); err != nil {
		return err
	}
	if len(c.old) != 0 && len(c.old) != len(l.names) || c.kind != changeDelete && len(c.new) != len(l.names) {
		return errMalformed
	}

	// Without an old row, the key has not changed.
	old := c.old
	if len(old) == 0 {
		old = c.new
	}
	if f.oldKey, err = f.readKey(f.oldKey, old, old); err != nil {
		return err
	}
	if c.kind == changeDelete {
		f.note(&f.touched.changed, f.oldKey)
		f.delete(f.oldKey)
		return nil
	}
	if f.newKey, err = f.readKey(f.newKey, c.new, old); err != nil {
		return err
	}
	moved := !bytes.Equal(f.oldKey, f.newKey)
	if moved {
		f.touched.added.note(f.newKey)
		if !f.rekey(f.oldKey, f.newKey) {
			return errors.New("the stream moved a row that the index does not have")
		}
	}
	if err := f.readFilterValues(c.new); err != nil {
		return err
	}
	var changed bool
	if f.readLabels(f.newKey, f.filterValues); c.new[f.vectorAt].kind == fieldUnchanged {
		changed, err = f.relabel(f.newKey)
	} else {
		changed, err = f.store(f.newKey, c.new[f.vectorAt])
	}
	switch {
	case c.kind == changeInsert:
		f.note(&f.touched.added, f.oldKey)
	case changed || moved:
		f.note(&f.touched.changed, f.oldKey)
	default:
		f.touched.kept.note(f.oldKey)
	}
	return err
}

// note counts a row that has changed in the index, and adds its key to a list of the open transaction.
func (f *follower) note(list *keyList, key []byte) {
	f.rows++
	list.note(key)
}

// readKey returns the key of row, in buffer. A TOASTed part that is unchanged comes from old.
func (f *follower) readKey(buffer []byte, row, old []field) (key []byte, err error) {
	if key = buffer[:0]; len(row) == 0 {
		return key, errMalformed
	}
	for i, at := range f.keyAt {
		part := row[at]
		if part.kind == fieldUnchanged {
			part = old[at]
		}
		if !part.hasValue() {
			return key, errors.New("the stream left out part of a key")
		}
		if key, err = appendText(AppendKey(key, i, nil), part, f.layout.types[at]); err != nil {
			return key, err
		}
	}
	return key, nil
}

// readFilterValues sets f.filterValues to the text of a row's filter columns.
func (f *follower) readFilterValues(row []field) (err error) {
	f.filterValues, f.text = f.filterValues[:0], f.text[:0]
	for _, at := range f.filterAt {
		start := len(f.text)
		if f.text, err = appendText(f.text, row[at], f.layout.types[at]); err != nil {
			return err
		}
		f.filterValues = append(f.filterValues, field{row[at].kind, f.text[start:]})
	}
	return nil
}

// locate finds the key, the vector and the filter columns in a layout, and
// checks that the replica identity still has the key.
func (f *follower) locate(l *layout) error {
	if l == nil {
		return errMalformed
	}
	if l == f.layout {
		return nil
	}
	f.layout, f.keyAt, f.filterAt, f.vectorAt = l, f.keyAt[:0], f.filterAt[:0], slices.Index(l.names, f.attribute)
	for _, column := range f.key {
		f.keyAt = append(f.keyAt, slices.Index(l.names, column.Name))
	}
	for _, column := range f.filters {
		f.filterAt = append(f.filterAt, slices.Index(l.names, column.Name))
	}
	if f.vectorAt < 0 || l.types[f.vectorAt] != f.columnType || slices.Contains(f.filterAt, -1) ||
		slices.ContainsFunc(f.keyAt, func(at int) bool { return at < 0 || !l.identity[at] }) {
		return errLayout
	}
	return nil
}
