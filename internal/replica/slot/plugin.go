package slot

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgsindi/pgsindi/internal/replica/upstream"
	"github.com/pgsindi/pgsindi/internal/schema"
)

// This file chooses the output plugin of a slot, which has to be Postgres's own pgoutput.
//
// For change data capture, Citus puts a directory of its own first in dynamic_library_path.
// The name "pgoutput" then loads a decoder of Citus's, which leaves out the changes to shards.
// A path still loads the real plugin, but a server that has the setting output_plugin_libraries
// accepts only the spellings listed there, and by default lists no path. The proxy's role may read
// neither setting. So it asks for the name, and for the path only if there is a sign of Citus's decoder.

// A PluginError says that the server does not let a role use pgoutput.
type PluginError struct {
	// Role is the proxy's role.
	Role string
	// Replaced says that the plugin's name loads Citus's decoder. Otherwise the name is refused.
	Replaced bool
}

// Cause says what is wrong, without the remedy.
func (e *PluginError) Cause() string {
	if e.Replaced {
		return "Citus's decoder for change data capture has taken the name pgoutput, and would leave out the changes to shards"
	}
	return "output_plugin_libraries does not list pgoutput"
}

// Fix is the statement that a superuser has to run. It sets the list for the proxy's
// role alone, because the server's list may name plugins that others need.
func (e *PluginError) Fix() string {
	plugins := "'" + schema.Plugin + "'"
	if e.Replaced {
		plugins += ", '" + schema.PluginPath + "'"
	}
	return fmt.Sprintf("ALTER ROLE %s SET output_plugin_libraries = %s;", pgx.Identifier{e.Role}.Sanitize(), plugins)
}

func (e *PluginError) Error() string { return e.Cause() + ". Run as a superuser: " + e.Fix() }

// refusesPlugin reports whether an error is due to output_plugin_libraries. A role without REPLICATION
// gets the same SQLSTATE, so this goes by the hint, which names the setting in every language.
func refusesPlugin(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && strings.Contains(pgErr.Hint, "output_plugin_libraries")
}

// detectCitusDecoder makes the connection set c.citusDecoder when it loads Citus's decoder, which logs a
// line as it starts. That line is the only sign once citus.enable_change_data_capture has been turned
// off again, because the library path stays changed until the server restarts.
func (c *Conn) detectCitusDecoder(config *pgconn.Config) {
	config.RuntimeParams["client_min_messages"] = "log"
	config.OnNotice = func(_ *pgconn.PgConn, notice *pgconn.Notice) {
		if notice.File == "cdc_decoder.c" || notice.Message == "Initializing CDC decoder" {
			c.citusDecoder = true
		}
	}
}

// createWithPlugin creates the slot with a spelling of the plugin that loads the real pgoutput.
func (c *Conn) createWithPlugin(ctx context.Context, temporary bool) (created pglogrepl.CreateReplicationSlotResult, err error) {
	create := func(plugin string) {
		c.citusDecoder = false
		created, err = pglogrepl.CreateReplicationSlot(ctx, c.conn, c.Name, pgx.Identifier{plugin}.Sanitize(), pglogrepl.CreateReplicationSlotOptions{
			Temporary: temporary, Mode: pglogrepl.LogicalReplication, SnapshotAction: "EXPORT_SNAPSHOT",
		})
		if err == nil && c.citusDecoder {
			c.drop(ctx)
		}
	}
	answers, err := c.conn.Exec(ctx, "SELECT current_setting('citus.enable_change_data_capture', true)").ReadAll()
	if err != nil {
		return created, err
	}
	if capturing := string(answers[0].Rows[0][0]) == "on"; !capturing {
		if create(schema.Plugin); refusesPlugin(err) {
			return created, &PluginError{Role: c.role}
		} else if !c.citusDecoder {
			return created, err
		}
	}
	if create(schema.PluginPath); refusesPlugin(err) || c.citusDecoder {
		return created, &PluginError{Role: c.role, Replaced: true}
	}
	return created, err
}

// TryPlugin returns a *PluginError if a replica could not use pgoutput. Only creating
// a slot shows that, so it creates a temporary one and drops it at once.
func TryPlugin(ctx context.Context, config *pgx.ConnConfig) error {
	ctx, cancel := context.WithTimeout(ctx, upstream.ConnectTimeout)
	defer cancel()
	// Postgres loads the plugin before it waits for open transactions, so that wait can be cut short.
	config = upstream.WithTimeout(upstream.Config(config), "lock_timeout", 200*time.Millisecond)
	// The name must not begin with the prefix by which the slots of a running proxy are recognized.
	c, err := Dial(ctx, config, NewName("doctor_"+schema.SlotPrefix), Options{Timeout: upstream.ConnectTimeout})
	if err != nil {
		return err
	}
	defer c.Close()
	if err = c.Create(ctx, true); err == nil {
		c.drop(ctx)
	} else if upstream.SQLState(err) != upstream.LockNotAvailable {
		return err
	}
	return nil
}
