package schema

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// pinSearchPath comes before any other statement, since the database's owner can
// put a schema of its own ahead of pg_catalog with ALTER DATABASE ... SET.
const pinSearchPath = "SET search_path = pg_catalog, pg_temp;"

// pinnedSettings decide what our statements mean, and what Postgres evaluates for them.
var pinnedSettings = map[string]string{
	"client_encoding": "UTF8", "standard_conforming_strings": "on", "array_nulls": "on", "quote_all_identifiers": "off",
	// A read that policies would filter must fail instead of running them.
	"row_security": "off",
	// The planner would otherwise evaluate parts of CHECK constraints.
	"constraint_exclusion": "off",
}

// A database in SQL_ASCII may hold any bytes, and one that is not UTF-8, in any column, would end a stream.
// A role that the database imposes is left again. One that comes from the URL or from ALTER ROLE stays.
const afterSettings = `
	SELECT set_config('client_encoding', 'SQL_ASCII', false) WHERE getdatabaseencoding() = 'SQL_ASCII';
	SELECT set_config('role', 'none', false) FROM pg_db_role_setting s JOIN pg_database d ON d.oid = s.setdatabase
	 WHERE d.datname = current_database() AND s.setrole = 0 AND 'role=' || current_setting('role') = ANY (s.setconfig)`

// PinSettings makes the sessions of config independent of ALTER DATABASE ... SET, and gives them those
// of the further settings that the server knows. It uses statements for that, because a gateway
// in front of Postgres may drop start-up parameters. A later call takes the place of an earlier one.
func PinSettings(config *pgconn.Config, further map[string]string) {
	settings := maps.Clone(pinnedSettings)
	maps.Copy(settings, further)
	var rows []string
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		rows = append(rows, fmt.Sprintf("(%s, %s)", quoteLiteral(name), quoteLiteral(settings[name])))
	}
	script := pinSearchPath + "SELECT set_config(name, value, false) FROM (VALUES " + strings.Join(rows, ", ") +
		") AS wanted (name, value) WHERE current_setting(name, true) <> value;" + afterSettings
	config.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error { return conn.Exec(ctx, script).Close() }

	// The check for target_session_attrs comes earlier still, and calls a function without naming its schema.
	if validate := config.ValidateConnect; validate != nil {
		config.ValidateConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
			if err := conn.Exec(ctx, pinSearchPath).Close(); err != nil {
				return err
			}
			return validate(ctx, conn)
		}
	}
}
