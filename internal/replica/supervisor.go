package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/schema"
)

const (
	pollInterval = time.Second
	// lastPollRetry is the longest pause while Postgres is down. A client's search cuts it short.
	lastPollRetry = 8 * time.Second
	// knockInterval is how often a new session is tried. Only that is told of a smart shutdown, which waits for ours to end.
	knockInterval = 10 * time.Second
	dropTimeout   = 5 * time.Second
	// Clients can wake the supervisor. It still rests between two polls for as long as the first one took,
	// and for at least pollPause, or troublePause while no index can be built.
	pollPause, troublePause = 20 * time.Millisecond, 250 * time.Millisecond
)

var (
	errRedefined = errors.New("the table's definition has changed")
	errDropped   = errors.New("it is gone from the catalog, or cannot be kept")
	errRebuilt   = errors.New("it has been rebuilt")
	errStopping  = errors.New("the proxy is stopping")
)

// The supervisor compares the catalog with the indexes, and starts and ends
// their loads, streams and checkpoints.
type supervisor struct {
	*Replica
	conn     *pgx.Conn
	stream   *stream // which every loaded column follows; nil if there is none
	load     *load   // nil unless one runs
	keeper   *keeper // nil without a data directory
	manner   manner  // of the next stream
	shards   shards
	horizon  horizon
	failures int // of the last polls
	knocked  time.Time
	// When the last poll began, and when it ended.
	polling, polled time.Time
}

func (s *supervisor) run(ctx context.Context) {
	defer s.stop()
	for {
		var loaded, ended, saved <-chan struct{}
		if s.load != nil {
			loaded = s.load.done
		}
		if s.stream != nil {
			ended = s.stream.done
		}
		if s.keeper != nil && s.keeper.saving != nil {
			saved = s.keeper.saving.done
		}
		select {
		case <-ctx.Done():
			return
		case <-loaded:
			s.finishLoad(ctx)
		case <-ended:
			s.log.Warn("replication stream ended", "error", s.stream.err)
			s.manner.learn(s.stream.err)
			s.retireAll(fmt.Errorf("%w: %w", errStreamEnded, s.stream.err))
		case <-saved:
			s.keeper.finishSaving()
		case outcomes := <-s.shards.outcome:
			s.shards.finish(outcomes, s.log)
		case <-s.wake:
			pause := max(pollPause, s.polled.Sub(s.polling))
			if s.trouble.State != "" {
				pause = max(pause, troublePause)
			}
			_ = sleep(ctx, time.Until(s.polled.Add(pause)))
		case <-time.After(backoff(max(1, s.failures), pollInterval, lastPollRetry)):
		}
		// The error has been logged, and the next poll tries again.
		_ = s.poll(ctx)
	}
}

func (s *supervisor) stop() {
	s.shards.stop()
	if s.load != nil {
		s.load.cancel()
		<-s.load.done
		s.load.discard()
	}
	if s.keeper != nil {
		s.keeper.close(s.stream)
	}
	s.retireAll(errStopping)
	if s.keeper != nil {
		s.dropSpareSlots()
	}
	s.disconnect()
	s.flusher.close()
}

// dropSpareSlots drops, at a stop, the folder's slots that no checkpoint resumes from.
func (s *supervisor) dropSpareSlots() {
	if s.keeper.claimed == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), dropTimeout)
	defer cancel()
	// A walsender, or the session that held the folder's lock, takes a moment to end.
	for {
		if s.conn != nil && s.conn.IsClosed() {
			s.conn = nil
		}
		err := s.connect(ctx)
		if err == nil {
			err = s.keeper.claim(ctx, s.conn)
		}
		if err == nil {
			err = s.keeper.dropSlots(ctx, s.conn)
		}
		if err == nil {
			return
		}
		if s.conn == nil || sleep(ctx, pollPause) != nil {
			s.log.Warn("a replication slot may be left that retains WAL until the next start", "prefix", s.keeper.slotPrefix(), "error", err)
			return
		}
	}
}

// connect makes sure of a session, with a server that is not shutting down.
func (s *supervisor) connect(ctx context.Context) (err error) {
	if s.conn == nil {
		// A session that we have lost ends by itself, and frees the data directory's lock.
		config := withSetting(s.config, "idle_session_timeout", milliseconds(s.options.StreamTimeout+pollInterval))
		s.conn, err = pgx.ConnectConfig(ctx, config)
		s.knocked = time.Now()
	} else if time.Since(s.knocked) > knockInterval {
		err = knock(ctx, s.config)
		s.knocked = time.Now()
	}
	return err
}

