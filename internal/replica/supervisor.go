package replica

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/replica/checkpointer"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/load"
	"github.com/pgsindi/pgsindi/internal/replica/shards"
	"github.com/pgsindi/pgsindi/internal/replica/slot"
	"github.com/pgsindi/pgsindi/internal/replica/stream"
	"github.com/pgsindi/pgsindi/internal/replica/task"
)

const (
	pollInterval = time.Second
	// maxPollRetry is the longest pause between polls while Postgres is down. A client's search cuts it short.
	maxPollRetry = 8 * time.Second
	// Clients can request a poll. The supervisor still pauses between two polls for as long as the first
	// one took, and for at least minPollPause, or blockedPollPause while no index can be built.
	minPollPause, blockedPollPause = 20 * time.Millisecond, 250 * time.Millisecond
	// dropTimeout bounds the dropping of unused slots when the proxy stops.
	dropTimeout = 5 * time.Second
)

var errStopping = errors.New("the proxy is stopping")

// The supervisor compares the catalog with the indexes in memory, and starts and ends
// their loads, streams and checkpoints. Its fields belong to its one goroutine.
type supervisor struct {
	*Replica
	budget       *column.Budget
	flusher      *stream.Flusher
	checkpointer *checkpointer.Checkpointer // nil without a data directory
	shards       shards.Lister
	snapshots    column.SnapshotHistory

	stream      *stream.Stream // nil if no column is loaded
	load        *load.Load     // nil unless one is running
	slotOptions slot.Options   // for the next stream

	conn                   *pgx.Conn // the session for polls, or nil
	connected              time.Time // when a new session was last tried
	pollFailures           int       // consecutive
	pollStarted, pollEnded time.Time
}

func newSupervisor(r *Replica) (s *supervisor, err error) {
	s = &supervisor{
		Replica: r, budget: &column.Budget{Limit: r.options.MaxMemory}, flusher: &stream.Flusher{Config: r.config},
		shards:      shards.Lister{Login: r.options.ShardLogin, Upstream: r.config, Log: r.log},
		slotOptions: slot.Options{Timeout: r.options.StreamTimeout},
	}
	if r.options.DataDir == "" {
		return s, nil
	}
	s.checkpointer, err = checkpointer.Open(checkpointer.Config{
		Dir: r.options.DataDir, Interval: r.options.CheckpointInterval, Flusher: s.flusher, Log: r.log,
		SetWarning: func(warning string) { r.locked(func() { r.checkpointWarning = warning }) },
	})
	if err != nil {
		return nil, fmt.Errorf("--data-dir: %w", err)
	}
	s.budget.Store = s.checkpointer.Folder
	return s, nil
}

// run waits for the next event, handles it and polls, until ctx ends.
func (s *supervisor) run(ctx context.Context) {
	defer s.stop()
	var rebalancing sync.WaitGroup
	defer rebalancing.Wait()
	rebalanceCtx, stopRebalancing := context.WithCancel(ctx)
	defer stopRebalancing() // otherwise a panic would wait here for as long as the proxy runs
	rebalancing.Go(func() { s.budget.Rebalance(rebalanceCtx) })
	for {
		var loadDone, streamDone, saveDone <-chan struct{}
		if s.load != nil {
			loadDone = s.load.Done
		}
		if s.stream != nil {
			streamDone = s.stream.Done
		}
		if s.checkpointer != nil {
			saveDone = s.checkpointer.SaveDone()
		}
		select {
		case <-ctx.Done():
			return
		case <-loadDone:
			s.finishLoad(ctx)
		case <-streamDone:
			s.log.Warn("replication stream ended", "error", s.stream.Err)
			s.slotOptions = stream.AdaptOptions(s.slotOptions, s.stream.Err)
			s.releaseAll(fmt.Errorf("%w: %w", column.ErrStreamEnded, s.stream.Err))
		case <-saveDone:
			s.checkpointer.FinishSave()
		case <-s.shards.BatchDone():
			s.shards.FinishBatch()
		case <-s.wake:
			pause := max(minPollPause, s.pollEnded.Sub(s.pollStarted))
			if s.global.State != "" {
				pause = max(pause, blockedPollPause)
			}
			_ = task.Sleep(ctx, time.Until(s.pollEnded.Add(pause)))
		case <-time.After(task.Backoff(max(1, s.pollFailures), pollInterval, maxPollRetry)):
		}
		// An error has been logged, and the next poll tries again.
		_ = s.poll(ctx)
	}
}

// notify wakes the callers of AwaitReady.
func (s *supervisor) notify() {
	s.locked(func() {
		close(s.changed)
		s.changed = make(chan struct{})
	})
}

func (s *supervisor) stop() {
	s.shards.Stop()
	if s.load != nil {
		s.load.Stop()
		s.load.Discard(errStopping)
	}
	if s.checkpointer != nil && s.stream != nil {
		s.checkpointer.SaveLast(s.stream)
	}
	s.releaseAll(errStopping)
	if c := s.checkpointer; c != nil {
		if c.Folder.Close(); c.Session != nil {
			s.dropSlotsAtStop()
		}
	}
	s.disconnect()
	s.flusher.Close()
}

// dropSlotsAtStop drops the data directory's slots, except the one that the checkpoint resumes from.
// It retries, because a walsender, or the last session that locked the identity, takes a moment to end.
func (s *supervisor) dropSlotsAtStop() {
	ctx, cancel := context.WithTimeout(context.Background(), dropTimeout)
	defer cancel()
	for {
		if s.conn != nil && s.conn.IsClosed() {
			s.conn = nil
		}
		err := s.connect(ctx)
		if err == nil {
			err = s.checkpointer.LockIdentity(ctx, s.conn)
		}
		if err == nil {
			err = s.checkpointer.DropSlots(ctx, s.conn)
		}
		if err == nil {
			return
		}
		if s.conn == nil || task.Sleep(ctx, minPollPause) != nil {
			s.log.Warn("a replication slot may be left that retains WAL until the next start", "prefix", s.checkpointer.SlotPrefix(), "error", err)
			return
		}
	}
}
