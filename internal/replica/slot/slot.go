// Package slot opens replication connections, creates logical replication slots on them, and starts
// replication. It knows nothing of what is then streamed.
//
// A slot that it creates or starts always uses Postgres's own pgoutput, and never a plugin that has taken that name.
package slot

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
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
	"github.com/pgsindi/pgsindi/internal/schema"
)

// NewName returns a slot name that begins with prefix and ends in random characters.
func NewName(prefix string) string { return prefix + strings.ToLower(rand.Text()[:12]) }

// Options say how changes are to be streamed.
type Options struct {
	// TextOnly asks for values in text format, which is slower on both sides than binary.
	TextOnly bool
	// CommittedOnly asks for each transaction at its commit, and not while it is in progress.
	CommittedOnly bool
	// Timeout is for how long either side may be silent.
	Timeout time.Duration
}

// A Timeline identifies one history of the WAL. Checkpoints store its JSON.
type Timeline struct {
	SystemID   string `json:"system"`
	TimelineID int32  `json:"timeline"`
}

// A Conn is a replication connection for one slot.
type Conn struct {
	Options
	Timeline // of the server
	Name     string
	// Start is where replication will start. Create sets it; for an existing slot, the caller does.
	Start mvcc.LSN
	// Snapshot names the snapshot that Create has exported. It is valid until replication starts.
	Snapshot string
	// PID is the process ID of the walsender.
	PID uint32

	conn         *pgconn.PgConn
	role         string
	citusDecoder bool // the connection has loaded Citus's decoder in place of pgoutput
}

// Dial opens a replication connection for the slot with the given name, which need not exist yet.
func Dial(ctx context.Context, config *pgx.ConnConfig, name string, options Options) (*Conn, error) {
	// A busy walsender reads and answers our messages at least every half of wal_sender_timeout.
	replication := &upstream.WithTimeout(config, "wal_sender_timeout", options.Timeout).Config
	replication.RuntimeParams["replication"] = "database"
	c := &Conn{Options: options, Name: name, role: config.User}
	c.detectCitusDecoder(replication)
	conn, err := pgconn.ConnectConfig(ctx, replication)
	if err != nil {
		return nil, err
	}
	system, err := pglogrepl.IdentifySystem(ctx, conn)
	if err != nil {
		upstream.Close(conn)
		return nil, err
	}
	c.conn, c.PID, c.Timeline = conn, conn.PID(), Timeline{system.SystemID, system.Timeline}
	return c, nil
}

// Create creates the slot. A temporary slot ends with its connection, so that a dead proxy retains no WAL.
func (c *Conn) Create(ctx context.Context, temporary bool) error {
	created, err := c.createWithPlugin(ctx, temporary)
	if err != nil {
		c.Close()
		// A walsender that waits for open transactions does not notice a closed connection,
		// and would keep its slot. So wait until pgconn has sent its cancel request.
		select {
		case <-c.conn.CleanupDone():
		case <-time.After(upstream.CloseTimeout):
		}
		return err
	}
	c.Snapshot = created.SnapshotName
	c.Start, err = pglogrepl.ParseLSN(created.ConsistentPoint)
	return err
}

// StartReplication starts streaming, and hands the connection over to the caller.
func (c *Conn) StartReplication(ctx context.Context) (*pgconn.HijackedConn, error) {
	err := pglogrepl.StartReplication(ctx, c.conn, c.Name, c.Start, pglogrepl.StartReplicationOptions{
		Mode: pglogrepl.LogicalReplication,
		PluginArgs: []string{
			"proto_version '2'", "publication_names '" + schema.Publication + "'",
			fmt.Sprintf("binary '%t'", !c.TextOnly), fmt.Sprintf("streaming '%t'", !c.CommittedOnly),
		},
	})
	if err != nil {
		return nil, err
	}
	// A slot stores only the plugin's name, which may load another library now than when the slot was created.
	if c.citusDecoder {
		return nil, &PluginError{Role: c.role, Replaced: true}
	}
	return c.conn.Hijack()
}

// drop drops a slot that was just created. A failure does no harm: a temporary slot
// ends with its connection, and the checkpointer drops a permanent one that nothing uses.
func (c *Conn) drop(ctx context.Context) {
	_ = pglogrepl.DropReplicationSlot(ctx, c.conn, c.Name, pglogrepl.DropReplicationSlotOptions{})
}

// Close closes the connection, unless StartReplication has handed it over.
func (c *Conn) Close() { upstream.Close(c.conn) }

// Explain adds the remedy to an error of Dial or Create.
func Explain(err error, role string) error {
	remedy, known := map[string]string{
		upstream.InsufficientPrivilege:      fmt.Sprintf("Run: ALTER ROLE %s REPLICATION;", pgx.Identifier{role}.Sanitize()),
		upstream.TooManyConnections:         "Raise max_wal_senders; pgsindi uses one sender, and a second while it loads.",
		upstream.ConfigurationLimitExceeded: "Raise max_replication_slots; pgsindi uses one slot, and a second while it loads.",
	}[upstream.SQLState(err)]
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && known {
		return fmt.Errorf("cannot get a replication slot: %s. %s", pgErr.Message, remedy)
	}
	return fmt.Errorf("cannot get a replication slot: %w", err)
}