func (s *supervisor) disconnect() {
	if s.conn != nil {
		hangUp(s.conn)
		s.conn = nil
	}
}

func (s *supervisor) poll(ctx context.Context) error {
	s.polling = time.Now()
	ended := s.beginPoll()
	defer func() {
		ended()
		s.polled = time.Now()
	}()
	// A confirmation counts as a standby's, if synchronous_standby_names says so.
	// So what is confirmed is a position from before that setting was checked.
	var reached mvcc.LSN
	if s.stream != nil {
		reached = s.stream.position()
	}
	server, catalog, err := s.readCatalog(ctx)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err != nil {
		s.pollFailed(err)
		return err
	}
	s.failures = 0
	s.locked(func() {
		s.reading, s.unreachable = reading{WAL: WAL{server.flushed, server.retained}, at: time.Now(), maxWALSize: server.maxWALSize}, false
	})
	s.list(catalog, server.snapshot)
	definitions := catalog.definitions
	s.database.Store(&server.database)
	s.missing.Store(!server.installed)
	if server.sharded {
		s.shards.follow(ctx, s.conn, s.config, server.installed, s.log)
	} else {
		clear(s.shards.setbacks)
	}
	s.locked(func() { s.unlisted = s.shards.problem() })
	if !server.installed {
		server.problem = cmp.Or(s.unlisted, server.problem)
	}
	switch {
	case server.problem == "":
		s.report(Status{})
	case !server.installed && s.shards.starting():
	default:
		s.report(Status{State: Failed, Detail: server.problem})
		definitions = nil
	}
	s.reconcile(definitions)
	s.trackInitial()
	s.horizon.advance(server.snapshot, server.oldestXmin, time.Now())
	for _, e := range s.entries {
		if e.column != nil {
			e.column.recent.trim(s.horizon.snapshots)
		}
	}

	if s.keeper != nil {
		s.keeper.tend(ctx, s.conn, s.stream, s.load)
		reached = s.keeper.confirmable(s.stream, reached)
	}
	if s.stream != nil {
		s.stream.confirm(reached)
	}
	s.startLoad(ctx)
	return nil
}

func (s *supervisor) readCatalog(ctx context.Context) (found server, indexes catalog, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.options.StreamTimeout)
	defer cancel()
	if err := s.connect(ctx); err != nil {
		return found, indexes, err
	}
	if found, err = readServer(ctx, s.conn); err == nil && found.installed {
		indexes, err = readIndexes(ctx, s.conn, 0)
	}
	if err == nil && s.keeper != nil {
		err = s.keeper.claim(ctx, s.conn)
	}
	return found, indexes, err
}

func (s *supervisor) pollFailed(err error) {
	s.locked(func() { s.reading.failure, s.unreachable = err, s.conn == nil && isOutage(err) })
	s.disconnect()
	s.failures++
	switch {
	case isRefusal(err) && s.database.Load() == nil && s.failures == 1: // Start reports it
	case isOutage(err):
		s.report(Status{State: Building, Detail: "waiting for Postgres: " + err.Error()})
	case errors.Is(err, errSharedFolder):
		s.report(Status{State: Failed, Detail: err.Error()})
	default:
		s.report(Status{State: Failed, Detail: "cannot read the catalog: " + err.Error()})
	}
	if s.retainsTooMuch() {
		s.retireAll(errors.New("the catalog could not be read while more than max_wal_size of WAL was written"))
	}
	// Postgres would wait for a stream that is behind before it shuts down.
	if sqlState(err) == cannotConnectNow {
		s.retireAll(errors.New("the server was shut down"))
		s.flusher.close()
	}
	if s.load != nil && (sqlState(err) == cannotConnectNow || errors.Is(err, context.DeadlineExceeded)) {
		s.load.cancel()
	}
}

// report sets what keeps every index from being built, and logs a change.
func (s *supervisor) report(trouble Status) {
	if trouble.State != "" && trouble != s.trouble {
		s.log.Warn("no index can be built; Postgres answers", "cause", trouble.Detail)
	}
	s.locked(func() { s.trouble = trouble })
}

