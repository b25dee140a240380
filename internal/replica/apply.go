package replica

import (
	"slices"
	"sync/atomic"

	"github.com/jackc/pglogrepl"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

// An applier writes pgoutput's transactions into columns.
type applier struct {
	followers []*follower
	layouts   map[uint32]*layout // by relation, the last that Postgres has sent, in any transaction
	change    change
	onCommit  func(commit)

	open        bool     // a transaction is being applied
	commit      mvcc.LSN // where its commit record starts
	xid         uint32
	committed   mvcc.LSN // where that of the last whole transaction ends
	unpublished int      // changes

	rolledBack rollbackCheck
	spoolDir   string
	spools     map[uint32]*spool // by xid
	spooling   *spool            // between a StreamStart and its StreamStop
	stopped    atomic.Bool
}

func newApplier(spoolDir string, onCommit func(commit), rolledBack rollbackCheck) *applier {
	return &applier{onCommit: onCommit, rolledBack: rolledBack, layouts: map[uint32]*layout{}, spoolDir: spoolDir, spools: map[uint32]*spool{}}
}

// take applies the body of an XLogData message.
func (a *applier) take(data []byte) error {
	wal, err := pglogrepl.ParseXLogData(data)
	if err != nil || len(wal.WALData) == 0 {
		return errMalformed
	}
	if a.spooling != nil {
		return a.takeInBlock(wal.WALData)
	}
	c := &a.change
	if c.decode(wal.WALData, false) != nil || a.open == c.standsAlone() {
		return errMalformed
	}
	switch c.kind {
	case changeBegin:
		a.open, a.commit, a.xid = true, c.commit, c.xid
	case changeCommit:
		a.end(c.end)
	case changeStreamStart:
		if a.spools[c.xid] == nil {
			a.spools[c.xid] = newSpool(a.spoolDir)
		}
		a.spooling = a.spools[c.xid]
	case changeStreamAbort:
		if c.subxid == c.xid {
			a.dropSpool(c.xid)
		} else if s := a.spools[c.xid]; s != nil {
			s.abort(c.subxid)
		}
	case changeStreamCommit:
		return a.replay(c.xid, c.commit, c.end)
	default:
		a.apply(c, a.layouts)
	}
	return nil
}

// takeInBlock keeps a message of a transaction in progress until that has ended.
func (a *applier) takeInBlock(message []byte) error {
	switch message[0] {
	case changeStreamStop:
		a.spooling = nil
		return nil
	case changeRelation:
		// Unless the relation changes, Postgres need not describe it again for the transactions that follow this one.
		if err := a.change.decode(message, true); err != nil {
			return err
		}
		a.apply(&a.change, a.layouts)
	}
	return a.spooling.add(message)
}

// replay applies a transaction that was streamed while it ran.
func (a *applier) replay(xid uint32, commit, end mvcc.LSN) error {
	s, c := a.spools[xid], &a.change
	if s == nil {
		return errMalformed
	}
	defer a.dropSpool(xid)
	if err := s.abortUnannounced(xid, a.rolledBack); err != nil {
		return err
	}
	a.open, a.commit, a.xid = true, commit, xid
	// The transaction has described its relations itself. A description holds even if
	// its subtransaction was rolled back, since Postgres may then not send another.
	layouts := map[uint32]*layout{}
	err := s.replay(func(message []byte) error {
		if a.stopped.Load() {
			return errStopping
		}
		err := c.decode(message, true)
		if err == nil && (c.kind == changeRelation || !s.subxacts[c.subxid]) {
			a.apply(c, layouts)
		}
		return err
	})
	if err == nil {
		a.end(end)
	}
	return err
}

func (a *applier) dropSpool(xid uint32) {
	if s := a.spools[xid]; s != nil {
		s.close()
		delete(a.spools, xid)
	}
}

func (a *applier) apply(c *change, layouts map[uint32]*layout) {
	switch {
	case c.kind == changeRelation:
		layouts[c.relations[0]] = new(c.layout)
	case changesRows(c.kind):
		a.unpublished++
		for _, f := range a.followers {
			if a.commit >= f.from && slices.ContainsFunc(c.relations, f.covers) {
				f.guard(func() error { return f.apply(a.xid, c, layouts[c.relations[0]]) })
			}
		}
	}
}

func (a *applier) end(at mvcc.LSN) {
	a.open, a.committed = false, at
	a.onCommit(commit{a.xid, at})
	for _, f := range a.followers {
		f.end()
	}
}

// publish shows readers the whole transactions so far, and returns where the last one ends. None may be open.
func (a *applier) publish() mvcc.LSN {
	for _, f := range a.followers {
		f.guard(f.publish)
	}
	a.unpublished = 0
	return a.committed
}
