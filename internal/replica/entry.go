package replica

import (
	"errors"
	"time"

	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/checkpointer"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/load"
	"github.com/pgsindi/pgsindi/internal/replica/task"
)

const (
	// The pause after a failed load doubles from firstRetry to maxRetry.
	firstRetry, maxRetry = 500 * time.Millisecond, 30 * time.Second
	// An index that did not fit in memory is tried again even if nothing suggests that it fits now, because
	// the cause may have been a temporary peak. The first pause is outgrownRetry if the index did fit
	// earlier, and oversizeRetry otherwise. Each try reads much of the table, so the pauses grow fast.
	outgrownRetry, oversizeRetry, maxOversizeRetry = time.Second, time.Minute, time.Hour
	oversizeBackoff                                = 4
)

// An entry is the supervisor's state for one row of sindi.indexes.
type entry struct {
	catalog.Definition                // as of the last poll
	column             *column.Column // nil until the index is loaded
	loading            *load.Index    // nil unless a load is building the index
	reloadCause        error          // what ended the last column or load, if another load is all that it takes

	failure  error // why the last load failed, if that needs a remedy
	failures int   // consecutive
	retryAt  time.Time

	// The remaining fields describe the last time that the index did not fit.
	freeMemory    int64         // what the budget had left for it
	mostRows      int64         // the most rows that the table has had since
	oversizePause time.Duration // the pause that followed, or 0
}

// loadStatus returns how far the index's next column is.
func (e *entry) loadStatus() Status {
	s := Status{State: Building, Detail: load.StepPending}
	switch {
	case e.Problem != "":
		return Status{State: Failed, Detail: e.Problem}
	case e.failure != nil && (e.loading == nil || e.loading.Rows.Load() == 0):
		return Status{State: Failed, Detail: e.failure.Error()}
	case e.loading != nil:
		s.Detail, s.Loaded = e.loading.Step(), e.loading.Rows.Load()
	}
	if e.reloadCause != nil {
		s.Detail += "; this is because " + e.reloadCause.Error()
	}
	return s
}

// rebuildStatus describes a pending rebuild of an index that has a column, and is "" if there is none.
func (e *entry) rebuildStatus() string {
	if e.column.Edition == e.Edition {
		return ""
	}
	s := e.loadStatus()
	if s.State == Failed {
		return "the rebuild has failed, and will be tried again: " + s.Detail
	}
	return "rebuilding: " + s.Detail
}

// redefine stores the latest definition. If that differs from the last, an index that has failed is tried again at once.
func (e *entry) redefine(d catalog.Definition) {
	if !e.ValidUnder(&d) || e.Problem != d.Problem || e.Edition != d.Edition {
		e.failure, e.failures, e.retryAt = nil, 0, time.Time{}
	}
	e.Definition, e.mostRows = d, max(e.mostRows, d.Rows)
}

// needsLoad reports whether the index should be loaded now. One that did not fit is tried
// early if there is a tenth more free memory, or if its table has lost a tenth of its rows.
func (e *entry) needsLoad(freeMemory int64) bool {
	if e.column != nil && e.column.Edition == e.Edition || e.Problem != "" {
		return false
	}
	if errors.Is(e.failure, column.ErrTooLarge) && (freeMemory > e.freeMemory+e.freeMemory/10 || e.Rows < e.mostRows-e.mostRows/10) {
		return true
	}
	return !time.Now().Before(e.retryAt)
}

// fail records why the index has no column, and when to try again.
func (e *entry) fail(err error, freeMemory int64) {
	if e.failure, e.failures = err, e.failures+1; e.failures == 1 {
		e.oversizePause = 0
	}
	pause := task.Backoff(e.failures, firstRetry, maxRetry)
	switch {
	case errors.Is(err, column.ErrTooLarge):
		e.oversizePause = nextOversizePause(e.oversizePause, err)
		pause, e.freeMemory, e.mostRows = e.oversizePause, freeMemory, e.Rows
	case errors.Is(err, checkpointer.ErrUnusable):
		pause, e.failure, e.reloadCause = 0, nil, err
	case load.Interrupted(err):
		e.failure, e.reloadCause = nil, err
	}
	e.retryAt = time.Now().Add(pause)
}

// nextOversizePause returns how long to wait after an index did not fit, given the pause before that try.
func nextOversizePause(last time.Duration, err error) time.Duration {
	if last > 0 {
		return min(oversizeBackoff*last, maxOversizeRetry)
	}
	if _, outgrown := errors.AsType[column.OutgrownError](err); outgrown {
		return outgrownRetry
	}
	return oversizeRetry
}
