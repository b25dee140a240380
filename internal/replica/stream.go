package replica

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

// nudgeInterval is how often a waiting reader asks a busy walsender where it is.
const nudgeInterval = 2 * time.Millisecond

var (
	errStreamEnded = errors.New("the replication stream has ended")
	errShutDown    = errors.New("the server is shutting down")
	errSilent      = errors.New("the server has gone silent")
	// errSilentAgain is errSilent on a stream that has yet to catch up, where the walsender may just be busy.
	errSilentAgain = fmt.Errorf("%w before the stream caught up", errSilent)
)

// A stream applies one slot's changes to its columns.
type stream struct {
	slot    string
	start   mvcc.LSN
	lineage lineage
	timeout time.Duration

	conn   net.Conn
	in     *pgproto3.Frontend
	fence  fence
	cancel context.CancelFunc // ends a query that the applier waits for
	done   chan struct{}
	err    error // set before done is closed

	// writing guards the applier, and is held while it has anything unpublished.
	writing sync.Mutex
	applier *applier

	applied atomic.Uint64 // every commit before this LSN is in the columns' views
	deaf    atomic.Int32  // for how many heartbeats it has been waiting for a message, plus 1; or 0
	told    atomic.Uint64 // the walsender's position, as it last told it between transactions
	wanted  atomic.Int32  // counts the readers that wait
	nudged  atomic.Bool   // a request for the position is unanswered
	retired atomic.Bool   // the columns have moved on

	mu       sync.Mutex
	advanced chan struct{} // if not nil, closed when applied next grows
}

func startStream(ctx context.Context, slot *slot, columns []*Column, r *Replica) (*stream, error) {
	hijacked, err := slot.stream(ctx)
	if err != nil {
		return nil, err
	}
	s := &stream{
		slot: slot.name, start: slot.start, lineage: slot.lineage, timeout: slot.timeout,
		conn: hijacked.Conn, in: hijacked.Frontend, done: make(chan struct{}),
		fence: fence{flusher: &r.flusher},
	}
	var stopping context.Context
	stopping, s.cancel = context.WithCancel(context.WithoutCancel(ctx))
	s.applier = newApplier(r.options.DataDir, s.fence.note, func(subxids []uint32) ([]uint32, error) { return s.rolledBack(stopping, subxids) })
	s.applied.Store(uint64(slot.start))
	s.adopt(columns, slot.start)
	go func() {
		s.err = contain(s.follow)
		_ = s.conn.Close()
		for xid := range s.applier.spools {
			s.applier.dropSpool(xid)
		}
		close(s.done)
	}()
	go s.heartbeat()
	return s, nil
}

func (s *stream) position() mvcc.LSN { return mvcc.LSN(s.applied.Load()) }

func (s *stream) stop() {
	s.applier.stopped.Store(true)
	s.cancel()
	_ = s.conn.Close()
	<-s.done
}

func (s *stream) follow() error {
	for {
		data, err := s.receive()
		if err != nil {
			return err
		}
		if err := s.applyGroup(data); err != nil {
			return err
		}
	}
}

func (s *stream) receive() ([]byte, error) {
	for {
		s.deaf.Store(1)
		message, err := s.in.Receive()
		if silent := s.deaf.Swap(0) > heartbeats+1; err != nil && silent {
			return nil, errSilent
		} else if err != nil {
			return nil, err
		}
		switch m := message.(type) {
		case *pgproto3.CopyData:
			if len(m.Data) == 0 {
				return nil, errMalformed
			}
			return m.Data, nil
		case *pgproto3.ErrorResponse:
			return nil, pgconn.ErrorResponseToPgError(m)
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			return nil, errShutDown
		}
	}
}

func (s *stream) advance(to mvcc.LSN) {
	if to <= s.position() || s.retired.Load() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.applied.Store(uint64(to))
	if s.advanced != nil {
		close(s.advanced)
		s.advanced = nil
	}
}

// awaitReader returns once the stream has applied every commit that a reader can see.
func (s *stream) awaitReader(ctx context.Context, reader mvcc.Position) error {
	if s.position() >= reader.Inserted {
		return nil
	}
	lsn, err := s.fence.target(ctx, reader, s.await)
	if err != nil {
		return err
	}
	return s.await(ctx, lsn)
}

// await returns once the stream has applied every commit before lsn.
func (s *stream) await(ctx context.Context, lsn mvcc.LSN) error {
	if s.position() >= lsn {
		return nil
	}
	s.wanted.Add(1)
	defer s.wanted.Add(-1)
	nudge := time.NewTicker(nudgeInterval)
	defer nudge.Stop()
	for {
		s.mu.Lock()
		if s.advanced == nil {
			s.advanced = make(chan struct{})
		}
		advanced := s.advanced
		s.mu.Unlock()
		if s.position() >= lsn {
			return nil
		}
		select {
		case <-advanced:
		case <-nudge.C:
			s.nudge()
		case <-s.done:
			return fmt.Errorf("%w: %w", errStreamEnded, s.err)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// adopt adds columns that hold every commit before from. The caller holds writing.
func (s *stream) adopt(columns []*Column, from mvcc.LSN) {
	for _, column := range columns {
		s.applier.followers = append(s.applier.followers, &follower{Column: column, from: from})
		column.stream.Store(s)
	}
}

// takeOver moves the columns of old to s, between two transactions of each, and stops old.
func (s *stream) takeOver(ctx context.Context, old *stream) error {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	s.writing.Lock()
	defer s.writing.Unlock()
	// What s has passed, it will not see again.
	if err := old.await(ctx, s.position()); err != nil {
		return err
	}
	old.writing.Lock()
	var columns []*Column
	for _, f := range old.applier.followers {
		columns = append(columns, f.Column)
	}
	s.adopt(columns, old.position())
	old.applier.followers = nil
	// Readers still waiting on old must not be told of commits that it no longer applies.
	old.retired.Store(true)
	old.writing.Unlock()
	old.stop()
	return nil
}

func (s *stream) remove(column *Column) {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.applier.followers = slices.DeleteFunc(s.applier.followers, func(f *follower) bool { return f.Column == column })
}

// idle reports whether the stream has no column. Only the supervisor changes that, and only it asks.
func (s *stream) idle() bool { return len(s.applier.followers) == 0 }
