package stream

import (
	"errors"
	"log/slog"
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
	layouts    layouts // the last that Postgres has sent for each relation, in any transaction
	message    pgoutput.Message
	log        *slog.Logger
	onCommit   func(commit)
	rolledBack rollbackCheck
	stopped    atomic.Bool // interrupts the replay of a spool

	open        bool     // a transaction is being applied
	xid         uint32   // of that transaction
	commitLSN   mvcc.LSN // where its commit record starts
	committed   mvcc.LSN // where the commit record of the last complete transaction ends
	unpublished int      // the number of changes since the last publish

	spoolDir   string
	holdBack   int                    // how many of a spool's last messages are not staged
	inProgress map[uint32]*inProgress // by xid
	spooling   *pgoutput.Spool        // set between a StreamStart and its StreamStop
}

func newApplier(spoolDir string, log *slog.Logger, onCommit func(commit), rolledBack rollbackCheck) *applier {
	return &applier{
		layouts: layouts{}, log: log, onCommit: onCommit, rolledBack: rolledBack,
		spoolDir: spoolDir, holdBack: holdBack, inProgress: map[uint32]*inProgress{},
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
		if a.inProgress[m.XID] == nil {
			a.inProgress[m.XID] = newInProgress(m.XID, a.spoolDir)
		}
		a.spooling = a.inProgress[m.XID].spool
	case pgoutput.StreamAbort:
		if m.SubXID == m.XID {
			a.forget(m.XID)
		} else if t := a.inProgress[m.XID]; t != nil {
			t.abortSubtransaction(m.SubXID)
		}
	case pgoutput.StreamCommit:
		return a.commitStreamed(m.XID, m.CommitLSN, m.EndLSN)
	default:
		if a.layouts.record(m); pgoutput.ChangesRows(m.Kind) {
			a.apply(m, a.layouts.of(m), a.writers)
		}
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
		a.layouts.record(&a.message)
	}
	return a.spooling.Add(data)
}

// layouts has the layout of each relation, by OID.
type layouts map[uint32]*pgoutput.Layout

// record keeps the layout in a Relation message, and ignores any other message.
func (l layouts) record(m *pgoutput.Message) {
	if m.Kind == pgoutput.Relation {
		l[m.Relations[0]] = new(m.Layout)
	}
}

// of returns the layout of the rows in a message, or nil if that is unknown.
func (l layouts) of(m *pgoutput.Message) *pgoutput.Layout {
	if len(m.Relations) == 0 {
		return nil
	}
	return l[m.Relations[0]]
}

// apply passes a change of rows in the open transaction to those of the writers that it concerns.
func (a *applier) apply(m *pgoutput.Message, layout *pgoutput.Layout, writers []*column.Writer) {
	a.unpublished++
	for _, w := range writers {
		if a.commitLSN >= w.From && slices.ContainsFunc(m.Relations, w.Covers) {
			w.Apply(a.xid, m, layout)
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
