package load

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/checkpointer"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/slot"
	"github.com/pgsindi/pgsindi/internal/replica/stream"
	"github.com/pgsindi/pgsindi/internal/replica/task"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

// fromCheckpoint reads the columns from the data directory, and streams what has been committed since.
func (l *Load) fromCheckpoint(ctx context.Context) error {
	l.setStep(stepCheckpoint)
	conn, err := pgx.ConnectConfig(ctx, l.Upstream)
	if err != nil {
		return err
	}
	defer upstream.Close(conn)
	replication, err := slot.Dial(ctx, l.Upstream, l.Slot, l.Options)
	if err != nil {
		return slot.Explain(err, l.Upstream.User)
	}
	defer replication.Close()

	err = l.resume(ctx, conn, replication)
	mayRetry := ctx.Err() != nil || upstream.IsOutage(err) || stream.AdaptOptions(l.Options, err) != l.Options
	if err == nil || mayRetry || errors.Is(err, checkpointer.ErrUnusable) {
		return err
	}
	// Postgres would raise the same error again, as it does for WAL that has been removed.
	return checkpointer.Unusable("%w", err)
}

// resume checks that the slot continues exactly where the checkpoint ends, restores the columns and lets them catch up.
func (l *Load) resume(ctx context.Context, conn *pgx.Conn, replication *slot.Conn) error {
	m := l.Checkpoint
	switch {
	case replication.SystemID != m.SystemID:
		return checkpointer.Unusable("it is of another Postgres cluster, whose system identifier is %s", m.SystemID)
	case replication.TimelineID != m.TimelineID:
		return checkpointer.Unusable("it is of timeline %d, and the server is on timeline %d", m.TimelineID, replication.TimelineID)
	}
	confirmed, err := l.awaitSlot(ctx, conn)
	if err != nil {
		return err
	}
	// Only this proxy confirms the slot. If the slot has reached the checkpoint, the server
	// therefore has the history that the checkpoint was made from. Otherwise the anchor must prove it.
	if replication.Start = max(confirmed, m.Position); confirmed < m.Position {
		if err := m.CheckAnchor(ctx, conn); err != nil {
			return err
		}
	}

	l.buildEach(l.restoreColumn)
	for _, x := range l.Indexes {
		if x.Err != nil && !errors.Is(x.Err, column.ErrTooLarge) {
			return checkpointer.Unusable("%w", x.Err)
		}
	}
	if err := l.startStream(ctx, replication); err != nil || l.Stream == nil {
		return err
	}
	// If the slot had been advanced meanwhile, Postgres would silently have started from the later position.
	state, err := readSlot(ctx, conn, l.Slot)
	if err != nil {
		return err
	}
	if state.pid != replication.PID || state.confirmed > replication.Start {
		return checkpointer.Unusable("another client has used its replication slot %s", l.Slot)
	}
	return l.catchUp(ctx)
}

func (l *Load) restoreColumn(x *Index) error {
	snapshot, err := mvcc.ParseSnapshot(l.Checkpoint.Snapshot)
	if err != nil {
		return err
	}
	if x.Column, err = column.New(x.Definition, snapshot, l.Budget); err != nil {
		return err
	}
	err = x.Column.Restore(l.Checkpoint.Find(&x.Definition), &x.Rows)
	if err != nil && !errors.Is(err, column.ErrTooLarge) {
		return fmt.Errorf("in %s: %w", l.Folder.Path(), err)
	}
	return err
}

// A slotState is a row of pg_replication_slots.
type slotState struct {
	confirmed mvcc.LSN
	pid       uint32 // of the process that is using the slot, or 0
	lost      bool   // Postgres has removed WAL that the slot needs
}

func readSlot(ctx context.Context, conn *pgx.Conn, name string) (s slotState, err error) {
	err = conn.QueryRow(ctx, `SELECT coalesce(confirmed_flush_lsn, '0/0')::text, coalesce(active_pid, 0), wal_status IS NOT DISTINCT FROM 'lost'
		FROM pg_replication_slots WHERE slot_name = $1 AND database = current_database()`, name).Scan(&s.confirmed, &s.pid, &s.lost)
	if errors.Is(err, pgx.ErrNoRows) {
		err = checkpointer.Unusable("its replication slot %s is not in this database", name)
	}
	return s, err
}

// awaitSlot waits until no earlier walsender uses the checkpoint's slot, and returns how far the slot is confirmed.
func (l *Load) awaitSlot(ctx context.Context, conn *pgx.Conn) (mvcc.LSN, error) {
	for started := time.Now(); ; {
		state, err := readSlot(ctx, conn, l.Slot)
		switch {
		case err != nil:
			return 0, err
		case state.lost:
			return 0, checkpointer.Unusable("Postgres has invalidated its replication slot %s", l.Slot)
		case state.confirmed > l.Checkpoint.Unchanged:
			return 0, checkpointer.Unusable("its replication slot %s has moved on since", l.Slot)
		case state.pid == 0:
			return state.confirmed, nil
		case time.Since(started) > l.SlotWait:
			return 0, checkpointer.Unusable("its replication slot %s is in use by process %d", l.Slot, state.pid)
		}
		if err := task.Sleep(ctx, 50*time.Millisecond); err != nil {
			return 0, err
		}
	}
}
