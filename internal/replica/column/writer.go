package column

import (
	"slices"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/pgoutput"
	"github.com/pgsindi/pgsindi/internal/replica/task"
)

// publishEvery is the number of rows after which a huge transaction is made visible in part.
// Otherwise the last view would keep in memory all the rows that the transaction replaces.
const publishEvery = 1 << 16

// A Writer applies one stream's transactions to a column. Its methods return no errors:
// an error fails the column, and the writer then ignores all further changes.
type Writer struct {
	*Column
	// From is the LSN before which the column had every commit when it joined the stream.
	From mvcc.LSN

	changes changeApplier
	logged  bool // the open transaction is in the recent log already
}

// Follow makes the column follow a stream, starting with the commits at from. The column's earlier writer must not be used again.
func (c *Column) Follow(s Stream, from mvcc.LSN) *Writer {
	c.stream.Store(&s)
	return &Writer{Column: c, From: from, changes: changeApplier{editor: c.newEditor()}}
}

// Covers reports whether a relation is the column's table or one of its partitions.
func (w *Writer) Covers(relation uint32) bool {
	_, found := slices.BinarySearch(w.Relations, relation)
	return found
}

// Apply applies an Insert, Update, Delete or Truncate of the transaction xid. layout describes the message's relation.
func (w *Writer) Apply(xid uint32, m *pgoutput.Message, layout *pgoutput.Layout) {
	w.try(func() error {
		if err := w.changes.apply(xid, m, layout); err != nil {
			return err
		}
		return w.limitMemory()
	})
}

// Commit ends the open transaction. Views need not show it until Publish is called.
func (w *Writer) Commit() {
	w.logTransaction()
	w.changes.open, w.logged, w.changes.rows = nil, false, 0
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
	if w.changes.open != nil && !w.logged && w.Err() == nil {
		w.recent.add(w.changes.open)
		w.logged = true
	}
}

// limitMemory keeps the open transaction from taking more memory than it needs, and charges what it takes.
func (w *Writer) limitMemory() error {
	if w.changes.rows >= publishEvery && w.changes.open.changed.tooMany {
		w.makePartVisible()
	}
	// Accounting may have to make the changes visible, so for a small transaction it waits for the commit.
	if w.changes.rows >= accountEvery && w.unaccounted >= accountEvery {
		return w.account(w.makePartVisible)
	}
	return nil
}

// makePartVisible makes views show the open transaction as far as it has been applied.
// From then on, the recent log refuses the readers that do not see that transaction.
func (w *Writer) makePartVisible() {
	w.changes.open.touchAll()
	w.logTransaction()
	w.makeVisible()
	w.changes.rows = 0
}
