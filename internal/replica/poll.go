package replica

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/checkpointer"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

const (
	// shutdownCheckInterval is how often a new session is tried. Only a new session learns
	// of a smart shutdown, which would otherwise wait for the replica's sessions forever.
	shutdownCheckInterval = 10 * time.Second
	// maxPollAge is for how long the result of a poll counts as current, if the next poll is slow to end.
	maxPollAge = 15 * time.Second
)

// A pollResult is what the polls have learned about the server.
type pollResult struct {
	server      catalog.Server // as of the last successful poll
	at          time.Time      // of that poll
	failure     error          // of the latest poll, if that has failed
	unreachable bool           // the latest poll could not connect, because of an outage
}

// outdated returns why the result may no longer be true, or "".
func (p *pollResult) outdated() string {
	switch {
	case p.failure != nil:
		return p.failure.Error()
	case time.Since(p.at) > maxPollAge:
		return "it was last read at " + p.at.UTC().Format(time.RFC3339)
	}
	return ""
}

// poll reads the catalog, and does everything that follows from it.
func (s *supervisor) poll(ctx context.Context) error {
	s.pollStarted = time.Now()
	polled := s.nextPoll
	s.locked(func() { s.nextPoll = make(chan struct{}) })
	defer func() {
		close(polled)
		s.notify()
		s.pollEnded = time.Now()
	}()
	// If synchronous_standby_names came to match the proxy, a confirmation would count as a standby's.
	// So the position to confirm is taken before that setting is checked, and a failed poll confirms nothing.
	var confirmable mvcc.LSN
	if s.stream != nil {
		confirmable = s.stream.Applied()
	}
	server, indexes, err := s.readCatalog(ctx)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err != nil {
		s.pollFailed(err)
		return err
	}
	s.pollFailures = 0
	s.locked(func() {
		s.lastPoll = pollResult{server: server, at: time.Now()}
		s.directory.update(indexes, server.Snapshot)
	})
	s.database.Store(&server.Database)
	s.missing.Store(!server.Installed)

	s.shards.Poll(ctx, s.conn, &server)
	s.locked(func() { s.shardProblem = s.shards.Problem() })
	if !server.Installed {
		server.Problem = cmp.Or(s.shardProblem, server.Problem)
	}
	switch {
	case server.Problem == "":
		s.setGlobal(Status{})
	case !server.Installed && s.shards.JustStarted(): // the batch is about to create the schema's tables
	default:
		s.setGlobal(Status{State: Failed, Detail: server.Problem})
		indexes.Definitions = nil
	}

	s.reconcile(indexes.Definitions)
	s.trackInitial()
	s.snapshots.Add(server.Snapshot, server.OldestXmin, time.Now())
	for _, e := range s.entries {
		if e.column != nil {
			s.snapshots.Trim(e.column)
		}
	}
	if s.checkpointer != nil {
		s.cleanDataDir(ctx)
	}
	if s.stream != nil {
		if s.checkpointer != nil {
			s.checkpointer.SaveIfDue(s.stream)
			confirmable = s.checkpointer.Confirmable(s.stream, confirmable)
		}
		s.stream.Confirm(confirmable)
	}
	s.startLoad(ctx)
	return nil
}

func (s *supervisor) readCatalog(ctx context.Context) (server catalog.Server, indexes catalog.Indexes, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.options.StreamTimeout)
	defer cancel()
	if err := s.connect(ctx); err != nil {
		return server, indexes, err
	}
	if server, err = catalog.ReadServer(ctx, s.conn); err == nil && server.Installed {
		indexes, err = catalog.ReadIndexes(ctx, s.conn)
	}
	if err == nil && s.checkpointer != nil {
		err = s.checkpointer.LockIdentity(ctx, s.conn)
	}
	return server, indexes, err
}

// connect makes sure that there is a session, and now and then that the server is not shutting down.
func (s *supervisor) connect(ctx context.Context) (err error) {
	if s.conn == nil {
		// If the proxy loses touch with the session, the timeout ends it, which unlocks the data directory's identity.
		s.conn, err = pgx.ConnectConfig(ctx, upstream.WithTimeout(s.config, "idle_session_timeout", s.options.StreamTimeout+pollInterval))
		s.connected = time.Now()
	} else if time.Since(s.connected) > shutdownCheckInterval {
		err = upstream.CheckAccepting(ctx, s.config)
		s.connected = time.Now()
	}
	return err
}

func (s *supervisor) disconnect() {
	if s.conn != nil {
		upstream.Close(s.conn)
		s.conn = nil
	}
}

func (s *supervisor) pollFailed(err error) {
	s.locked(func() { s.lastPoll.failure, s.lastPoll.unreachable = err, s.conn == nil && upstream.IsOutage(err) })
	s.disconnect()
	s.pollFailures++
	switch {
	case upstream.IsRefusal(err) && s.database.Load() == nil && s.pollFailures == 1: // Start returns the error
	case upstream.IsOutage(err):
		s.setGlobal(Status{State: Building, Detail: "waiting for Postgres: " + err.Error()})
	case errors.Is(err, checkpointer.ErrSharedFolder):
		s.setGlobal(Status{State: Failed, Detail: err.Error()})
	default:
		s.setGlobal(Status{State: Failed, Detail: "cannot read the catalog: " + err.Error()})
	}
	// While polls fail, the slot is not confirmed and the logs of recent commits are not trimmed. The indexes
	// still answer through a short failure, or for as long as the slot retains no more WAL than Postgres keeps anyway.
	if last := &s.lastPoll; s.stream != nil && time.Since(last.at) > s.options.StreamTimeout &&
		int64(s.stream.Applied()-last.server.Flushed) > last.server.MaxWALSize {
		s.releaseAll(errors.New("the catalog could not be read while more than max_wal_size of WAL was written"))
	}
	// Before it shuts down, Postgres would wait for a stream that is behind.
	shuttingDown := upstream.SQLState(err) == upstream.CannotConnectNow
	if shuttingDown {
		s.releaseAll(errors.New("the server was shut down"))
		s.flusher.Close()
	}
	if s.load != nil && (shuttingDown || errors.Is(err, context.DeadlineExceeded)) {
		s.load.Cancel()
	}
}

// setGlobal records what keeps every index from being built, and logs it if it is new.
func (s *supervisor) setGlobal(status Status) {
	if status.State != "" && status != s.global {
		s.log.Warn("no index can be built; Postgres answers", "cause", status.Detail)
	}
	s.locked(func() { s.global = status })
}
