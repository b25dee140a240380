package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

// statusBatch is the most subtransactions that one query asks about.
const statusBatch = 50_000

var errSubtransactions = errors.New("cannot learn which subtransactions of a large transaction were rolled back")

// A rollbackCheck returns those of a committed transaction's subtransactions that were rolled back.
//
// The stream alone does not tell. Postgres sends a Stream Abort only for a subtransaction that it has marked
// as streamed, and it marks only those with changes still in memory at the end of a block
// (ReorderBufferMaybeMarkTXNStreamed). One whose changes were all read back from a spill file may have none.
type rollbackCheck func(subxids []uint32) (rolledBack []uint32, err error)

// rolledBack is the stream's rollbackCheck. It tries for as long as the server may be silent,
// because an error ends the stream. It gives up when stopping ends.
func (s *stream) rolledBack(stopping context.Context, subxids []uint32) (rolledBack []uint32, err error) {
	deadline := time.Now().Add(s.timeout)
	for batch := range slices.Chunk(subxids, statusBatch) {
		for failures := 1; ; failures++ {
			aborted, err := s.readRolledBack(stopping, batch)
			if err == nil {
				rolledBack = append(rolledBack, aborted...)
				break
			}
			// A server that is shutting down waits for the stream to end.
			if !isPassing(err) || sqlState(err) == cannotConnectNow || errors.Is(err, errShutDown) || time.Now().After(deadline) ||
				sleep(stopping, backoff(failures, pollPause, pollInterval)) != nil {
				return nil, fmt.Errorf("%w: %w", errSubtransactions, err)
			}
		}
	}
	return rolledBack, nil
}

// isPassing reports whether a query that has failed may well succeed a little later.
func isPassing(err error) bool {
	const tooManyConnections = "53300"
	return isOutage(err) || sqlState(err) == tooManyConnections
}

// readRolledBack asks pg_xact_status. The slot's catalog_xmin keeps Postgres from forgetting the answers.
func (s *stream) readRolledBack(ctx context.Context, subxids []uint32) (rolledBack []uint32, err error) {
	var text string
	if err := s.fence.flusher.query(ctx, "SELECT pg_current_snapshot()::text", nil, &text); err != nil {
		return nil, err
	}
	now, err := mvcc.ParseSnapshot(text)
	if err != nil {
		return nil, err
	}
	full := make([]int64, len(subxids))
	for i, xid := range subxids {
		full[i] = int64(now.FullXID(xid))
	}
	// After a failover the session may be with another server, where the same xids mean something else.
	var sameServer bool
	var statuses []string
	err = s.fence.flusher.query(ctx, `SELECT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = $1 AND active),
		ARRAY(SELECT coalesce(pg_xact_status(xid::text::xid8), 'forgotten') FROM unnest($2::int8[]) WITH ORDINALITY AS x (xid, n) ORDER BY n)`,
		[]any{s.slot, full}, &sameServer, &statuses)
	if err != nil {
		return nil, err
	}
	if !sameServer {
		return nil, errShutDown
	}
	for i, status := range statuses {
		switch status {
		case "aborted":
			rolledBack = append(rolledBack, subxids[i])
		case "committed", "in progress":
			// A rollback is recorded before its session goes on, so it shows by the time that the commit is streamed.
			// What is still in progress is part of that commit, which may be waiting for a synchronous standby.
		default:
			return nil, fmt.Errorf("the status of transaction %d is %s", full[i], status)
		}
	}
	return rolledBack, nil
}
