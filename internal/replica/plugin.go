package replica

// This file chooses the output plugin of a slot, which has to be Postgres's own pgoutput.
//
// For change data capture, Citus puts a directory of its own first in dynamic_library_path.
// The name "pgoutput" then loads a decoder of Citus's, which leaves out the changes to shards.
// A path still loads the real plugin, but a server that has the setting output_plugin_libraries
// accepts only the spellings listed there, and by default no path is. The proxy's role may read
// neither setting. So it asks for the name, and for the path only if there is a sign of Citus's decoder.

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgsindi/pgsindi/internal/schema"
)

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

// refusesPlugin reports whether an error comes from output_plugin_libraries. Its code is also that
// of a role without REPLICATION, but its hint names the setting in every language.
func refusesPlugin(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && strings.Contains(pgErr.Hint, "output_plugin_libraries")
}

// watchPlugin has a connection set s.replaced when it loads Citus's decoder. The decoder logs a
// line as it starts, which is the only sign of it once citus.enable_change_data_capture is off
// again: the library path stays changed until the server restarts.
func (s *slot) watchPlugin(config *pgconn.Config) {
	config.RuntimeParams["client_min_messages"] = "log"
	config.OnNotice = func(_ *pgconn.PgConn, notice *pgconn.Notice) {
		if notice.File == "cdc_decoder.c" || notice.Message == "Initializing CDC decoder" {
			s.replaced = true
		}
	}
}

// createWithPlugin creates the slot with a spelling that loads the real pgoutput.
func (s *slot) createWithPlugin(ctx context.Context, temporary bool) (made pglogrepl.CreateReplicationSlotResult, err error) {
	create := func(plugin string) {
		s.replaced = false
		made, err = pglogrepl.CreateReplicationSlot(ctx, s.conn, s.name, pgx.Identifier{plugin}.Sanitize(), pglogrepl.CreateReplicationSlotOptions{
			Temporary: temporary, Mode: pglogrepl.LogicalReplication, SnapshotAction: "EXPORT_SNAPSHOT",
		})
		if err == nil && s.replaced {
			s.drop(ctx)
		}
	}
	answers, err := s.conn.Exec(ctx, "SELECT current_setting('citus.enable_change_data_capture', true)").ReadAll()
	if err != nil {
		return made, err
	}
	if capturing := string(answers[0].Rows[0][0]) == "on"; !capturing {
		if create(schema.Plugin); refusesPlugin(err) {
			return made, &PluginError{Role: s.role}
		} else if !s.replaced {
			return made, err
		}
	}
	if create(schema.PluginPath); refusesPlugin(err) || s.replaced {
		return made, &PluginError{Role: s.role, Replaced: true}
	}
	return made, err
}

// TryPlugin returns a *PluginError if a replica could not use pgoutput. Only creating
// a slot shows that, so it creates a temporary one and drops it at once.
func TryPlugin(ctx context.Context, config *pgx.ConnConfig) error {
	const lockNotAvailable = "55P03"
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	// Postgres loads the plugin before it waits for open transactions, so that wait can be cut short.
	config = withSetting(sessionConfig(config), "lock_timeout", "200ms")
	// The name lacks the prefix of our slots, by which a running proxy is recognized.
	s, err := dialSlot(ctx, config, "doctor_"+schema.SlotPrefix+slotSuffix(), manner{timeout: connectTimeout})
	if err != nil {
		return err
	}
	defer s.release()
	if err = s.create(ctx, true); err == nil {
		s.drop(ctx)
	} else if sqlState(err) != lockNotAvailable {
		return err
	}
	return nil
}
