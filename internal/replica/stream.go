package replica

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

const (
	heartbeatInterval = 5 * time.Second
	// silenceTimeout is how long Postgres may leave heartbeats unanswered.
	silenceTimeout = time.Minute
	// nudgeInterval is how often a waiting reader asks a busy walsender where it is.
	nudgeInterval = 2 * time.Millisecond
	// maxGroupTime is how long commits may be gathered before they are published.
	maxGroupTime = 2 * time.Millisecond
)

var errStreamEnded = errors.New("the replication stream has ended")

// A stream applies one slot's changes to its columns.
type stream struct {
	conn  net.Conn
	in    *pgproto3.Frontend
	fence fence
	done  chan struct{}
	err   error // set before done is closed

	// writing guards the applier, and is held while it has anything unpublished.
	writing sync.Mutex
	applier applier

	applied atomic.Uint64 // every commit before this LSN is in the columns' views
	heard   atomic.Bool   // a message has come since the last heartbeat
	nudged  atomic.Bool   // a request for the position is unanswered
	retired atomic.Bool   // the columns have moved on

	mu       sync.Mutex
	advanced chan struct{} // if not nil, closed when applied next grows
}

func startStream(ctx context.Context, slot *slot, columns []*Column, flusher *flusher) (*stream, error) {
	hijacked, err := slot.stream(ctx)
	if err != nil {
		return nil, err
	}
	s := &stream{
		conn: hijacked.Conn, in: hijacked.Frontend, done: make(chan struct{}),
		fence: fence{flusher: flusher}, applier: newApplier(),
	}
	s.applied.Store(uint64(slot.start))
	s.adopt(columns, slot.start)
	go func() {
		s.err = contain(s.follow)
		_ = s.conn.Close()
		close(s.done)
	}()
	go s.heartbeat()
	return s, nil
}

func (s *stream) position() LSN { return LSN(s.applied.Load()) }

func (s *stream) stop() {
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

// applyGroup applies a message and the rest of its transaction. While the
// stream is behind it goes on with further ones, since publishing costs more
// than a small transaction does.
func (s *stream) applyGroup(data []byte) (err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	defer s.applier.abandon()
	reached, answerDue := s.position(), false
	for started := time.Now(); ; {
		if data[0] == pglogrepl.PrimaryKeepaliveMessageByteID {
			keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
			if err != nil {
				return err
			}
			s.nudged.Store(false)
			if answerDue = !s.applier.open; answerDue {
				reached = keepalive.ServerWALEnd
			} else if err := s.acknowledge(false); err != nil {
				return err
			}
		} else if err := s.applier.take(data[1:]); err != nil {
			return err
		}
		if !s.applier.open && (answerDue || s.in.ReadBufferLen() == 0 || time.Since(started) > maxGroupTime) {
			break
		}
		if data, err = s.receive(); err != nil {
			return err
		}
	}
	s.advance(max(reached, s.applier.publish()))
	if !answerDue {
		return nil
	}
	// The walsender tells its position as soon as it has caught up, but only if the last telling was answered.
	return s.acknowledge(false)
}

func (s *stream) receive() ([]byte, error) {
	for {
		message, err := s.in.Receive()
		if err != nil {
			return nil, err
		}
		s.heard.Store(true)
		switch m := message.(type) {
		case *pgproto3.CopyData:
			if len(m.Data) == 0 {
				return nil, errMalformed
			}
			return m.Data, nil
		case *pgproto3.ErrorResponse:
			return nil, pgconn.ErrorResponseToPgError(m)
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			return nil, errors.New("the server is shutting down")
		}
	}
}

// acknowledge lets Postgres recycle the WAL that has been applied. It is safe
// for concurrent use, being a single write.
func (s *stream) acknowledge(askPosition bool) error {
	const postgresEpoch = 946684800_000_000 // 2000-01-01, in microseconds
	status := []byte{pglogrepl.StandbyStatusUpdateByteID}
	for range 3 { // written, flushed, applied
		status = binary.BigEndian.AppendUint64(status, s.applied.Load())
	}
	status = append(binary.BigEndian.AppendUint64(status, uint64(time.Now().UnixMicro()-postgresEpoch)), 0)
	if askPosition {
		status[len(status)-1] = 1
	}
	message, err := (&pgproto3.CopyData{Data: status}).Encode(nil)
	if err == nil {
		_, err = s.conn.Write(message)
	}
	return err
}

func (s *stream) heartbeat() {
	lastHeard := time.Now()
	for tick := time.Tick(heartbeatInterval); ; {
		select {
		case <-s.done:
			return
		case <-tick:
		}
		if s.heard.Swap(false) {
			lastHeard = time.Now()
		}
		if time.Since(lastHeard) > silenceTimeout || s.acknowledge(true) != nil {
			_ = s.conn.Close()
		}
	}
}

func (s *stream) advance(to LSN) {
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

// await returns once the stream has applied every commit before lsn.
func (s *stream) await(ctx context.Context, lsn LSN) error {
	if s.position() >= lsn {
		return nil
	}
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
			if !s.nudged.Swap(true) {
				// If the connection is broken, done is about to say so.
				_ = s.acknowledge(true)
			}
		case <-s.done:
			return fmt.Errorf("%w: %w", errStreamEnded, s.err)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// adopt adds columns that hold every commit before from. The caller holds writing.
func (s *stream) adopt(columns []*Column, from LSN) {
	for _, column := range columns {
		s.applier.followers = append(s.applier.followers, &follower{Column: column, from: from})
		column.stream.Store(s)
	}
}

// takeOver moves the columns of old to s, between two transactions of each, and stops old.
func (s *stream) takeOver(ctx context.Context, old *stream) error {
	ctx, cancel := context.WithTimeout(ctx, silenceTimeout)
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
