package stream

import (
	"errors"
	"slices"
	"time"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/pgoutput"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

// Postgres streams a large transaction while it is in progress. All its messages go to a spool. When
// the stream has time, it reads on in the spool and indexes the changes in a stage for each column. At
// the commit it stages what is left, and each column adopts its stage. If a stage had to be given up,
// the spool is replayed to its column.

const (
	// holdBack is how many of a spool's last messages are not staged. A stage cannot undo a
	// change, but a rollback to a savepoint costs nothing if it voids only those messages.
	holdBack = 1024
	// maxRestarts is how often the staging of a transaction starts again after a rollback has voided staged changes.
	maxRestarts = 3
)

var errStageUnused = errors.New("the staged changes are not needed")

// An inProgress is a transaction that Postgres has begun to stream, and that has not ended yet.
type inProgress struct {
	xid      uint32
	spool    *pgoutput.Spool
	staged   *spoolReader // is at the first message that has not been staged
	stages   map[*column.Writer]*column.Stage
	restarts int
}

func newInProgress(xid uint32, spoolDir string) *inProgress {
	t := &inProgress{xid: xid, spool: pgoutput.NewSpool(spoolDir)}
	t.discardStages()
	return t
}

// discardStages frees what has been staged, so that staging starts again at the first message.
func (t *inProgress) discardStages() {
	for _, stage := range t.stages {
		stage.Discard(errStageUnused)
	}
	t.stages, t.staged = map[*column.Writer]*column.Stage{}, newSpoolReader(t.spool)
}

func (t *inProgress) abortSubtransaction(xid uint32) {
	if t.spool.Abort(xid) < t.staged.cursor.Position {
		t.discardStages()
		t.restarts++
	}
}

// removeColumn frees the stage of a column that has left the stream.
func (t *inProgress) removeColumn(c *column.Column) {
	for w, stage := range t.stages {
		if w.Column == c {
			stage.Discard(errStageUnused)
			delete(t.stages, w)
		}
	}
}

// backlog returns how many of a transaction's messages are waiting to be staged.
func (a *applier) backlog(t *inProgress) int {
	if t.restarts > maxRestarts {
		return 0
	}
	return max(0, t.spool.Len()-a.holdBack-t.staged.cursor.Position)
}

// canStage reports whether stage has anything to do.
func (a *applier) canStage() bool {
	for _, t := range a.inProgress {
		if a.backlog(t) > 0 {
			return true
		}
	}
	return false
}

// stage stages at most limit more messages of each transaction in progress. No transaction may be open.
func (a *applier) stage(limit int) error {
	for _, t := range a.inProgress {
		if err := a.stageUpTo(t, t.staged.cursor.Position+min(limit, a.backlog(t))); err != nil {
			return err
		}
	}
	return nil
}

// stageUpTo stages a transaction's messages before the one with the number end.
func (a *applier) stageUpTo(t *inProgress, end int) error {
	return a.read(t.staged, end, func(m *pgoutput.Message, layout *pgoutput.Layout) {
		for _, w := range a.writers {
			if slices.ContainsFunc(m.Relations, w.Covers) {
				if t.stages[w] == nil {
					t.stages[w] = w.NewStage(t.xid)
				}
				t.stages[w].Apply(m, layout)
			}
		}
	})
}

// restage starts the staging of every transaction again. That is needed when the applier has got other writers.
func (a *applier) restage() {
	for _, t := range a.inProgress {
		t.discardStages()
	}
}

// commitStreamed applies a transaction that was streamed while in progress, and has now committed.
func (a *applier) commitStreamed(xid uint32, commitLSN, endLSN mvcc.LSN) error {
	t := a.inProgress[xid]
	if t == nil {
		return tuple.ErrMalformed
	}
	defer a.forget(xid)
	if err := a.abortUnannounced(t); err != nil {
		return err
	}
	a.open, a.commitLSN, a.xid = true, commitLSN, xid
	unstaged, err := a.adoptStages(t)
	if err == nil && len(unstaged) > 0 {
		err = a.read(newSpoolReader(t.spool), t.spool.Len(), func(m *pgoutput.Message, layout *pgoutput.Layout) { a.apply(m, layout, unstaged) })
	}
	if err == nil {
		a.commit(endLSN)
	}
	return err
}

// adoptStages stages the rest of the open transaction, and moves its stages into their columns. It returns
// the writers that the spool has to be replayed to. If staging has not begun, those are all the writers.
func (a *applier) adoptStages(t *inProgress) (unstaged []*column.Writer, err error) {
	early, started := t.staged.cursor.Position, time.Now()
	if early == 0 {
		return a.writers, nil
	}
	if err := a.stageUpTo(t, t.spool.Len()); err != nil {
		return nil, err
	}
	for _, w := range a.writers {
		stage := t.stages[w]
		if stage == nil || a.commitLSN < w.From {
			continue
		}
		if err := w.Adopt(stage); err != nil {
			a.log.Info("large transaction is indexed after its commit", "index", w.Name(), "cause", err)
			unstaged = append(unstaged, w)
			continue
		}
		a.log.Info("large transaction was indexed while it ran", "index", w.Name(), "messages", t.spool.Len(), "before_commit", early,
			"took_after_commit", time.Since(started).Round(time.Millisecond))
		a.unpublished += t.spool.Len()
	}
	return unstaged, nil
}

// forget frees the spool and the stages of a transaction that has ended.
func (a *applier) forget(xid uint32) {
	if t := a.inProgress[xid]; t != nil {
		t.discardStages()
		t.spool.Close()
		delete(a.inProgress, xid)
	}
}

// A spoolReader is a position in a spool, with the layouts that apply there.
type spoolReader struct {
	spool   *pgoutput.Spool
	cursor  *pgoutput.Cursor
	layouts layouts
}

func newSpoolReader(spool *pgoutput.Spool) *spoolReader {
	return &spoolReader{spool, spool.NewCursor(), layouts{}}
}

// read advances a reader to the message number end, and visits each change of rows that is not known to have been rolled back.
func (a *applier) read(r *spoolReader, end int, visit func(*pgoutput.Message, *pgoutput.Layout)) error {
	for m := &a.message; r.cursor.Position < end; {
		if a.stopped.Load() {
			return errStopped
		}
		data, err := r.cursor.Next()
		if err == nil {
			err = m.Decode(data, true)
		}
		if err != nil {
			return err
		}
		// A spooled transaction contains the layouts of its relations. A layout counts even if
		// its subtransaction was rolled back, because Postgres may not have sent it again.
		if r.layouts.record(m); pgoutput.ChangesRows(m.Kind) && !r.spool.RolledBack(m.SubXID) {
			visit(m, r.layouts.of(m))
		}
	}
	return nil
}
