package replica

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	pollInterval = time.Second
	pollTimeout  = 30 * time.Second
	// pollPause keeps clients that wake the supervisor from making it spin.
	pollPause  = 20 * time.Millisecond
	maxBackoff = 30 * time.Second
	// snapshotAge is how old a reader's snapshot may be and still be served.
	snapshotAge = time.Minute
)

// The supervisor compares the catalog with the indexes, and starts and ends their loads and streams.
type supervisor struct {
	*Replica
	conn      *pgx.Conn
	stream    *stream // which every loaded column follows; nil if there is none
	load      *load   // nil unless one runs
	snapshots []datedSnapshot
	reported  string // the last problem logged
}

type datedSnapshot struct {
	Snapshot
	taken time.Time
}

func (s *supervisor) run(ctx context.Context) {
	defer s.stop()
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		var loaded, ended <-chan struct{}
		if s.load != nil {
			loaded = s.load.done
		}
		if s.stream != nil {
			ended = s.stream.done
		}
		select {
		case <-ctx.Done():
			return
		case <-loaded:
			s.finishLoad(ctx)
		case <-ended:
			s.log.Warn("replication stream ended", "error", s.stream.err)
			s.retireAll(errStreamEnded.Error())
		case <-s.wake:
			time.Sleep(pollPause)
		case <-ticker.C:
		}
		// The error has been logged, and the next poll tries again.
		_ = s.poll(ctx)
	}
}

func (s *supervisor) stop() {
	if s.load != nil {
		s.load.cancel()
		<-s.load.done
		s.load.discard()
	}
	s.retireAll("the proxy is stopping")
	if s.conn != nil {
		hangUp(s.conn)
	}
	s.flusher.close()
}

func (s *supervisor) poll(ctx context.Context) error {
	server, definitions, err := s.readCatalog(ctx)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err != nil {
		if s.conn != nil {
			hangUp(s.conn)
			s.conn = nil
		}
		if !isRefusal(err) || s.database.Load() != nil || s.reported != "" {
			s.report("cannot read the catalog: " + err.Error())
		}
		return err
	}
	s.database.Store(&server.database)
	s.installed.Store(server.installed)
	if !server.installed || server.problem != "" {
		definitions = nil
	}
	s.reconcile(definitions)
	s.report(server.problem)
	s.forget(server.snapshot)
	s.startLoad(ctx)
	return nil
}

func (s *supervisor) readCatalog(ctx context.Context) (found server, definitions []definition, err error) {
	ctx, cancel := context.WithTimeout(ctx, pollTimeout)
	defer cancel()
	if s.conn == nil {
		if s.conn, err = pgx.ConnectConfig(ctx, s.config); err != nil {
			return found, nil, err
		}
	}
	if found, err = readServer(ctx, s.conn); err == nil && found.installed {
		definitions, err = readDefinitions(ctx, s.conn, 0)
	}
	return found, definitions, err
}

// report sets what keeps every index from being built, and logs a change.
func (s *supervisor) report(trouble string) {
	if trouble != "" && trouble != s.reported {
		s.log.Warn("no index can be built; Postgres answers", "cause", trouble)
	}
	s.reported = trouble
	s.locked(func() { s.trouble = trouble })
}

func (s *supervisor) locked(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

// reconcile makes the entries those of the catalog, and lets go of columns that no longer fit.
func (s *supervisor) reconcile(definitions []definition) {
	for id, e := range s.entries {
		if !slices.ContainsFunc(definitions, func(d definition) bool { return d.id == id }) {
			s.retire(e, "it is gone from the catalog, or cannot be kept")
			s.locked(func() { delete(s.entries, id) })
		}
	}
	for _, d := range definitions {
		e := s.entries[d.id]
		if e == nil {
			e = &entry{}
		}
		if d.problem != "" && d.problem != e.problem {
			s.log.Warn("index cannot be built", "index", d.name(), "cause", d.problem)
		}
		switch {
		case e.column == nil:
		case !e.column.intact():
			s.retire(e, *e.column.broken.Load())
		case d.problem != "" || !e.column.same(&d):
			s.retire(e, "the table's definition has changed")
		}
		s.locked(func() { e.definition, s.entries[d.id] = d, e })
	}

	if s.load != nil && !slices.ContainsFunc(s.load.parts, func(p *loadPart) bool { return s.entries[p.id] != nil }) {
		s.load.cancel()
	}
	if s.stream != nil && s.stream.idle() {
		s.retireAll(errStreamEnded.Error())
	}
}

func (s *supervisor) retire(e *entry, why string) {
	if column := e.column; column != nil {
		s.log.Info("index released", "index", e.name(), "cause", why)
		s.locked(func() { e.column = nil })
		s.stream.remove(column)
		column.close(why)
	}
}

func (s *supervisor) retireAll(why string) {
	if s.stream == nil {
		return
	}
	s.stream.stop()
	for _, e := range s.entries {
		s.retire(e, why)
	}
	s.stream = nil
}

// forget trims the columns' recent logs, given a snapshot of the present.
func (s *supervisor) forget(now Snapshot) {
	s.snapshots = append(s.snapshots, datedSnapshot{now, time.Now()})
	for len(s.snapshots) > 1 && time.Since(s.snapshots[1].taken) > snapshotAge {
		s.snapshots = s.snapshots[1:]
	}
	for _, e := range s.entries {
		if e.column != nil {
			e.column.recent.trim(s.snapshots[0].Snapshot, now)
		}
	}
}

func (s *supervisor) startLoad(ctx context.Context) {
	if s.load != nil {
		return
	}
	var parts []*loadPart
	for _, e := range s.entries {
		if e.column == nil && e.problem == "" && !time.Now().Before(e.retryAt) {
			part := &loadPart{id: e.id, rows: new(atomic.Int64)}
			parts = append(parts, part)
			s.locked(func() { e.loaded = part.rows })
		}
	}
	if len(parts) > 0 {
		s.load = startLoad(ctx, s.Replica, parts)
	}
}

// finishLoad puts the loaded columns to work, and moves the others to their stream.
func (s *supervisor) finishLoad(ctx context.Context) {
	l := s.load
	s.load = nil
	l.cancel()
	if l.stream != nil && s.stream != nil {
		if err := l.stream.takeOver(ctx, s.stream); err != nil {
			s.log.Warn("replication stream could not be taken over", "error", err)
			s.retireAll(errStreamEnded.Error())
		}
	}
	if l.stream != nil {
		s.stream = l.stream
	}
	for _, part := range l.parts {
		e := s.entries[part.id]
		if e == nil {
			e = &entry{column: part.column}
			s.retire(e, "it was dropped while it loaded")
			continue
		}
		s.locked(func() { e.record(part) })
		if e.failure != "" {
			s.log.Warn("index failed to load", "index", e.name(), "cause", e.failure, "retry_in", time.Until(e.retryAt).Round(time.Second))
		} else if e.column != nil {
			s.log.Info("index ready", "index", e.name(), "rows", part.rows.Load(), "took", time.Since(l.started).Round(time.Millisecond))
		}
	}
}

func (e *entry) record(part *loadPart) {
	e.column, e.loaded, e.failure = part.column, nil, ""
	if part.err == nil {
		e.failures = 0
		return
	}
	if !errors.Is(part.err, errChanged) && !errors.Is(part.err, context.Canceled) {
		e.failure = part.err.Error()
	}
	e.retryAt = time.Now().Add(min(pollInterval/2<<min(e.failures, 10), maxBackoff))
	e.failures++
}
