package stream

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

const queryTimeout = 10 * time.Second

// A FlushPoint is a flushed LSN that is past every commit that a snapshot sees.
type FlushPoint struct {
	Snapshot mvcc.Snapshot
	LSN      mvcc.LSN
}

// covers reports whether the point, which may be nil, is past every commit that the reader sees.
func (p *FlushPoint) covers(reader mvcc.Position) bool {
	return p != nil && (p.LSN >= reader.Inserted || p.Snapshot.Covers(reader.Snapshot))
}

// A Flusher makes Postgres flush its WAL. It opens a session of its own when it first needs one,
// which streams also use for their other queries. It is safe for concurrent use.
type Flusher struct {
	Config *pgx.ConnConfig

	mu   sync.Mutex
	conn *pgx.Conn
}

// Flush flushes the WAL by committing a logical message with the given content. That uses up an xid, but changes no table.
func (f *Flusher) Flush(ctx context.Context, content string) (*FlushPoint, error) {
	var p FlushPoint
	var xid uint64
	err := f.query(ctx, `SELECT pg_current_snapshot()::text, pg_logical_emit_message(true, 'pgsindi', $1::text)::text,
		pg_current_xact_id()::text::int8`, []any{content}, &p.Snapshot, &p.LSN, &xid)
	if err != nil {
		return nil, fmt.Errorf("cannot flush the WAL: %w", err)
	}
	// The next reader will see this transaction. Unless the point covers it, each flush would make another one necessary.
	p.Snapshot = p.Snapshot.WithEnded(xid)
	return &p, nil
}

// Flushed returns how far the WAL is flushed.
func (f *Flusher) Flushed(ctx context.Context) (lsn mvcc.LSN, err error) {
	err = f.query(ctx, "SELECT pg_current_wal_flush_lsn()::text", nil, &lsn)
	return lsn, err
}

// query runs a statement that returns one row. It retries once if its session has died while it was idle.
func (f *Flusher) query(ctx context.Context, sql string, args []any, row ...any) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	for {
		reused := f.conn != nil
		if !reused {
			if f.conn, err = pgx.ConnectConfig(ctx, f.Config); err != nil {
				return err
			}
		}
		if err = f.conn.QueryRow(ctx, sql, args...).Scan(row...); err == nil {
			return nil
		}
		upstream.Close(f.conn)
		if f.conn = nil; !reused || ctx.Err() != nil {
			return err
		}
	}
}

// Close ends the session. A later call of another method opens a new one.
func (f *Flusher) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.conn != nil {
		upstream.Close(f.conn)
		f.conn = nil
	}
}
