package replica

import (
	"context"
	"crypto/rand"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgsindi/pgsindi/internal/schema"
)

// An LSN is a position in the write-ahead log.
type LSN = pglogrepl.LSN

// A slot is temporary: it ends with its connection, so a dead proxy retains no WAL.
type slot struct {
	conn     *pgconn.PgConn
	name     string
	start    LSN
	snapshot string // exported; valid until the stream starts
}

func makeSlot(ctx context.Context, config *pgx.ConnConfig) (*slot, error) {
	replication := config.Config.Copy()
	replication.RuntimeParams["replication"] = "database"
	conn, err := pgconn.ConnectConfig(ctx, replication)
	if err != nil {
		return nil, err
	}
	s := &slot{conn: conn, name: "pgsindi_" + strings.ToLower(rand.Text()[:12])}
	made, err := pglogrepl.CreateReplicationSlot(ctx, conn, s.name, "pgoutput", pglogrepl.CreateReplicationSlotOptions{
		Temporary: true, Mode: pglogrepl.LogicalReplication, SnapshotAction: "EXPORT_SNAPSHOT",
	})
	if err == nil {
		s.snapshot = made.SnapshotName
		s.start, err = pglogrepl.ParseLSN(made.ConsistentPoint)
	}
	if err != nil {
		s.release()
		// A walsender that waits for open transactions does not notice a closed
		// connection, and keeps its slot. Let pgconn's cancel request get out.
		select {
		case <-conn.CleanupDone():
		case <-time.After(closeTimeout):
		}
		return nil, err
	}
	return s, nil
}

// stream starts replication, and hands over the connection.
func (s *slot) stream(ctx context.Context) (*pgconn.HijackedConn, error) {
	err := pglogrepl.StartReplication(ctx, s.conn, s.name, s.start, pglogrepl.StartReplicationOptions{
		Mode:       pglogrepl.LogicalReplication,
		PluginArgs: []string{"proto_version '1'", "publication_names '" + schema.Publication + "'"},
	})
	if err != nil {
		return nil, err
	}
	return s.conn.Hijack()
}

// release drops the slot, unless its connection has been handed over.
func (s *slot) release() { hangUp(s.conn) }
