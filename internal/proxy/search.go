package proxy

import (
	"cmp"
	"context"
	"errors"

	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/vector"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// A search is one execution of a planned statement.
type search struct {
	*proxy
	call    *pgwire.Call
	plan    *planner.Plan
	literal []byte // the query vector, if the plan lifted it

	hunch *hunch
	early *earlySearch

	facts
	settings
	params        []pgwire.Param // the client's, and the lifted one
	query         vector.Vector
	limit, offset int

	column *replica.Column
	view   *replica.View
	// Once fetched, the keys of all rows that pass the filter; the search is then among these.
	passing [][]byte
	ranking bool
	counted bool
}

// run is a whole search: ask, wait, and then search, restrict and check until
// the check passes.
func (s *search) run(ctx context.Context) (*pgwire.Result, error) {
	if s.hunch = s.takeHunch(); s.hunch != nil {
		s.call.Meanwhile(s.searchEarly)
	}
	if err := s.ask(); err != nil {
		return nil, err
	}
	if err := s.admit(); err != nil {
		return nil, err
	}
	if err := s.wait(ctx); err != nil {
		return nil, err
	}
	defer s.view.Release()
	if err := s.checkDimensions(); err != nil {
		return nil, err
	}

	for want, first := s.firstWant(), true; ctx.Err() == nil; first = false {
		if s.pastNarrowing(want) {
			return s.unrestricted()
		}
		found, err := s.candidates(want)
		if err != nil {
			return nil, err
		}
		result, passed, err := s.restrict(found, first)
		switch {
		case err != nil:
			return nil, err
		case passed:
			s.keepHunch(first)
			return result, nil
		case found.complete():
			return s.unrestricted()
		}
		if want, err = s.widen(want, result, found); err != nil {
			return nil, err
		}
	}
	return nil, ctx.Err()
}

// answer runs the search, counts it, and applies sindi.fallback.
func (s *search) answer(ctx context.Context) (*pgwire.Result, error) {
	if !s.replica.Installed() {
		return nil, errRelay
	}
	result, err := s.run(ctx)
	if errors.Is(err, pgwire.ErrTooLarge) {
		err = decline(reasonResultSize)
	}
	refusal, isDeclined := errors.AsType[*declined](err)
	switch {
	case err == nil:
		s.count()
	case isDeclined:
		s.tally(s.indexID).fellBack(refusal.Reason)
		s.log.Debug("Postgres answers a search", "table", s.plan.Table, "reason", refusal.Name)
		if s.failOnDecline {
			return nil, refusal.raised()
		}
	case !errors.Is(err, errRelay) && !errors.Is(err, pgwire.ErrAgain):
		// Most likely the client's statement fails too, and its error says more than one of ours would.
		s.log.Debug("a search failed", "table", s.plan.Table, "error", err)
		if s.view != nil && ctx.Err() == nil {
			s.tally(s.indexID).fellBack(reasonTwinFailed)
		}
	}
	return result, err
}

// count notes, once, that the index answered.
func (s *search) count() {
	if !s.counted {
		s.counted = true
		s.tally(s.indexID).answered.Add(1)
	}
}

// admit finds the index, if the statement and the session allow its use.
func (s *search) admit() error {
	if reason := cmp.Or(s.plan.Reason, s.obstacle); reason != nil {
		return decline(reason)
	}
	if s.plan.Fallible && !s.call.Undoable() {
		return decline(reasonPipeline)
	}
	if err := s.readOperands(s.call.Params()); err != nil {
		return err
	}
	status := s.replica.Status(s.indexID, s.fingerprint)
	if s.column = status.Column; s.column == nil {
		return &declined{reasonNotReady, "Its state is " + string(status.State) + ": " + status.Detail}
	}
	return nil
}

// wait takes a view of the index that has every commit which the client can see.
func (s *search) wait(ctx context.Context) (err error) {
	if !s.eventual {
		ctx, cancel := context.WithTimeout(ctx, s.waitTimeout)
		defer cancel()
		if err := s.column.Await(ctx, s.position); err != nil {
			s.log.Debug("the wait for replication failed", "error", err)
			return decline(reasonLagging)
		}
	}
	s.view, err = s.column.View(s.position.Snapshot)
	switch {
	case errors.Is(err, replica.ErrOldSnapshot):
		return decline(reasonOldSnapshot)
	case err != nil:
		return decline(reasonNotReady)
	}
	return nil
}

func (s *search) checkDimensions() error {
	switch {
	case s.view.Vectors.Len() == 0 || s.view.Dimensions == s.query.Dimensions:
		return nil
	case s.view.Outliers.Len() == 0:
		return errRelay // for Postgres's own error
	}
	return decline(reasonDimensions)
}
