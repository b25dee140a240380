package schema

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// pinSearchPath must run before any other statement, because the database's owner can
// put another schema ahead of pg_catalog with ALTER DATABASE ... SET.
const pinSearchPath = "SET search_path = pg_catalog, pg_temp;"

// pinnedSettings are the settings that affect what pgsindi's statements mean, or what code Postgres runs for them.
var pinnedSettings = map[string]string{
	"client_encoding": "UTF8", "standard_conforming_strings": "on", "array_nulls": "on", "quote_all_identifiers": "off",
	// A read that policies would filter must fail instead of running them.
	"row_security": "off",
	// The planner would otherwise evaluate parts of CHECK constraints.
	"constraint_exclusion": "off",
}

// afterSettings makes two corrections. A database in SQL_ASCII may hold bytes that are not
// UTF-8, and converting one would end the replication stream, so conversion is turned off.
// And a role set by ALTER DATABASE is reset, while one from the URL or ALTER ROLE stays.
const afterSettings = `
	SELECT set_config('client_encoding', 'SQL_ASCII', false) WHERE getdatabaseencoding() = 'SQL_ASCII';
	SELECT set_config('role', 'none', false) FROM pg_db_role_setting s JOIN pg_database d ON d.oid = s.setdatabase
	 WHERE d.datname = current_database() AND s.setrole = 0 AND 'role=' || current_setting('role') = ANY (s.setconfig)`

// PinSettings makes the sessions of config independent of ALTER DATABASE ... SET. It also applies
// the extra settings, leaving out any that the server does not know. It uses statements, because
// a gateway in front of Postgres may drop startup parameters. A later call replaces an earlier one.
func PinSettings(config *pgconn.Config, extra map[string]string) {
	settings := maps.Clone(pinnedSettings)
	maps.Copy(settings, extra)
	var rows []string
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		rows = append(rows, fmt.Sprintf("(%s, %s)", quoteLiteral(name), quoteLiteral(settings[name])))
	}
	script := pinSearchPath + "SELECT set_config(name, value, false) FROM (VALUES " + strings.Join(rows, ", ") +
		") AS wanted (name, value) WHERE current_setting(name, true) <> value;" + afterSettings
	config.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error { return conn.Exec(ctx, script).Close() }

	// pgconn checks target_session_attrs before AfterConnect, and calls an unqualified function to do so.
	if validate := config.ValidateConnect; validate != nil {
		config.ValidateConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
			if err := conn.Exec(ctx, pinSearchPath).Close(); err != nil {
				return err
			}
			return validate(ctx, conn)
		}
	}
}
