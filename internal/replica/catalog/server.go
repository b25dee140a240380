package catalog

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/schema"
)

// A Server is the state of the server and the database, apart from the indexes.
type Server struct {
	Database   string
	Snapshot   mvcc.Snapshot
	OldestXmin uint64   // the oldest xmin that a session of the database holds
	Flushed    mvcc.LSN // zero on a standby
	Retained   int64    // the most bytes of WAL that a slot of any proxy retains
	MaxWALSize int64    // about how many bytes of WAL Postgres keeps even without a slot
	Installed  bool     // the schema sindi exists, in the version that this program needs
	Sharded    bool     // it is a node of Citus, to which the indexes of distributed tables are announced
	Problem    string   // why no index can be built, with the remedy; empty if they can
}

// ReadServer reads the server's state, and checks that a replica can follow it.
func ReadServer(ctx context.Context, conn *pgx.Conn) (s Server, err error) {
	var walLevel, standbys, application string
	var recovering bool
	var xminAge int64
	err = conn.QueryRow(ctx, `
		SELECT current_database(), pg_current_snapshot()::text, to_regclass('sindi.schema_version') IS NOT NULL,
		       EXISTS (SELECT FROM pg_publication WHERE pubname = $2), pg_is_in_recovery(), current_setting('wal_level'),
		       current_setting('synchronous_standby_names'), current_setting('application_name'),
		       (SELECT coalesce(max(age(backend_xmin)), 0) FROM pg_stat_activity WHERE datname = current_database()),
		       flushed::text, (SELECT coalesce(greatest(max(flushed - restart_lsn), 0), 0)::int8 FROM pg_replication_slots
		                        WHERE database = current_database() AND starts_with(slot_name, $1)),
		       pg_size_bytes(current_setting('max_wal_size'))
		  FROM (SELECT CASE WHEN pg_is_in_recovery() THEN '0/0' ELSE pg_current_wal_flush_lsn() END) AS wal (flushed)`,
		schema.SlotPrefix, schema.Announcements,
	).Scan(&s.Database, &s.Snapshot, &s.Installed, &s.Sharded, &recovering, &walLevel, &standbys, &application,
		&xminAge, &s.Flushed, &s.Retained, &s.MaxWALSize)
	version := schema.Version
	if err == nil && s.Installed {
		version, err = ReadVersion(ctx, conn)
	}
	if err != nil {
		return s, err
	}
	switch {
	case version != schema.Version:
		s.Installed = false
		s.Problem = fmt.Sprintf("schema sindi has version %d, and this pgsindi needs version %d. Use a newer pgsindi.",
			version, schema.Version)
	case !s.Installed:
		s.Problem = `pgsindi is not installed in this database. Run "pgsindi install".`
	case recovering:
		s.Problem = "the upstream is a standby. Point --upstream at the primary."
	case walLevel != "logical":
		s.Problem = fmt.Sprintf("wal_level is %s. Run ALTER SYSTEM SET wal_level = logical; and restart Postgres.", walLevel)
	case NamesStandby(standbys, application):
		s.Problem = fmt.Sprintf("synchronous_standby_names matches %q, so commits would count the proxy as a standby. "+
			"List the real standbys by name.", application)
	}
	// An age counts from the next xid, which may be past xmax. The result may therefore be too old, which is safe.
	s.OldestXmin = s.Snapshot.Xmax - uint64(min(max(xminAge, 0), int64(s.Snapshot.Xmax)))
	return s, nil
}

// NamesStandby reports whether a value of synchronous_standby_names matches an application_name.
func NamesStandby(setting, application string) bool {
	names := strings.FieldsFunc(setting, func(c rune) bool { return strings.ContainsRune(",()", c) })
	return slices.ContainsFunc(names, func(name string) bool {
		name = strings.Trim(strings.TrimSpace(name), `"`)
		return name == "*" || strings.EqualFold(name, application)
	})
}
