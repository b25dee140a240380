package stream

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

// keepaliveInterval is how often a waiting reader asks a busy walsender for its position.
const keepaliveInterval = 2 * time.Millisecond

// errSilentAtStart is ErrSilent on a stream that has yet to catch up, whose walsender may only be busy.
var errSilentAtStart = fmt.Errorf("%w before the stream caught up", upstream.ErrSilent)

// Applied returns the LSN before which every commit shows in the columns' views.
func (s *Stream) Applied() mvcc.LSN { return mvcc.LSN(s.applied.Load()) }

// advance moves the applied position forward, and wakes the callers of Await.
func (s *Stream) advance(to mvcc.LSN) {
	if to <= s.Applied() || s.replaced.Load() {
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

// AwaitVisible returns once the stream has applied every commit that the reader can see.
func (s *Stream) AwaitVisible(ctx context.Context, reader mvcc.Position) error {
	if s.Applied() >= reader.Inserted {
		return nil
	}
	lsn, err := s.commits.locate(ctx, reader, s.Await)
	if err != nil {
		return err
	}
	return s.Await(ctx, lsn)
}

// CatchUp returns once a new stream has applied everything that was committed before the call.
func (s *Stream) CatchUp(ctx context.Context) error {
	now, err := s.flusher.Flush(ctx, "")
	if err != nil {
		return err
	}
	if err = s.Await(ctx, now.LSN); errors.Is(err, upstream.ErrSilent) {
		return errSilentAtStart
	}
	return err
}

// Await returns once the stream has applied every commit before lsn.
func (s *Stream) Await(ctx context.Context, lsn mvcc.LSN) error {
	if s.Applied() >= lsn {
		return nil
	}
	s.waiters.Add(1)
	defer s.waiters.Add(-1)
	ticker := time.NewTicker(keepaliveInterval)
	defer ticker.Stop()
	for {
		s.mu.Lock()
		if s.advanced == nil {
			s.advanced = make(chan struct{})
		}
		advanced := s.advanced
		s.mu.Unlock()
		if s.Applied() >= lsn {
			return nil
		}
		select {
		case <-advanced:
		case <-ticker.C:
			s.requestKeepalive()
		case <-s.Done:
			return fmt.Errorf("%w: %w", column.ErrStreamEnded, s.Err)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
