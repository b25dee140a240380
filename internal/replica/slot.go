package replica

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/schema"
)

func slotSuffix() string { return strings.ToLower(rand.Text()[:12]) }

// A manner is how a stream is asked for.
type manner struct {
	// textOnly has values come as text, which takes both sides longer.
	textOnly bool
	// unspooled has each transaction come at its commit, and no sooner.
	unspooled bool
	// timeout is for how long either side may be silent.
	timeout time.Duration
}

// learn avoids, in later streams, what has ended one.
func (m *manner) learn(err error) {
	const undefinedFunction = "42883" // for the binary form of an array's elements
	const maxTimeout = 10 * time.Minute
	switch {
	case sqlState(err) == undefinedFunction:
		m.textOnly = true
	case errors.Is(err, errSpool), errors.Is(err, errSubtransactions) && !isPassing(err):
		m.unspooled = true
	case errors.Is(err, errSilentAgain):
		m.timeout = max(m.timeout, min(2*m.timeout, maxTimeout))
	}
}

// A lineage tells one history of WAL from another.
type lineage struct {
	System   string `json:"system"`
	Timeline int32  `json:"timeline"`
}

// A slot is a replication connection, and the slot that it is to stream.
type slot struct {
	conn *pgconn.PgConn
	manner
	lineage  lineage
	name     string
	start    mvcc.LSN
	snapshot string // exported by create; valid until the stream starts
	role     string // that the connection logged in as
	replaced bool   // the connection has loaded Citus's decoder in the place of pgoutput
}

func dialSlot(ctx context.Context, config *pgx.ConnConfig, name string, m manner) (*slot, error) {
	// A walsender that is busy answers within half of this.
	replication := &withSetting(config, "wal_sender_timeout", milliseconds(m.timeout)).Config
	replication.RuntimeParams["replication"] = "database"
	s := &slot{manner: m, name: name, role: config.User}
	s.watchPlugin(replication)
	conn, err := pgconn.ConnectConfig(ctx, replication)
	if err != nil {
		return nil, err
	}
	system, err := pglogrepl.IdentifySystem(ctx, conn)
	if err != nil {
		hangUp(conn)
		return nil, err
	}
	s.conn, s.lineage = conn, lineage{system.SystemID, system.Timeline}
	return s, nil
}

// create makes the slot. A temporary one ends with its connection, so a dead proxy retains no WAL.
func (s *slot) create(ctx context.Context, temporary bool) error {
	made, err := s.createWithPlugin(ctx, temporary)
	if err != nil {
		s.release()
		// A walsender that waits for open transactions does not notice a closed
		// connection, and keeps its slot. Let pgconn's cancel request get out.
		select {
		case <-s.conn.CleanupDone():
		case <-time.After(closeTimeout):
		}
		return err
	}
	s.snapshot = made.SnapshotName
	s.start, err = pglogrepl.ParseLSN(made.ConsistentPoint)
	return err
}

// stream starts replication, and hands over the connection.
func (s *slot) stream(ctx context.Context) (*pgconn.HijackedConn, error) {
	err := pglogrepl.StartReplication(ctx, s.conn, s.name, s.start, pglogrepl.StartReplicationOptions{
		Mode: pglogrepl.LogicalReplication,
		PluginArgs: []string{
			"proto_version '2'", "publication_names '" + schema.Publication + "'",
			fmt.Sprintf("binary '%t'", !s.textOnly), fmt.Sprintf("streaming '%t'", !s.unspooled),
		},
	})
	if err != nil {
		return nil, err
	}
	// A slot keeps only the plugin's name, which may load another library now than when the slot was made.
	if s.replaced {
		return nil, &PluginError{Role: s.role, Replaced: true}
	}
	return s.conn.Hijack()
}

// drop drops a slot that was just created. If that fails, a temporary slot ends with
// its connection, and a permanent one is dropped with the data directory's other spare slots.
func (s *slot) drop(ctx context.Context) {
	_ = pglogrepl.DropReplicationSlot(ctx, s.conn, s.name, pglogrepl.DropReplicationSlotOptions{})
}

// release closes the connection, unless it has been handed over.
func (s *slot) release() { hangUp(s.conn) }

// explainSlotError adds the remedy to a failure to make or to use a slot.
func explainSlotError(err error, role string) error {
	const insufficientPrivilege, tooManyConnections, limitExceeded = "42501", "53300", "53400"
	remedy, known := map[string]string{
		insufficientPrivilege: fmt.Sprintf("Run: ALTER ROLE %s REPLICATION;", pgx.Identifier{role}.Sanitize()),
		tooManyConnections:    "Raise max_wal_senders; pgsindi uses one sender, and a second while it loads.",
		limitExceeded:         "Raise max_replication_slots; pgsindi uses one slot, and a second while it loads.",
	}[sqlState(err)]
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && known {
		return fmt.Errorf("cannot get a replication slot: %s. %s", pgErr.Message, remedy)
	}
	return fmt.Errorf("cannot get a replication slot: %w", err)
}
