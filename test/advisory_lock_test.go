package test

import (
	"path/filepath"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/schema"
)

func TestOtherRolesCannotTakeTheProxysLock(t *testing.T) {
	d := newDurable(t)
	d.expect(1, "")
	stranger := d.dialDirect(d.role("stranger"))
	// Each round takes the key that the last proxy held, as pg_locks shows it to everyone.
	for range 2 {
		key := stranger.value("SELECT (classid::int8 << 32) | objid::int8 FROM pg_locks WHERE locktype = 'advisory' AND pid <> pg_backend_pid()")
		d.proxy.stop(syscall.SIGTERM)
		stranger.exec("SELECT pg_advisory_lock($1)", key)
		d.start().expect(0, "from=checkpoint")
	}

	// A proxy on a copy of the folder still sees the first one, whatever key that has had to take.
	second := &durable{site: new(*d.site), dir: filepath.Join(t.TempDir(), "copy")}
	must(t, copyTree(d.dir, second.dir))
	stranger.exec("SELECT pg_advisory_unlock_all()")
	second.start().proxy.await("a copy of the folder")
	d.expect(0, "")
}

func TestInstallWaitsOnlyForAnotherInstall(t *testing.T) {
	t.Parallel()
	s := emptySite(t, cluster)
	stranger := s.dialDirect(s.role("stranger"))
	stranger.exec("SELECT pg_advisory_lock(31638942974567529)")
	s.direct.exec("BEGIN; SET LOCAL statement_timeout = '30s'")
	s.direct.exec(schema.Script(""))
	s.direct.exec("ROLLBACK")
	stranger.exec("SELECT pg_advisory_unlock_all()")

	s.direct.exec("BEGIN;" + schema.Script(""))
	second, outcome := s.dialDirect(s.owner), make(chan error)
	go func() { outcome <- schema.Install(ctx, second.conn, "") }()
	s.admin.until("SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'")
	s.direct.exec("COMMIT")
	must(t, <-outcome)
}
