package replica

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/schema"
)

// errUnusable is for a checkpoint that will never do, so that the tables have to be read.
var errUnusable = errors.New("the checkpoint cannot be used")

func unusable(format string, args ...any) error {
	return fmt.Errorf("%w: %w", errUnusable, fmt.Errorf(format, args...))
}

// fromCheckpoint reads the columns from the folder, and streams what has been committed since.
func (l *load) fromCheckpoint(ctx context.Context) error {
	l.enter(stepCheckpoint)
	conn, err := pgx.ConnectConfig(ctx, l.config)
	if err != nil {
		return err
	}
	defer hangUp(conn)
	slot, err := dialSlot(ctx, l.config, l.slot, l.manner)
	if err != nil {
		return explainSlotError(err, l.config.User)
	}
	defer slot.release()

	err = l.resume(ctx, conn, slot)
	learns := l.manner
	// Postgres would raise the same error again, as for WAL that is gone.
	if learns.learn(err); err != nil && learns == l.manner && ctx.Err() == nil && !errors.Is(err, errUnusable) && !isOutage(err) {
		return unusable("%w", err)
	}
	return err
}

func (l *load) resume(ctx context.Context, conn *pgx.Conn, slot *slot) error {
	m := l.resumes
	switch {
	case slot.lineage.System != m.System:
		return unusable("it is of another Postgres cluster, whose system identifier is %s", m.System)
	case slot.lineage.Timeline != m.Timeline:
		return unusable("it is of timeline %d, and the server is on timeline %d", m.Timeline, slot.lineage.Timeline)
	}
	confirmed, err := l.awaitSlot(ctx, conn)
	if err != nil {
		return err
	}
	// Only we confirm the slot. So if it has reached the checkpoint, the server's past is the one that we saw.
	if slot.start = max(confirmed, m.Position); confirmed < m.Position {
		if err := m.findAnchor(ctx, conn); err != nil {
			return err
		}
	}

	l.fill(func(part *loadPart) error { return l.readColumn(part) })
	for _, part := range l.parts {
		if part.err != nil && !errors.Is(part.err, errTooLarge) {
			return unusable("%w", part.err)
		}
	}
	pid := slot.conn.PID()
	if err := l.follow(ctx, slot); err != nil || l.stream == nil {
		return err
	}
	// Postgres would silently start from a later position, had the slot moved since.
	state, err := readSlot(ctx, conn, l.slot)
	if err != nil {
		return err
	}
	if state.pid != pid || state.confirmed > slot.start {
		return unusable("another client has used its replication slot %s", l.slot)
	}
	return l.catchUp(ctx)
}

type slotState struct {
	confirmed mvcc.LSN
	pid       uint32 // of its user, or 0
	lost      bool
}

func readSlot(ctx context.Context, conn *pgx.Conn, name string) (s slotState, err error) {
	err = conn.QueryRow(ctx, `SELECT coalesce(confirmed_flush_lsn, '0/0')::text, coalesce(active_pid, 0), wal_status IS NOT DISTINCT FROM 'lost'
		FROM pg_replication_slots WHERE slot_name = $1 AND database = current_database()`, name).Scan(&s.confirmed, &s.pid, &s.lost)
	if errors.Is(err, pgx.ErrNoRows) {
		err = unusable("its replication slot %s is not in this database", name)
	}
	return s, err
}

// awaitSlot returns how far the checkpoint's slot is confirmed, once the walsender of an earlier stream has let go of it.
func (l *load) awaitSlot(ctx context.Context, conn *pgx.Conn) (mvcc.LSN, error) {
	for started := time.Now(); ; {
		state, err := readSlot(ctx, conn, l.slot)
		switch {
		case err != nil:
			return 0, err
		case state.lost:
			return 0, unusable("Postgres has invalidated its replication slot %s", l.slot)
		case state.confirmed > l.resumes.Unchanged:
			return 0, unusable("its replication slot %s has moved on since", l.slot)
		case state.pid == 0:
			return state.confirmed, nil
		case time.Since(started) > l.options.StreamTimeout/2:
			return 0, unusable("its replication slot %s is in use by process %d", l.slot, state.pid)
		}
		if err := sleep(ctx, lookoutInterval); err != nil {
			return 0, err
		}
	}
}

func (m *manifest) findAnchor(ctx context.Context, conn *pgx.Conn) error {
	var found bool
	err := conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_logical_slot_peek_binary_changes($1, $2::text::pg_lsn, NULL,
			'proto_version', '1', 'publication_names', $3, 'messages', 'true')
		WHERE lsn > $4::text::pg_lsn AND get_byte(data, 0) = ascii('M') AND position($5::bytea IN data) > 0)`,
		m.Slot, m.AnchorEnd.String(), schema.Publication, m.Position.String(), []byte(m.Anchor)).Scan(&found)
	if err == nil && !found {
		return unusable("the server has gone back to a state from before it")
	}
	return err
}

func (l *load) readColumn(part *loadPart) error {
	saved := l.resumes.find(&part.definition)
	snapshot, err := mvcc.ParseSnapshot(l.resumes.Snapshot)
	if err != nil {
		return err
	}
	if part.column, err = newColumn(part.definition, snapshot, &l.budget); err != nil {
		return err
	}
	c := part.column
	// Earlier versions saved a bare transaction id, which cannot be compared with today's edition.
	if strings.Contains(saved.Edition, ":") {
		c.edition = saved.Edition
	}
	if err := c.charge(saved.Bytes); err != nil {
		return err
	}
	for i, root := range saved.Roots {
		set, err := index.Load(l.folder, root, c.indexOptions())
		if err != nil {
			return fmt.Errorf("in %s: %w", l.folder.Path(), err)
		}
		c.sets[i] = set
		part.rows.Add(int64(set.Len()))
	}
	c.dimensions.Store(saved.Dimensions)
	return nil
}
