package column

import (
	"bytes"
	"errors"
	"slices"

	"github.com/pgsindi/pgsindi/internal/replica/pgoutput"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

var errPartitionTruncated = errors.New("a partition was truncated")

// A changeApplier turns the messages of a transaction into changes of rows, and records the keys that they touch.
type changeApplier struct {
	editor

	// The positions of the index's columns in the rows of layout.
	layout          *pgoutput.Layout
	keyAt, filterAt []int
	vectorAt        int

	oldKey, newKey []byte

	open *transaction // nil until the open transaction changes the column
	rows int          // how many rows it has changed in the index that no view shows yet
}

// apply applies an Insert, Update, Delete or Truncate of the transaction xid.
func (a *changeApplier) apply(xid uint32, m *pgoutput.Message, layout *pgoutput.Layout) error {
	if a.open == nil {
		a.open = &transaction{xid: xid}
	}
	if m.Kind != pgoutput.Truncate {
		return a.applyRow(m, layout)
	}
	if a.definition.Partitioned {
		return errPartitionTruncated
	}
	a.open.touchAll()
	a.clear()
	return nil
}

func (a *changeApplier) applyRow(m *pgoutput.Message, layout *pgoutput.Layout) (err error) {
	if err := a.locate(layout); err != nil {
		return err
	}
	if width := len(layout.Names); len(m.Old) != 0 && len(m.Old) != width || m.Kind != pgoutput.Delete && len(m.New) != width {
		return tuple.ErrMalformed
	}

	// Postgres sends no old row if the key has not changed.
	old := m.Old
	if len(old) == 0 {
		old = m.New
	}
	if a.oldKey, err = a.readKey(a.oldKey, old, old); err != nil {
		return err
	}
	if m.Kind == pgoutput.Delete {
		a.countRow(&a.open.changed, a.oldKey)
		a.delete(a.oldKey)
		return nil
	}
	if a.newKey, err = a.readKey(a.newKey, m.New, old); err != nil {
		return err
	}
	moved := !bytes.Equal(a.oldKey, a.newKey)
	if moved {
		a.open.added.add(a.newKey)
		if !a.rekey(a.oldKey, a.newKey) {
			return errors.New("the stream moved a row that the index does not have")
		}
	}
	if err := a.readLabels(a.newKey, m.New, layout.Types, a.filterAt); err != nil {
		return err
	}
	var changed bool
	if value := m.New[a.vectorAt]; value.Kind == tuple.Unchanged {
		changed, err = a.relabel(a.newKey)
	} else {
		changed, err = a.store(a.newKey, value, m.Kind == pgoutput.Insert)
	}
	switch {
	case m.Kind == pgoutput.Insert:
		a.countRow(&a.open.added, a.oldKey)
	case changed || moved:
		a.countRow(&a.open.changed, a.oldKey)
	default:
		a.open.kept.add(a.oldKey)
	}
	return err
}

// countRow counts a row that has changed in the index, and adds its key to a list of the open transaction.
func (a *changeApplier) countRow(list *keyList, key []byte) {
	a.rows++
	list.add(key)
}

// readKey returns the key of row, reusing buffer. A TOASTed key column that is unchanged is taken from old.
func (a *changeApplier) readKey(buffer []byte, row, old []tuple.Field) (key []byte, err error) {
	if key = buffer[:0]; len(row) == 0 {
		return key, tuple.ErrMalformed
	}
	for i, at := range a.keyAt {
		field := row[at]
		if field.Kind == tuple.Unchanged {
			field = old[at]
		}
		if !field.HasValue() {
			return key, errors.New("the stream left out part of a key")
		}
		if key, err = tuple.AppendText(AppendKey(key, i, nil), field, a.layout.Types[at]); err != nil {
			return key, err
		}
	}
	return key, nil
}

// locate finds the key, the vector and the filter columns in a layout, and
// checks that the key is still part of the replica identity.
func (a *changeApplier) locate(l *pgoutput.Layout) error {
	if l == nil {
		return tuple.ErrMalformed
	}
	if l == a.layout {
		return nil
	}
	a.layout, a.keyAt, a.filterAt, a.vectorAt = l, a.keyAt[:0], a.filterAt[:0], slices.Index(l.Names, a.definition.Attribute)
	for _, k := range a.definition.Key {
		a.keyAt = append(a.keyAt, slices.Index(l.Names, k.Name))
	}
	for _, f := range a.definition.Filters {
		a.filterAt = append(a.filterAt, slices.Index(l.Names, f.Name))
	}
	if a.vectorAt < 0 || l.Types[a.vectorAt] != a.definition.TypeOID || slices.Contains(a.filterAt, -1) ||
		slices.ContainsFunc(a.keyAt, func(at int) bool { return at < 0 || !l.Identity[at] }) {
		return tuple.ErrColumnsChanged
	}
	return nil
}
