package checkpointer

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/checkpoint"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/slot"
	"github.com/pgsindi/pgsindi/internal/schema"
)

// ErrUnusable says that a checkpoint can never be resumed, so that the tables have to be read.
var ErrUnusable = errors.New("the checkpoint cannot be used")

// Unusable returns an error that wraps ErrUnusable and gives the reason.
func Unusable(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrUnusable, fmt.Errorf(format, args...))
}

// A Manifest describes a checkpoint. Its JSON, like that of the types in it, is a stored format.
type Manifest struct {
	slot.Timeline
	Slot string `json:"slot"`
	// The indexes have every commit before Position. No commit from there to Unchanged has changed them.
	Position  mvcc.LSN `json:"position"`
	Unchanged mvcc.LSN `json:"unchanged"`
	// Snapshot sees every commit that the indexes have.
	Snapshot string `json:"snapshot"`
	// Anchor is the random content of a logical message in the WAL between Position and AnchorEnd.
	// A server that was restored from an earlier backup lacks that message.
	Anchor    string         `json:"anchor"`
	AnchorEnd mvcc.LSN       `json:"anchor_end"`
	Indexes   []column.Saved `json:"indexes"`

	// These are set only if this process wrote the checkpoint.
	generations map[*column.Column]int64 // of the images that were saved
	draft       *checkpoint.Draft
}

// Find returns the saved column that is still valid under a definition, or nil.
func (m *Manifest) Find(d *catalog.Definition) *column.Saved {
	for i := range m.Indexes {
		if m.Indexes[i].ValidUnder(d) {
			return &m.Indexes[i]
		}
	}
	return nil
}

// CheckAnchor looks for the anchor among the slot's changes, without consuming them. If it is missing, the checkpoint is unusable.
func (m *Manifest) CheckAnchor(ctx context.Context, conn *pgx.Conn) error {
	var found bool
	err := conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_logical_slot_peek_binary_changes($1, $2::text::pg_lsn, NULL,
			'proto_version', '1', 'publication_names', $3, 'messages', 'true')
		WHERE lsn > $4::text::pg_lsn AND get_byte(data, 0) = ascii('M') AND position($5::bytea IN data) > 0)`,
		m.Slot, m.AnchorEnd.String(), schema.Publication, m.Position.String(), []byte(m.Anchor)).Scan(&found)
	if err == nil && !found {
		return Unusable("the server has gone back to a state from before it")
	}
	return err
}
