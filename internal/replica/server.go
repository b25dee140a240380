package replica

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/schema"
)

// A server is what a poll learns besides the definitions.
type server struct {
	database   string
	snapshot   mvcc.Snapshot
	oldestXmin uint64 // that a session of the database holds
	flushed    mvcc.LSN
	retained   int64
	maxWALSize int64
	installed  bool
	sharded    bool   // it is a node of Citus, and the indexes of distributed tables are announced to it
	problem    string // why no index can be kept, with the remedy
}

func readServer(ctx context.Context, conn *pgx.Conn) (s server, err error) {
	var snapshot, walLevel, standbys, application string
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
	).Scan(&s.database, &snapshot, &s.installed, &s.sharded, &recovering, &walLevel, &standbys, &application, &xminAge, &s.flushed, &s.retained,
		&s.maxWALSize)
	version := schema.Version
	if err == nil && s.installed {
		version, err = ReadVersion(ctx, conn)
	}
	if err != nil {
		return s, err
	}
	switch {
	case version != schema.Version:
		s.installed = false
		s.problem = fmt.Sprintf("schema sindi has version %d, and this pgsindi needs version %d. Use a newer pgsindi.",
			version, schema.Version)
	case !s.installed:
		s.problem = `pgsindi is not installed in this database. Run "pgsindi install".`
	case recovering:
		s.problem = "the upstream is a standby. Point --upstream at the primary."
	case walLevel != "logical":
		s.problem = fmt.Sprintf("wal_level is %s. Run ALTER SYSTEM SET wal_level = logical; and restart Postgres.", walLevel)
	case NamesStandby(standbys, application):
		s.problem = fmt.Sprintf("synchronous_standby_names matches %q, so commits would count the proxy as a standby. "+
			"List the real standbys by name.", application)
	}
	s.snapshot, err = mvcc.ParseSnapshot(snapshot)
	// The age counts from the next xid, which may lie past xmax, so this errs on the early side.
	s.oldestXmin = s.snapshot.Xmax - uint64(min(max(xminAge, 0), int64(s.snapshot.Xmax)))
	return s, err
}

// NamesStandby reports whether a value of synchronous_standby_names matches an application_name.
func NamesStandby(setting, application string) bool {
	names := strings.FieldsFunc(setting, func(c rune) bool { return strings.ContainsRune(",()", c) })
	return slices.ContainsFunc(names, func(name string) bool {
		name = strings.Trim(strings.TrimSpace(name), `"`)
		return name == "*" || strings.EqualFold(name, application)
	})
}
