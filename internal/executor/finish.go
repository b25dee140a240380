package executor

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"time"

	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/search"
	"github.com/pgsindi/pgsindi/internal/search/explain"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// maxOutline is how much of a statement is logged.
const maxOutline = 1000

// The SQLSTATEs of what the executor sends to clients.
const successfulCompletion, objectNotInPrerequisiteState = "00000", "55000"

// finish counts the statement's searches and applies sindi.fallback. It takes the error of run, and returns the one for pgwire.
func (e *execution) finish(ctx context.Context, err error) error {
	if errors.Is(err, pgwire.ErrAgain) {
		return err
	}
	_, refused := errors.AsType[*fallback.Error](err)
	failed := err != nil && !refused && !errors.Is(err, errAsSent)
	if failed {
		e.executor.config.Log.Debug("a search failed", "error", withoutValues(err))
	}
	for _, t := range e.tried {
		// After a cancel, a timeout or an error that the client has had, Postgres does not answer either.
		if failed && ctx.Err() == nil && t.column != nil && !isRaised(err) {
			t.fallBack(explainFailure(t, err))
		}
		if t.outcome.Fallback == nil {
			continue
		}
		if raised := e.reportFallback(t, failed); raised != nil {
			return raised
		}
	}
	if !failed {
		e.count()
		e.recordTimes()
	}
	return err
}

// probeFailed returns the error of a probe. If a function was refused to the session, it
// also reports a fallback, under the proxy's defaults since the session's settings are unknown.
// The other errors of a probe come from the client's own statement, and Postgres is about to raise them.
func (e *execution) probeFailed(err error) error {
	const insufficientPrivilege = "42501"
	failure, _ := errors.AsType[*pgwire.Failure](err)
	if failure != nil && failure.Code == insufficientPrivilege && !failure.Raised && e.call.Columns() > 0 {
		e.settings = e.executor.config.Defaults
		t := &target{plan: e.plan.Searches[0]}
		t.fallBack(&fallback.Error{Reason: fallback.ProbeFailed})
		e.tried = append(e.tried, t)
	}
	return err
}

// withoutValues returns the text of an error for the log. The message of one that is meant for the client may quote the client's values.
func withoutValues(err error) string {
	if raised, ok := errors.AsType[*pgwire.Error](err); ok {
		return "SQLSTATE " + raised.Code
	}
	return err.Error()
}

func isRaised(err error) bool {
	failure, _ := errors.AsType[*pgwire.Failure](err)
	_, raising := errors.AsType[*pgwire.Error](err)
	return raising || failure != nil && failure.Raised
}

// explainFailure turns an error into the reason for a fallback.
func explainFailure(t *target, err error) *fallback.Error {
	const undefinedColumn, undefinedTable = "42703", "42P01"
	switch failure, _ := errors.AsType[*pgwire.Failure](err); {
	case errors.Is(err, pgwire.ErrTooLarge):
		return &fallback.Error{Reason: fallback.ResultSize}
	case failure == nil:
		return &fallback.Error{Reason: fallback.ProxyError, Detail: err.Error()}
	case failure.Code != undefinedColumn && failure.Code != undefinedTable:
		return &fallback.Error{Reason: fallback.RewriteFailed}
	// The client's statement has been parsed, so a name that is undefined in a rewritten statement refers to something outside the search.
	case t.plan.Top:
		return &fallback.Error{Reason: planner.ReasonQuery}
	}
	return &fallback.Error{Reason: planner.ReasonCorrelated}
}

// reportFallback counts and logs a fallback. It returns an error if the session has asked for one.
func (e *execution) reportFallback(t *target, failed bool) error {
	why := t.outcome.Fallback
	if e.explain != nil {
		if failed {
			e.notify(explain.Lines(e.explanation(t)))
		}
		return nil
	}
	e.executor.config.Recorder.FellBack(t.indexID, why.Reason)
	e.logFallback(t)
	// If a rewritten statement fails, the client's most likely does too, and Postgres's error says more than ours would.
	if e.settings.failOnFallback && why.Reason != fallback.RewriteFailed {
		return &pgwire.Error{
			Code: objectNotInPrerequisiteState, Message: "the sindi index cannot answer this search: " + why.Cause,
			Detail: why.Detail, Hint: why.Remedy + " With sindi.fallback = postgres, Postgres answers instead.",
		}
	}
	// Asking for the least similar rows is nearly always a mistake.
	if why.Reason == planner.ReasonWorstFirst && t.table.Notices {
		e.call.Notify(&pgwire.Error{Code: successfulCompletion, Message: "the sindi index does not answer this search: " + why.Cause, Hint: why.Remedy})
	}
	return nil
}

// logFallback logs the first fallback for each reason and shape of statement. It logs the others only for debugging.
func (e *execution) logFallback(t *target) {
	x, why := e.executor, t.outcome.Fallback
	kind := maphash.Comparable(x.seed, [2]string{why.Name, e.plan.Outline})
	if logged, _ := x.logged.ContainsOrAdd(kind, struct{}{}); logged {
		x.config.Log.Debug("Postgres answers a search again", "index", t.plan.Name, "reason", why.Name)
		return
	}
	attributes := []any{
		"index", t.plan.Name, "reason", why.Name, "cause", why.Cause, "remedy", why.Remedy, "statement", fmt.Sprintf("%.*s", maxOutline, e.plan.Outline),
	}
	if why.Detail != "" {
		attributes = append(attributes, "detail", why.Detail)
	}
	x.config.Log.Info("Postgres answers a search", attributes...)
}

// count records the statement's searches that were not fallbacks. Only its first call
// has an effect. last is the running search, if that is not yet among e.tried.
func (e *execution) count(last ...*target) {
	if e.counted || e.explain != nil {
		return
	}
	e.counted = true
	for _, t := range slices.Concat(e.tried, last) {
		switch t.outcome.Kind {
		case search.Answered, search.Restrict:
			e.executor.config.Recorder.Answered(t.indexID)
		case search.Scan:
			e.executor.config.Recorder.Scanned(t.indexID)
		case search.Fallback:
		}
	}
}

func (e *execution) recordTimes() {
	times := Times{Probe: e.probed.Sub(e.started), Total: time.Since(e.started)}
	for _, t := range e.tried {
		if t.outcome.Kind != search.Answered && t.outcome.Kind != search.Restrict {
			return
		}
		times.Wait, times.Index = times.Wait+t.wait, times.Index+t.index
	}
	times.Postgres = times.Total - times.Probe - times.Wait - times.Index
	if e.speculation != nil {
		times.Index += e.speculation.took
	}
	if e.explain == nil && len(e.tried) > 0 {
		e.executor.config.Recorder.Timed(times)
	}
}
