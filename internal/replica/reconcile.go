package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/checkpointer"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/load"
)

var (
	errRedefined = errors.New("the table's definition has changed")
	errDropped   = errors.New("it has been dropped, or the server cannot be followed")
	errRebuilt   = errors.New("it has been rebuilt")
)

// reconcile makes the entries match the catalog, and releases the columns that have failed or are no longer valid.
func (s *supervisor) reconcile(definitions []catalog.Definition) {
	for id, e := range s.entries {
		if !slices.ContainsFunc(definitions, func(d catalog.Definition) bool { return d.ID == id }) {
			s.release(e, errDropped)
			s.locked(func() { delete(s.entries, id) })
			if s.Dropped != nil {
				s.Dropped(id)
			}
		}
	}
	for _, d := range definitions {
		e := s.entries[d.ID]
		if e == nil {
			e = &entry{}
		}
		if d.Problem != "" && d.Problem != e.Problem {
			s.log.Warn("index cannot be built", "index", d.Name(), "cause", d.Problem)
		}
		switch {
		case e.column == nil:
		case d.Problem != "" || !e.column.ValidUnder(&d):
			s.release(e, errRedefined)
		case e.column.Err() != nil:
			s.release(e, e.column.Err())
		}
		s.locked(func() {
			e.redefine(d)
			s.entries[d.ID] = e
		})
	}

	if s.load != nil && !slices.ContainsFunc(s.load.Indexes, func(x *load.Index) bool { return s.entries[x.ID] != nil }) {
		s.load.Cancel()
	}
	if s.stream != nil && s.stream.Empty() {
		s.releaseAll(column.ErrStreamEnded)
	}
}

// release frees an entry's column, if it has one.
func (s *supervisor) release(e *entry, why error) {
	if e.column == nil {
		return
	}
	s.closeColumn(e.Name(), e.column, why)
	if damage := e.column.Err(); errors.Is(damage, index.ErrDamaged) && s.checkpointer != nil {
		// The file may be a piece of the checkpoint. The other columns get a new checkpoint at once.
		s.checkpointer.AbortSave()
		s.checkpointer.Discard()
		s.log.Warn("a file in --data-dir is damaged; the index will be loaded from its table", "index", e.Name(), "cause", damage)
	}
	s.locked(func() {
		if e.column, e.reloadCause = nil, why; errors.Is(why, column.ErrTooLarge) {
			e.fail(why, s.budget.Free())
		}
	})
}

// closeColumn takes a column, which may be nil, out of the stream and frees it.
func (s *supervisor) closeColumn(name string, c *column.Column, why error) {
	if c == nil {
		return
	}
	s.log.Info("index released", "index", name, "cause", why)
	// Readers must be refused before the stream can advance without the column.
	c.Fail(why)
	s.stream.Remove(c)
	c.Close(why)
}

// releaseAll stops the stream, and frees all columns.
func (s *supervisor) releaseAll(why error) {
	if s.stream == nil {
		return
	}
	s.stream.Stop()
	if s.checkpointer != nil {
		s.checkpointer.AbortSave()
	}
	for _, e := range s.entries {
		s.release(e, why)
	}
	s.stream = nil
}

// cleanDataDir discards a checkpoint that no index can resume from, and drops the data directory's unused pieces and slots.
func (s *supervisor) cleanDataDir(ctx context.Context) {
	switch {
	case s.checkpointer.Saved == nil || s.stream != nil || s.load != nil:
	case len(s.entries) == 0:
		s.checkpointer.Discard()
	case !s.canResume():
		s.checkpointer.Reject(checkpointer.Unusable("its indexes are gone, altered or too large"))
	}
	if err := s.checkpointer.Folder.RemoveClosed(); err != nil {
		s.log.Warn("cannot remove an unused file from --data-dir", "error", err)
	}
	var inUse []string
	if s.stream != nil {
		inUse = append(inUse, s.stream.Slot)
	}
	if s.load != nil {
		inUse = append(inUse, s.load.Slot)
	}
	ctx, cancel := context.WithTimeout(ctx, s.options.StreamTimeout)
	defer cancel()
	// A slot whose walsender has yet to exit is dropped by a later poll.
	if err := s.checkpointer.DropSlots(ctx, s.conn, inUse...); err != nil && !errors.Is(err, checkpointer.ErrSlotInUse) {
		s.log.Warn("cannot drop an old replication slot", "error", err)
	}
}

// canResume reports whether the checkpoint has an index that is still wanted, and that may fit in memory.
func (s *supervisor) canResume() bool {
	for _, e := range s.entries {
		if s.checkpointer.Saved.Find(&e.Definition) != nil && !errors.Is(e.failure, column.ErrTooLarge) {
			return true
		}
	}
	return false
}
