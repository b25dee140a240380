package security

import (
	"path/filepath"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestOtherRolesCannotTakeTheProxysLock(t *testing.T) {
	d := harness.NewDurable(t)
	d.Expect(1, "")
	stranger := d.DialDirect(d.Role("stranger"))
	// In each round another role takes the lock's key that the previous proxy held. Any role can read that key in pg_locks.
	for range 2 {
		key := stranger.Value("SELECT (classid::int8 << 32) | objid::int8 FROM pg_locks WHERE locktype = 'advisory' AND pid <> pg_backend_pid()")
		d.Proxy.Stop(syscall.SIGTERM)
		stranger.Exec("SELECT pg_advisory_lock($1)", key)
		d.Start().Expect(0, "from=checkpoint")
	}

	// A proxy on a copy of the data directory still detects the first proxy, whichever key the first one holds.
	second := &harness.Durable{Site: new(*d.Site), Dir: filepath.Join(t.TempDir(), "copy")}
	harness.Must(t, harness.CopyTree(d.Dir, second.Dir))
	stranger.Exec("SELECT pg_advisory_unlock_all()")
	second.Start().Proxy.Await("a copy of the folder")
	d.Expect(0, "")
}

func TestInstallWaitsOnlyForAnotherInstall(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.Cluster)
	stranger := s.DialDirect(s.Role("stranger"))
	stranger.Exec("SELECT pg_advisory_lock(31638942974567529)")
	s.Direct.Exec("BEGIN; SET LOCAL statement_timeout = '30s'")
	s.Direct.Exec(schema.Script(""))
	s.Direct.Exec("ROLLBACK")
	stranger.Exec("SELECT pg_advisory_unlock_all()")

	s.Direct.Exec("BEGIN;" + schema.Script(""))
	second, outcome := s.DialDirect(s.Owner), make(chan error)
	go func() { outcome <- schema.Install(ctx, second.Conn, "") }()
	s.Admin.Until("SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'")
	s.Direct.Exec("COMMIT")
	harness.Must(t, <-outcome)
}
