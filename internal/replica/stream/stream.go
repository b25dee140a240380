// Package stream applies the changes from one replication slot to columns, and lets a reader wait
// until the commits that it can see have been applied. It does not decide which columns there are,
// or how far the slot may be confirmed.
//
// Invariants:
//
//   - The applied position advances only after every column has published the commits before it, or has failed.
//   - Whoever holds the stream's write lock is the one writer of its columns. Whenever that lock is
//     free, the columns are between two transactions and have nothing unpublished, or have failed.
//   - Postgres is told of a flushed position only by Confirm.
package stream

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/pgoutput"
	"github.com/pgsindi/pgsindi/internal/replica/slot"
	"github.com/pgsindi/pgsindi/internal/replica/task"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

// A Stream applies one slot's changes to its columns, until it fails or is stopped.
type Stream struct {
	Slot     string
	Timeline slot.Timeline
	Done     chan struct{} // closed when the stream has ended
	Err      error         // why it ended; set before Done is closed

	start   mvcc.LSN
	timeout time.Duration
	conn    net.Conn
	in      *pgproto3.Frontend
	flusher *Flusher
	commits commitLocator
	cancel  context.CancelFunc // ends a query that the applier is waiting for

	writing sync.Mutex // the write lock, which protects the applier
	applier *applier

	applied   atomic.Uint64 // every commit before this LSN shows in the columns' views
	senderLSN atomic.Uint64 // the position in the last keepalive that came between transactions
	waiters   atomic.Int32  // how many callers are in Await
	replaced  atomic.Bool   // another stream has taken over the columns

	// silence is 0 while a message is being handled. Otherwise it is 1 plus the number of heartbeats sent during the wait for the next.
	silence            atomic.Int32
	keepaliveRequested atomic.Bool // and not yet received

	mu       sync.Mutex
	advanced chan struct{} // if not nil, it is closed when applied next grows
}

// Start starts replication, and applies it to columns that have every commit before conn.Start.
// Large transactions in progress are spooled in spoolDir. The stream outlives ctx.
func Start(ctx context.Context, conn *slot.Conn, columns []*column.Column, flusher *Flusher, spoolDir string, log *slog.Logger) (*Stream, error) {
	hijacked, err := conn.StartReplication(ctx)
	if err != nil {
		return nil, err
	}
	s := &Stream{
		Slot: conn.Name, Timeline: conn.Timeline, Done: make(chan struct{}), start: conn.Start, timeout: conn.Timeout,
		conn: hijacked.Conn, in: hijacked.Frontend, flusher: flusher, commits: commitLocator{flusher: flusher},
	}
	ctx, s.cancel = context.WithCancel(context.WithoutCancel(ctx))
	s.applier = newApplier(spoolDir, log, s.commits.record, func(subxids []uint32) ([]uint32, error) { return s.findRolledBack(ctx, subxids) })
	s.applied.Store(uint64(conn.Start))
	for _, c := range columns {
		s.applier.writers = append(s.applier.writers, c.Follow(s, conn.Start))
	}
	go func() {
		s.Err = task.CatchPanic(s.run)
		_ = s.conn.Close()
		s.writing.Lock()
		for xid := range s.applier.inProgress {
			s.applier.forget(xid)
		}
		s.writing.Unlock()
		close(s.Done)
	}()
	go s.sendHeartbeats()
	return s, nil
}

// Stop ends the stream, and waits until it no longer writes to its columns.
func (s *Stream) Stop() {
	s.applier.stopped.Store(true)
	s.cancel()
	_ = s.conn.Close()
	<-s.Done
}

func (s *Stream) run() error {
	for {
		data, err := s.stageAndReceive(s.lockAndStageTurn)
		if err != nil {
			return err
		}
		if err := s.applyGroup(data); err != nil {
			return err
		}
	}
}

// receive returns the content of the next CopyData message.
func (s *Stream) receive() ([]byte, error) {
	for {
		s.silence.Store(1)
		message, err := s.in.Receive()
		if silent := s.silence.Swap(0) > heartbeats+1; err != nil && silent {
			return nil, upstream.ErrSilent
		} else if err != nil {
			return nil, err
		}
		switch m := message.(type) {
		case *pgproto3.CopyData:
			if len(m.Data) == 0 {
				return nil, tuple.ErrMalformed
			}
			return m.Data, nil
		case *pgproto3.ErrorResponse:
			return nil, pgconn.ErrorResponseToPgError(m)
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			return nil, upstream.ErrShutDown
		}
	}
}

// AdaptOptions returns the options for the next stream, changed to avoid the error that ended a stream or a load, if any option can.
func AdaptOptions(o slot.Options, err error) slot.Options {
	const maxTimeout = 10 * time.Minute
	switch {
	case upstream.SQLState(err) == upstream.UndefinedFunction: // the elements of some array have no binary format
		o.TextOnly = true
	case errors.Is(err, pgoutput.ErrSpool), errors.Is(err, errSubtransactions) && !upstream.IsTransient(err):
		o.CommittedOnly = true
	case errors.Is(err, errSilentAtStart):
		o.Timeout = max(o.Timeout, min(2*o.Timeout, maxTimeout))
	}
	return o
}
