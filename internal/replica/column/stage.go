package column

import (
	"errors"
	"sync"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica/pgoutput"
	"github.com/pgsindi/pgsindi/internal/replica/task"
)

var (
	errNoRoomToStage   = errors.New("its rows do not fit in --max-memory beside the indexes")
	errMixedDimensions = errors.New("its vectors do not all have the same number of dimensions as those in the index")
	errStageAdopted    = errors.New("the stage has been adopted")
)

// A Stage indexes the changes that a transaction in progress makes to a column, and keeps them apart
// from the column until the transaction commits. It is only an optimization. If anything goes wrong,
// or memory is short, the stage is given up, and its changes have to be applied again after the commit.
//
// An update or a delete is staged on top of the row that the column has at that time, and the column
// still has the same row at the commit. That is because the row's last change was committed, and
// therefore streamed, before the transaction could lock the row, and nobody else can change it
// afterwards. This does not hold for a key that the transaction gives to a row: Postgres logs the
// change first, and then waits for whoever is deleting the key. So an inserted or moved row never
// relies on what the column has for its new key.
//
// Only the column's writer may use a stage, but any goroutine may discard it.
type Stage struct {
	column *Column
	xid    uint32

	mu      sync.Mutex
	ended   error // why the stage takes no more changes
	batches [setCount]*index.Batch
	changes changeApplier

	dimensions    int64 // of the staged vectors, if hasDimensions is set
	hasDimensions bool
	mixed         bool // a vector has had other dimensions
	truncated     bool

	changed     bool  // a batch has a change
	unaccounted int   // the rows changed since the memory was last charged to the budget
	bytes       int64 // that have been charged to the budget
}

// NewStage returns an empty stage for the transaction xid. It must be adopted or discarded.
func (w *Writer) NewStage(xid uint32) *Stage {
	s := &Stage{column: w.Column, xid: xid}
	s.changes.editor = editor{definition: &w.Definition, owner: s}
	s.try(func() error {
		for i, set := range w.sets {
			s.batches[i] = set.NewBatch()
			s.changes.sets[i] = s.batches[i]
		}
		w.budget.stages.Store(s, nil)
		return nil
	})
	return s
}

// Apply stages an Insert, Update, Delete or Truncate. layout describes the message's relation.
func (s *Stage) Apply(m *pgoutput.Message, layout *pgoutput.Layout) {
	s.try(func() error {
		if m.Kind == pgoutput.Truncate {
			s.truncated, s.hasDimensions = true, false
		}
		if err := s.changes.apply(s.xid, m, layout); err != nil {
			return err
		}
		if err := s.checkDimensions(); err != nil || s.unaccounted < accountEvery {
			return err
		}
		return s.account()
	})
}

// Discard gives the stage up and frees its memory, unless it has ended already.
func (s *Stage) Discard(why error) { s.try(func() error { return why }) }

// Adopt moves a stage's changes into the column, as the whole of the open transaction.
// If the stage had to be given up, Adopt changes nothing and returns the reason.
func (w *Writer) Adopt(s *Stage) error {
	s.mu.Lock()
	if s.ended == nil {
		if err := s.checkDimensions(); err != nil {
			s.end(err)
		}
	}
	givenUp := s.ended
	if givenUp == nil {
		w.try(func() error {
			if s.hasDimensions {
				w.dimensions.Store(s.dimensions)
			}
			for _, batch := range s.batches {
				batch.Apply()
			}
			w.changes.open, w.changes.rows = s.changes.open, s.changes.rows
			w.dirty, w.unaccounted = w.dirty || s.changed, w.unaccounted+s.changes.rows
			return nil
		})
		s.end(errStageAdopted)
	}
	s.mu.Unlock()
	if givenUp == nil {
		w.try(w.limitMemory)
	}
	return givenUp
}

// try makes a change unless the stage has ended, and ends it if the change returns an error or panics.
func (s *Stage) try(change func() error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended != nil {
		return
	}
	err := s.column.Err()
	if err == nil {
		err = task.CatchPanic(change)
	}
	if err != nil {
		s.end(err)
	}
}

// end frees the stage's memory, and returns it to the budget.
func (s *Stage) end(why error) {
	s.ended = why
	for _, batch := range s.batches {
		// A batch that has panicked may do so again. Its memory is then not freed.
		_ = task.CatchPanic(func() error {
			if batch != nil {
				batch.Discard()
			}
			return nil
		})
	}
	s.batches, s.changes = [setCount]*index.Batch{}, changeApplier{}
	s.column.budget.staged.Add(-s.bytes)
	s.column.budget.stages.Delete(s)
}

// account charges the stage's present size to the budget, and returns an error if that is exceeded.
// If memory is short and there is a store, a large stage goes to disk, and the columns make room for the rest of it.
func (s *Stage) account() error {
	budget := s.column.budget
	if s.charge(); budget.isShort() && s.bytes > 2*budget.reserve() {
		if err := s.batches[setVectors].Fit(budget.reserve(), budget.Store); err != nil {
			return err
		}
		s.charge()
	}
	if budget.makeRoom(); budget.exceeded() {
		return errNoRoomToStage
	}
	return nil
}

func (s *Stage) charge() {
	var bytes int64
	for _, batch := range s.batches {
		bytes += batch.Bytes()
	}
	s.column.budget.staged.Add(bytes - s.bytes)
	s.bytes, s.unaccounted = bytes, 0
}

func (s *Stage) noteChange() {
	s.changed = true
	s.unaccounted++
}

// acceptDimensions accepts every vector, and leaves it to checkDimensions to give the stage up.
func (s *Stage) acceptDimensions(n int64) bool {
	s.mixed = s.mixed || s.hasDimensions && n != s.dimensions
	s.dimensions, s.hasDimensions = n, true
	return true
}

// checkDimensions returns an error unless all staged vectors can join those of the column. Otherwise the
// set that a row belongs in would depend on which other rows the column has when the transaction commits.
func (s *Stage) checkDimensions() error {
	c := s.column
	if s.mixed || s.hasDimensions && !s.truncated && s.dimensions != c.dimensions.Load() && c.sets[setVectors].Len() > 0 {
		return errMixedDimensions
	}
	return nil
}
