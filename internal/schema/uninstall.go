package schema

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgsindi/pgsindi/sql"
)

// slotReleaseTimeout is how long a running proxy gets to notice that the schema is gone, and to release its slot.
const slotReleaseTimeout = 10 * time.Second

var functionNames = regexp.MustCompile(`CREATE OR REPLACE FUNCTION sindi\.(\w+)`)

// ConnectToUninstall opens a session for Uninstall and DropSlots. Its settings are pinned, so that a superuser can use it safely.
func ConnectToUninstall(ctx context.Context, config *pgx.ConnConfig) (*pgx.Conn, error) {
	config = config.Copy()
	// While a DROP waits for its lock, every reader of the table waits behind it.
	PinSettings(&config.Config, map[string]string{"lock_timeout": "2s"})
	return pgx.ConnectConfig(ctx, config)
}

// Uninstall drops what Install has created, and reports whether there was anything.
// conn must come from ConnectToUninstall.
//
// Nothing cascades: if a user's object depends on one of pgsindi's, the error names it.
// Postgres does not track what a function's body calls, so unless force is set,
// Uninstall also refuses if a body mentions one of pgsindi's functions.
func Uninstall(ctx context.Context, conn *pgx.Conn, force bool) (found bool, err error) {
	script, err := dropScript(ctx, conn, force)
	if err != nil || script == "" {
		return false, nothingRemoved(err)
	}
	if err := clearWorkers(ctx, conn, script); err != nil {
		return false, err
	}
	if _, err = conn.Exec(ctx, script); err != nil {
		return false, nothingRemoved(err)
	}
	return true, nil
}

// nothingRemoved wraps an error that came before anything was dropped.
func nothingRemoved(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("nothing was removed: %w", explainRefusal(err))
}

// dropLocal drops the objects that sindi.make_local_objects creates.
const dropLocal = "DROP PUBLICATION IF EXISTS " + Publication +
	"; DROP VIEW IF EXISTS sindi.indexed_columns; DROP TABLE IF EXISTS sindi.indexes, sindi.schema_version;"

// dropScript returns the statements that drop those of pgsindi's objects that exist.
func dropScript(ctx context.Context, conn *pgx.Conn, force bool) (string, error) {
	var names []string
	for _, match := range functionNames.FindAllStringSubmatch(sql.Install(), -1) {
		names = append(names, match[1])
	}
	var functions, callers string
	var hasSchema bool
	err := conn.QueryRow(ctx, `SELECT coalesce(string_agg(name, ', ') FILTER (WHERE ours), ''),
			coalesce(string_agg(name, ', ') FILTER (WHERE NOT ours AND prosrc ~* $3), ''), to_regclass('sindi.schema_version') IS NOT NULL
		FROM pg_proc, format('%s', oid::regprocedure) AS name, LATERAL (SELECT proname = 'sparse_ip' AND starts_with(prosrc, $1)
			OR pronamespace::regnamespace::text = 'sindi' AND proname::text = ANY ($2)) AS mark (ours) WHERE oid >= 16384`,
		FunctionMark, names, `\m(sparse_ip|sindi"?\."?(`+strings.Join(names, "|")+`))"?\s*\(`).Scan(&functions, &callers, &hasSchema)
	if err != nil || !hasSchema && functions == "" {
		return "", err
	}
	if callers != "" && !force {
		return "", fmt.Errorf("these functions call pgsindi's, and would fail without them: %s. Drop or change them, or pass --force", callers)
	}
	script := "DROP PUBLICATION IF EXISTS " + Announcements + ";" + dropLocal
	if functions != "" {
		script += "DROP FUNCTION " + functions + ";"
	}
	if hasSchema {
		script += "DROP SCHEMA sindi;"
	}
	return script, nil
}

// explainRefusal gives an error a fitting remedy. Postgres's own hint would be to use CASCADE.
func explainRefusal(err error) error {
	const dependentObjects, insufficientPrivilege, lockNotAvailable = "2BP01", "42501", "55P03"
	switch refusal, _ := errors.AsType[*pgconn.PgError](err); {
	case refusal == nil:
	case refusal.Code == dependentObjects:
		return fmt.Errorf("%s. Drop or change what depends on pgsindi first", strings.ReplaceAll(refusal.Detail, "\n", "; "))
	case refusal.Code == insufficientPrivilege:
		return fmt.Errorf("%s. Run this as the role that installed pgsindi", refusal.Message)
	case refusal.Code == lockNotAvailable:
		return errors.New("an open transaction uses pgsindi's tables. Try again when it has ended")
	}
	return err
}

// DropSlots drops pgsindi's slots in the session's database and on its Citus workers, and returns their number.
func DropSlots(ctx context.Context, conn *pgx.Conn) (dropped int, err error) {
	// On the workers these statements run under the database's search_path, which its owner chooses.
	ours := Qualify(` FROM @pg_replication_slots WHERE @starts_with(slot_name, '` + SlotPrefix + `') AND database @= @current_database()
		AND plugin @= ANY ('{` + Plugin + `,` + PluginPath + `,` + formerPluginPath + `}')`)
	for deadline := time.Now().Add(slotReleaseTimeout); ; time.Sleep(100 * time.Millisecond) {
		counts, failure := onAllNodes(ctx, conn, Qualify("SELECT @count(@pg_drop_replication_slot(slot_name))::@text")+ours+" AND NOT active")
		for _, count := range counts {
			n, _ := strconv.Atoi(count)
			dropped += n
		}
		names, err := onAllNodes(ctx, conn, Qualify("SELECT coalesce(@string_agg(slot_name, ' '), '')")+ours)
		left := strings.Join(strings.Fields(strings.Join(names, " ")), ", ")
		if err != nil || left == "" {
			return dropped, err
		}
		var mayDrop bool
		if failure != nil && conn.QueryRow(ctx, "SELECT rolreplication OR rolsuper FROM pg_catalog.pg_roles WHERE rolname = current_user").Scan(&mayDrop) == nil && !mayDrop {
			return dropped, fmt.Errorf("this role may not drop replication slots, and these retain WAL: %s. Run uninstall once more, as the proxy's role", left)
		}
		if time.Now().After(deadline) {
			return dropped, fmt.Errorf("these replication slots are still in use: %s. Stop their proxies, and run uninstall again", left)
		}
	}
}
