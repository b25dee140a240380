package replica

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

const flushTimeout = 10 * time.Second

// A flusher has Postgres flush its WAL, on a connection of its own.
type flusher struct {
	config *pgx.ConnConfig
	mu     sync.Mutex
	conn   *pgx.Conn
}

// flush commits a logical message, which takes an xid and changes no table.
func (f *flusher) flush(ctx context.Context, content string) (*mark, error) {
	var m mark
	var snapshot string
	var xid uint64
	err := f.query(ctx, `SELECT pg_current_snapshot()::text, pg_logical_emit_message(true, 'pgsindi', $1::text)::text,
		pg_current_xact_id()::text::int8`, []any{content}, &snapshot, &m.lsn, &xid)
	if err != nil {
		return nil, fmt.Errorf("cannot flush the WAL: %w", err)
	}
	m.snapshot, err = mvcc.ParseSnapshot(snapshot)
	// Without our own transaction in the mark, each flush would call for the next.
	m.snapshot = m.snapshot.WithEnded(xid)
	return &m, err
}

// position returns how far the WAL is flushed.
func (f *flusher) position(ctx context.Context) (lsn mvcc.LSN, err error) {
	err = f.query(ctx, "SELECT pg_current_wal_flush_lsn()::text", nil, &lsn)
	return lsn, err
}

func (f *flusher) query(ctx context.Context, sql string, args []any, row ...any) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, flushTimeout)
	defer cancel()
	for {
		reused := f.conn != nil
		if !reused {
			if f.conn, err = pgx.ConnectConfig(ctx, f.config); err != nil {
				return err
			}
		}
		if err = f.conn.QueryRow(ctx, sql, args...).Scan(row...); err == nil {
			return nil
		}
		hangUp(f.conn)
		// A connection may have died while it was idle.
		if f.conn = nil; !reused || ctx.Err() != nil {
			return err
		}
	}
}

func (f *flusher) close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.conn != nil {
		hangUp(f.conn)
		f.conn = nil
	}
}
