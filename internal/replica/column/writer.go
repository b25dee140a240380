package column

import (
	"bytes"
	"errors"
	"slices"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/pgoutput"
	"github.com/pgsindi/pgsindi/internal/replica/task"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

// publishEvery is the number of rows after which a huge transaction is made visible in part.
// Otherwise the last view would keep in memory all the rows that the transaction replaces.
const publishEvery = 1 << 16

var errPartitionTruncated = errors.New("a partition was truncated")

// A Writer applies one stream's transactions to a column. Its methods return no errors:
// an error fails the column, and the writer then ignores all further changes.
type Writer struct {
	*Column
	// From is the LSN before which the column had every commit when it joined the stream.
	From mvcc.LSN

	// The positions of the index's columns in the rows of layout.
	layout          *pgoutput.Layout
	keyAt, filterAt []int
	vectorAt        int

	oldKey, newKey []byte

	open   *transaction // nil until the open transaction changes the column
	logged bool         // the open transaction is in the recent log already
	rows   int          // how many rows it has changed in the index that no view shows yet
}

// Follow makes the column follow a stream, starting with the commits at from. The column's earlier writer must not be used again.
func (c *Column) Follow(s Stream, from mvcc.LSN) *Writer {
	c.stream.Store(&s)
	return &Writer{Column: c, From: from}
}

// Covers reports whether a relation is the column's table or one of its partitions.
func (w *Writer) Covers(relation uint32) bool {
	_, found := slices.BinarySearch(w.Relations, relation)
	return found
}

// Apply applies an Insert, Update, Delete or Truncate of the transaction xid. layout describes the message's relation.
func (w *Writer) Apply(xid uint32, m *pgoutput.Message, layout *pgoutput.Layout) {
	w.try(func() error { return w.apply(xid, m, layout) })
}

// Commit ends the open transaction. Views need not show it until Publish is called.
func (w *Writer) Commit() {
	w.logTransaction()
	w.open, w.logged, w.rows = nil, false, 0
	if w.unaccounted >= accountEvery {
		w.try(func() error { return w.account(w.makeVisible) })
	}
}

// Publish makes the committed transactions visible. No transaction may be open.
func (w *Writer) Publish() { w.try(w.publish) }

// try makes a change unless the column has failed, and fails it if the change returns an error or panics.
func (w *Writer) try(change func() error) {
	if w.Err() != nil {
		return
	}
	if err := task.CatchPanic(change); err != nil {
		w.Fail(err)
	}
}

func (w *Writer) logTransaction() {
	if w.open != nil && !w.logged && w.Err() == nil {
		w.recent.add(w.open)
		w.logged = true
	}
}

func (w *Writer) apply(xid uint32, m *pgoutput.Message, layout *pgoutput.Layout) error {
	if w.open == nil {
		w.open = &transaction{xid: xid}
	}
	if m.Kind == pgoutput.Truncate {
		if w.Partitioned {
			return errPartitionTruncated
		}
		w.open.touchAll()
		w.clear()
	} else if err := w.applyRow(m, layout); err != nil {
		return err
	}
	if w.rows >= publishEvery && w.open.changed.tooMany {
		w.makePartVisible()
	}
	// Accounting may have to make the changes visible, so for a small transaction it waits for the commit.
	if w.rows >= accountEvery && w.unaccounted >= accountEvery {
		return w.account(w.makePartVisible)
	}
	return nil
}

// makePartVisible makes views show the open transaction as far as it has been applied.
// From then on, the recent log refuses the readers that do not see that transaction.
func (w *Writer) makePartVisible() {
	w.open.touchAll()
	w.logTransaction()
	w.makeVisible()
	w.rows = 0
}

func (w *Writer) applyRow(m *pgoutput.Message, layout *pgoutput.Layout) (err error) {
	if err := w.locate(layout); err != nil {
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
	if w.oldKey, err = w.readKey(w.oldKey, old, old); err != nil {
		return err
	}
	if m.Kind == pgoutput.Delete {
		w.countRow(&w.open.changed, w.oldKey)
		w.delete(w.oldKey)
		return nil
	}
	if w.newKey, err = w.readKey(w.newKey, m.New, old); err != nil {
		return err
	}
	moved := !bytes.Equal(w.oldKey, w.newKey)
	if moved {
		w.open.added.add(w.newKey)
		if !w.rekey(w.oldKey, w.newKey) {
			return errors.New("the stream moved a row that the index does not have")
		}
	}
	if err := w.readLabels(w.newKey, m.New, layout.Types, w.filterAt); err != nil {
		return err
	}
	var changed bool
	if value := m.New[w.vectorAt]; value.Kind == tuple.Unchanged {
		changed, err = w.relabel(w.newKey)
	} else {
		changed, err = w.store(w.newKey, value)
	}
	switch {
	case m.Kind == pgoutput.Insert:
		w.countRow(&w.open.added, w.oldKey)
	case changed || moved:
		w.countRow(&w.open.changed, w.oldKey)
	default:
		w.open.kept.add(w.oldKey)
	}
	return err
}

// countRow counts a row that has changed in the index, and adds its key to a list of the open transaction.
func (w *Writer) countRow(list *keyList, key []byte) {
	w.rows++
	list.add(key)
}

// readKey returns the key of row, reusing buffer. A TOASTed key column that is unchanged is taken from old.
func (w *Writer) readKey(buffer []byte, row, old []tuple.Field) (key []byte, err error) {
	if key = buffer[:0]; len(row) == 0 {
		return key, tuple.ErrMalformed
	}
	for i, at := range w.keyAt {
		field := row[at]
		if field.Kind == tuple.Unchanged {
			field = old[at]
		}
		if !field.HasValue() {
			return key, errors.New("the stream left out part of a key")
		}
		if key, err = tuple.AppendText(AppendKey(key, i, nil), field, w.layout.Types[at]); err != nil {
			return key, err
		}
	}
	return key, nil
}

// locate finds the key, the vector and the filter columns in a layout, and
// checks that the key is still part of the replica identity.
func (w *Writer) locate(l *pgoutput.Layout) error {
	if l == nil {
		return tuple.ErrMalformed
	}
	if l == w.layout {
		return nil
	}
	w.layout, w.keyAt, w.filterAt, w.vectorAt = l, w.keyAt[:0], w.filterAt[:0], slices.Index(l.Names, w.Attribute)
	for _, k := range w.Key {
		w.keyAt = append(w.keyAt, slices.Index(l.Names, k.Name))
	}
	for _, f := range w.Filters {
		w.filterAt = append(w.filterAt, slices.Index(l.Names, f.Name))
	}
	if w.vectorAt < 0 || l.Types[w.vectorAt] != w.TypeOID || slices.Contains(w.filterAt, -1) ||
		slices.ContainsFunc(w.keyAt, func(at int) bool { return at < 0 || !l.Identity[at] }) {
		return tuple.ErrColumnsChanged
	}
	return nil
}
