package replica

import (
	"context"
	"errors"
	"time"
)

const (
	firstRetry, lastRetry = 500 * time.Millisecond, 30 * time.Second
	// An index that did not fit is tried again even if nothing suggests that it now does, since the cause may have
	// been a passing peak. The first pause is shorter for one that had fitted before. Each try reads
	// much of the table, so each pause is oversizeBackoff times the last.
	outgrownRetry, oversizeRetry, lastOversizeRetry = time.Second, time.Minute, time.Hour
	oversizeBackoff                                 = 4
)

// An entry is a row of sindi.indexes, and how far its index has come.
type entry struct {
	definition
	column  *Column   // nil until loaded
	loading *loadPart // nil unless a load runs
	lost    error     // what ended the last column or load, if that calls for nothing but another load

	failure  error // of the last load
	failures int
	retryAt  time.Time
	// If the index did not fit: the memory that was free for it, and the most rows that the table has had since.
	room, mostRows int64
	oversizePause  time.Duration // the last pause for that cause, or 0
}

// status is that of an entry without a column.
func (e *entry) status() Status {
	s := Status{State: Building, Detail: "about to load"}
	switch {
	case e.problem != "":
		return Status{State: Failed, Detail: e.problem}
	case e.failure != nil && (e.loading == nil || e.loading.rows.Load() == 0):
		return Status{State: Failed, Detail: e.failure.Error()}
	case e.loading != nil:
		s.Detail, s.Loaded = e.loading.step.Load().(string), e.loading.rows.Load()
	}
	if e.lost != nil {
		s.Detail += "; this is because " + e.lost.Error()
	}
	return s
}

// rebuilding says how far the column's successor is, if it is to have one.
func (e *entry) rebuilding() string {
	if e.column.edition == e.edition {
		return ""
	}
	s := e.status()
	if s.State == Failed {
		return "the rebuild has failed, and will be tried again: " + s.Detail
	}
	return "rebuilding: " + s.Detail
}

// redefine takes the latest definition. Another one deserves a try at once.
func (e *entry) redefine(d definition) {
	if !e.same(&d) || e.problem != d.problem || e.edition != d.edition {
		e.failure, e.failures, e.retryAt = nil, 0, time.Time{}
	}
	e.definition, e.mostRows = d, max(e.mostRows, d.rows)
}

// due reports whether it is time to load, given the memory that is free.
func (e *entry) due(room int64) bool {
	if e.column != nil && e.column.edition == e.edition || e.problem != "" {
		return false
	}
	if errors.Is(e.failure, errTooLarge) && (room > e.room+e.room/10 || e.rows < e.mostRows-e.mostRows/10) {
		return true
	}
	return !time.Now().Before(e.retryAt)
}

// fail notes why a load gave no column, and when to try again.
func (e *entry) fail(err error, room int64) {
	if e.failure, e.failures = err, e.failures+1; e.failures == 1 {
		e.oversizePause = 0
	}
	pause := backoff(e.failures, firstRetry, lastRetry)
	switch {
	case errors.Is(err, errTooLarge):
		e.oversizePause = nextOversizePause(e.oversizePause, err)
		pause, e.room, e.mostRows = e.oversizePause, room, e.rows
	case errors.Is(err, errUnusable):
		pause, e.failure, e.lost = 0, nil, err
	case errors.Is(err, errChanged), errors.Is(err, errGaveWay), errors.Is(err, errStreamEnded), errors.Is(err, context.Canceled), isOutage(err):
		e.failure, e.lost = nil, err
	}
	e.retryAt = time.Now().Add(pause)
}

// nextOversizePause returns how long to wait after an index did not fit, given the pause before that try.
func nextOversizePause(last time.Duration, err error) time.Duration {
	if last > 0 {
		return min(oversizeBackoff*last, lastOversizeRetry)
	}
	if _, outgrown := errors.AsType[outgrownError](err); outgrown {
		return outgrownRetry
	}
	return oversizeRetry
}
