package stream

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/task"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

// The stream does not report every subtransaction that was rolled back. Postgres sends a Stream Abort
// only for one that it has marked as streamed, and it marks only those that still have changes in
// memory at the end of a block (ReorderBufferMaybeMarkTXNStreamed). A subtransaction whose changes were
// all read back from a spill file may get none. So before a spooled transaction is applied, Postgres
// is asked for the status of its subtransactions.

// statusBatch is the most subtransactions that one query asks about.
const statusBatch = 50_000

var errSubtransactions = errors.New("cannot learn which subtransactions of a large transaction were rolled back")

// A rollbackCheck takes subtransactions of a committed transaction, and returns those that were rolled back.
type rollbackCheck func(subxids []uint32) (rolledBack []uint32, err error)

// abortUnannounced aborts the subtransactions of a committed transaction that were rolled back without a Stream Abort.
func (a *applier) abortUnannounced(t *inProgress) error {
	rolledBack, err := a.rolledBack(slices.DeleteFunc(t.spool.Standing(), func(xid uint32) bool { return xid == t.xid }))
	for _, xid := range rolledBack {
		t.abortSubtransaction(xid)
	}
	return err
}

// findRolledBack is the stream's rollbackCheck. An error ends the stream, so it retries for as long as the stream's timeout.
func (s *Stream) findRolledBack(ctx context.Context, subxids []uint32) (rolledBack []uint32, err error) {
	deadline := time.Now().Add(s.timeout)
	for batch := range slices.Chunk(subxids, statusBatch) {
		for failures := 1; ; failures++ {
			aborted, err := s.queryRolledBack(ctx, batch)
			if err == nil {
				rolledBack = append(rolledBack, aborted...)
				break
			}
			// A server that is shutting down waits for the stream to end, so a retry would only delay it.
			shuttingDown := upstream.SQLState(err) == upstream.CannotConnectNow || errors.Is(err, upstream.ErrShutDown)
			if !upstream.IsTransient(err) || shuttingDown || time.Now().After(deadline) ||
				task.Sleep(ctx, task.Backoff(failures, 20*time.Millisecond, time.Second)) != nil {
				return nil, fmt.Errorf("%w: %w", errSubtransactions, err)
			}
		}
	}
	return rolledBack, nil
}

// queryRolledBack asks pg_xact_status. The slot's catalog_xmin keeps Postgres from forgetting the answers.
func (s *Stream) queryRolledBack(ctx context.Context, subxids []uint32) (rolledBack []uint32, err error) {
	var now mvcc.Snapshot
	if err := s.flusher.query(ctx, "SELECT pg_current_snapshot()::text", nil, &now); err != nil {
		return nil, err
	}
	full := make([]int64, len(subxids))
	for i, xid := range subxids {
		full[i] = int64(now.FullXID(xid))
	}
	// After a failover the session may be with another server, where the same xids mean something else.
	var sameServer bool
	var statuses []string
	err = s.flusher.query(ctx, `SELECT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = $1 AND active),
		ARRAY(SELECT coalesce(pg_xact_status(xid::text::xid8), 'forgotten') FROM unnest($2::int8[]) WITH ORDINALITY AS x (xid, n) ORDER BY n)`,
		[]any{s.Slot, full}, &sameServer, &statuses)
	if err != nil {
		return nil, err
	}
	if !sameServer {
		return nil, upstream.ErrShutDown
	}
	for i, status := range statuses {
		switch status {
		case "aborted":
			rolledBack = append(rolledBack, subxids[i])
		case "committed", "in progress":
			// A rollback is recorded before its session continues, so it shows by the time that the commit is streamed.
			// A subtransaction still in progress is part of that commit, which may be waiting for a synchronous standby.
		default:
			return nil, fmt.Errorf("the status of transaction %d is %s", full[i], status)
		}
	}
	return rolledBack, nil
}