// reconcile makes the entries those of the catalog, and lets go of columns that no longer fit.
func (s *supervisor) reconcile(definitions []definition) {
	for id, e := range s.entries {
		if !slices.ContainsFunc(definitions, func(d definition) bool { return d.id == id }) {
			s.retire(e, errDropped)
			s.locked(func() { delete(s.entries, id) })
			if s.Dropped != nil {
				s.Dropped(id)
			}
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
		case d.problem != "" || !e.column.same(&d):
			s.retire(e, errRedefined)
		case !e.column.intact():
			s.retire(e, *e.column.broken.Load())
		}
		s.locked(func() {
			e.redefine(d)
			s.entries[d.id] = e
		})
	}

	if s.load != nil && !slices.ContainsFunc(s.load.parts, func(p *loadPart) bool { return s.entries[p.id] != nil }) {
		s.load.cancel()
	}
	if s.stream != nil && s.stream.idle() {
		s.retireAll(errStreamEnded)
	}
}

func (s *supervisor) retire(e *entry, why error) {
	column := e.column
	if column == nil {
		return
	}
	s.log.Info("index released", "index", e.name(), "cause", why)
	column.fail(why)
	s.stream.remove(column)
	column.close(why)
	s.locked(func() {
		if e.column, e.lost = nil, why; errors.Is(why, errTooLarge) {
			e.fail(why, s.budget.room())
		}
	})
}

func (s *supervisor) retireAll(why error) {
	if s.stream == nil {
		return
	}
	s.stream.stop()
	if s.keeper != nil {
		s.keeper.abortSaving()
	}
	for _, e := range s.entries {
		s.retire(e, why)
	}
	s.stream = nil
}

// startLoad loads the indexes that are due; first those that a checkpoint has, if there is no stream.
func (s *supervisor) startLoad(ctx context.Context) {
	if s.load != nil || s.shards.starting() {
		return
	}
	l := &load{Replica: s.Replica, manner: s.manner, slot: schema.SlotPrefix + slotSuffix()}
	if s.keeper != nil {
		l.slot, l.folder = s.keeper.slotPrefix()+slotSuffix(), s.keeper.folder
		if s.stream == nil && s.keeper.saved != nil {
			l.slot, l.resumes = s.keeper.saved.Slot, s.keeper.saved
		}
	}
	for _, e := range s.entries {
		l.manner.textOnly = l.manner.textOnly || !e.takesBinary()
		if e.due(s.budget.room()) && (l.resumes == nil || l.resumes.find(&e.definition) != nil) {
			part := newLoadPart(e.definition)
			l.parts = append(l.parts, part)
			s.locked(func() { e.loading = part })
		}
	}
	if len(l.parts) > 0 {
		s.load = l.start(ctx)
	}
}

// finishLoad puts the loaded columns to work, and moves the others to their stream.
func (s *supervisor) finishLoad(ctx context.Context) {
	l := s.load
	s.load = nil
	l.cancel()
	s.manner.learn(l.err)
	if l.stream != nil && s.stream != nil {
		if err := l.stream.takeOver(ctx, s.stream); err != nil {
			s.log.Warn("replication stream could not be taken over", "error", err)
			s.retireAll(errStreamEnded)
		}
	}
	if l.stream != nil {
		s.stream = l.stream
	}
	if errors.Is(l.err, errUnusable) {
		s.keeper.reject(l.err)
	}
	for _, part := range l.parts {
		s.receive(part, l)
	}
	s.announce()
}

// receive gives an entry what its load has come to.
func (s *supervisor) receive(part *loadPart, l *load) {
	e := s.entries[part.id]
	if e == nil {
		s.retire(&entry{definition: part.definition, column: part.column}, errDropped)
		return
	}
	old := &entry{definition: e.definition}
	s.locked(func() {
		if e.loading = nil; part.err == nil {
			old.column, e.column, e.lost, e.failure, e.failures = e.column, part.column, nil, nil, 0
		} else {
			e.fail(part.err, s.budget.room())
		}
	})
	s.retire(old, errRebuilt)
	if part.err != nil {
		s.log.Warn("index failed to load", "index", e.name(), "cause", part.err, "retry_in", time.Until(e.retryAt).Round(time.Second))
		return
	}
	source := "table"
	if l.resumes != nil {
		source = "checkpoint"
	}
	s.log.Info("index ready", "index", e.name(), "from", source, "rows", part.rows.Load(), "took", time.Since(l.started).Round(time.Millisecond))
}
