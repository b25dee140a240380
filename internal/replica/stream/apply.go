package stream

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/jackc/pglogrepl"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/pgoutput"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

var errStopped = errors.New("the stream has been stopped")

// An applier passes pgoutput's transactions to the columns' writers. It has no connection of its own.
type applier struct {
	writers    []*column.Writer
	layouts    map[uint32]*pgoutput.Layout // the last that Postgres has sent for each relation, in any transaction
	message    pgoutput.Message
	onCommit   func(commit)
	rolledBack rollbackCheck
	stopped    atomic.Bool // interrupts the replay of a spool

	open        bool     // a transaction is being applied
	xid         uint32   // of that transaction
	commitLSN   mvcc.LSN // where its commit record starts
	committed   mvcc.LSN // where the commit record of the last complete transaction ends
	unpublished int      // the number of changes since the last publish

	spoolDir string
	spools   map[uint32]*pgoutput.Spool // the transactions in progress, by xid
	spooling *pgoutput.Spool            // set between a StreamStart and its StreamStop
}

func newApplier(spoolDir string, onCommit func(commit), rolledBack rollbackCheck) *applier {
	return &applier{
		layouts: map[uint32]*pgoutput.Layout{}, onCommit: onCommit, rolledBack: rolledBack,
		spoolDir: spoolDir, spools: map[uint32]*pgoutput.Spool{},
	}
}

// handle applies the body of an XLogData message.
func (a *applier) handle(data []byte) error {
	wal, err := pglogrepl.ParseXLogData(data)
	if err != nil || len(wal.WALData) == 0 {
		return tuple.ErrMalformed
	}
	if a.spooling != nil {
		return a.spool(wal.WALData)
	}
	m := &a.message
	if m.Decode(wal.WALData, false) != nil || a.open == m.IsTopLevel() {
		return tuple.ErrMalformed
	}
	switch m.Kind {
	case pgoutput.Begin:
		a.open, a.commitLSN, a.xid = true, m.CommitLSN, m.XID
	case pgoutput.Commit:
		a.commit(m.EndLSN)
	case pgoutput.StreamStart:
		if a.spools[m.XID] == nil {
			a.spools[m.XID] = pgoutput.NewSpool(a.spoolDir)
		}
		a.spooling = a.spools[m.XID]
	case pgoutput.StreamAbort:
		if m.SubXID == m.XID {
			a.dropSpool(m.XID)
		} else if s := a.spools[m.XID]; s != nil {
			s.Abort(m.SubXID)
		}
	case pgoutput.StreamCommit:
		return a.replay(m.XID, m.CommitLSN, m.EndLSN)
	default:
		a.apply(m, a.layouts)
	}
	return nil
}

// spool keeps a message of a transaction in progress until that transaction ends.
func (a *applier) spool(data []byte) error {
	switch data[0] {
	case pgoutput.StreamStop:
		a.spooling = nil
		return nil
	case pgoutput.Relation:
		// Later transactions need the layout too, because Postgres may not send it again unless the relation changes.
		if err := a.message.Decode(data, true); err != nil {
			return err
		}
		a.apply(&a.message, a.layouts)
	}
	return a.spooling.Add(data)
}

// replay applies a spooled transaction, which has committed.
func (a *applier) replay(xid uint32, commitLSN, endLSN mvcc.LSN) error {
	s, m := a.spools[xid], &a.message
	if s == nil {
		return tuple.ErrMalformed
	}
	defer a.dropSpool(xid)
	if err := a.abortUnannounced(s, xid); err != nil {
		return err
	}
	a.open, a.commitLSN, a.xid = true, commitLSN, xid
	// A spooled transaction contains the layouts of its relations. A layout counts even if
	// its subtransaction was rolled back, because Postgres may not have sent it again.
	layouts := map[uint32]*pgoutput.Layout{}
	err := s.Replay(func(data []byte) error {
		if a.stopped.Load() {
			return errStopped
		}
		err := m.Decode(data, true)
		if err == nil && (m.Kind == pgoutput.Relation || !s.RolledBack[m.SubXID]) {
			a.apply(m, layouts)
		}
		return err
	})
	if err == nil {
		a.commit(endLSN)
	}
	return err
}

func (a *applier) dropSpool(xid uint32) {
	if s := a.spools[xid]; s != nil {
		s.Close()
		delete(a.spools, xid)
	}
}

// apply records the layout in a Relation message, or passes a change of rows to the writers that it concerns.
func (a *applier) apply(m *pgoutput.Message, layouts map[uint32]*pgoutput.Layout) {
	switch {
	case m.Kind == pgoutput.Relation:
		layouts[m.Relations[0]] = new(m.Layout)
	case pgoutput.ChangesRows(m.Kind):
		a.unpublished++
		for _, w := range a.writers {
			if a.commitLSN >= w.From && slices.ContainsFunc(m.Relations, w.Covers) {
				w.Apply(a.xid, m, layouts[m.Relations[0]])
			}
		}
	}
}

func (a *applier) commit(end mvcc.LSN) {
	a.open, a.committed = false, end
	a.onCommit(commit{a.xid, end})
	for _, w := range a.writers {
		w.Commit()
	}
}

// publish makes the transactions so far visible to readers, and returns where the last one ends. None may be open.
func (a *applier) publish() mvcc.LSN {
	for _, w := range a.writers {
		w.Publish()
	}
	a.unpublished = 0
	return a.committed
}
