package operations

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func awaitRoute(s *harness.Site, path, want string) {
	s.T.Helper()
	pgtest.Eventually(s.T, path+" to answer "+want, func() bool { return fmt.Sprint(s.Get(path)) == want })
}

func TestServingWaitsOnlyForTheIndexesFoundAtStart(t *testing.T) {
	s, finish := harness.Building(t, "--http", "127.0.0.1:0")
	harness.WantEqual(t, "/serving at start", fmt.Sprint(s.Get("/serving")), "503building public.docs.embedding\n")
	finish()
	c := s.Searcher()

	// No slot can be made while this transaction is open, so the indexes stay building.
	blocker := s.DialDirect(s.Owner)
	blocker.Exec("BEGIN; SELECT pg_current_xact_id()")
	for _, build := range []string{
		"CREATE TABLE later (id int PRIMARY KEY, v jsonb); SELECT sindi.create_index('later', 'v')",
		"DROP TABLE later; ALTER TABLE docs ALTER embedding TYPE jsonb USING embedding || '{}'",
	} {
		s.Direct.Exec(build)
		building := map[bool]string{true: "later.v", false: "docs.embedding"}[strings.HasPrefix(build, "CREATE")]
		awaitRoute(s, "/readyz", "503building public."+building+"\n")
		harness.WantEqual(t, "/serving after "+build, fmt.Sprint(s.Get("/serving")), "200serving\n")
	}
	blocker.Exec("COMMIT")
	c.AwaitReady(1)

	s.Restart(false, func(string) error {
		awaitRoute(s, "/serving", "503waiting for Postgres\n")
		return nil
	})
	c = s.Searcher()
	harness.WantEqual(t, "/serving once Postgres is back", fmt.Sprint(s.Get("/serving")), "200serving\n")

	c.Exec("BEGIN")
	harness.Must(t, s.Proxy.Cmd.Process.Signal(syscall.SIGTERM))
	awaitRoute(s, "/serving", "503stopping\n")
	c.Exec("COMMIT")
}

func TestServingDoesNotWaitForAFailedIndex(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve("--http", "127.0.0.1:0", "--max-memory", "1kB")
	s.DialProxy(s.Owner).AwaitFailed("--max-memory")
	harness.WantEqual(t, "/serving", fmt.Sprint(s.Get("/serving")), "200serving\n")
}

// lockOut keeps the proxy's role from logging in, as a changed password would, and ends some of its sessions.
func lockOut(s *harness.Site, sessions string) {
	s.T.Helper()
	s.Admin.Exec("ALTER ROLE " + s.Replicator + " NOLOGIN")
	s.Admin.Exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1 AND backend_type = 'client backend' AND "+sessions, s.Replicator)
}

func TestCatalogThatCannotBeRead(t *testing.T) {
	for _, durable := range []bool{false, true} {
		t.Run(fmt.Sprint("data-dir=", durable), func(t *testing.T) {
			s := harness.OwnSite(t, map[string]string{"max_wal_size": "32MB", "min_wal_size": "32MB"}).Docs(corpus.JSONB, 300)
			flags := []string{"--http", "127.0.0.1:0", "--stream-timeout", "3s"}
			if durable {
				flags = append(flags, "--data-dir", filepath.Join(t.TempDir(), "data"))
			}
			c := s.Serve(flags...).Searcher()
			figures := func() (n int) {
				_, all := s.Get("/metrics")
				return strings.Count(all, "\npgsindi_retained_wal_bytes ") + strings.Count(all, "\npgsindi_replication_lag_bytes{")
			}
			harness.WantEqual(t, "figures of the WAL at first", figures(), 2)

			lockOut(s, "true")
			c.AwaitStatus("ready", "the replication slot retains WAL until the catalog can be read again")
			harness.WantEqual(t, "figures of the WAL", figures(), 0)
			harness.WantEqual(t, "following", s.Metric("following"), 0)
			harness.WantEqual(t, "/serving", fmt.Sprint(s.Get("/serving")), "200serving\n")

			// Once the slot retains more than Postgres would keep anyway, the proxy ends its stream.
			for range 4 {
				s.Admin.Exec("SELECT pg_logical_emit_message(true, 'test', ''), pg_switch_wal()")
			}
			s.Direct.Exec(harness.Promote + "7")
			c.AwaitFailed("not permitted to log in")
			s.Admin.Until("SELECT count(*) FILTER (WHERE active) = 0 AND (count(*) = 0 OR $1) FROM pg_replication_slots", durable)

			s.Admin.Exec("ALTER ROLE " + s.Replicator + " LOGIN")
			c.Recovers(harness.TopOfW)
			harness.WantEqual(t, "figures of the WAL at last", figures(), 2)
			harness.WantEqual(t, "following at last", s.Metric("following"), 1)
		})
	}
}

// The session that reads the catalog lives on, but a checkpoint needs another.
func TestCheckpointThatCannotBeAnchored(t *testing.T) {
	s := harness.OwnSite(t, nil).Docs(corpus.JSONB, 300).Serve("--data-dir", filepath.Join(t.TempDir(), "data"), "--checkpoint-interval", "1s")
	c := s.Searcher()
	s.Proxy.Await("checkpoint written")
	s.Admin.Until(`SELECT count(*) = 1 FROM pg_stat_activity WHERE usename = $1 AND query = 'SELECT pg_current_wal_flush_lsn()::text'`, s.Replicator)
	lockOut(s, "query = 'SELECT pg_current_wal_flush_lsn()::text'")
	s.Direct.Exec(harness.Promote + "7")
	written := s.Direct.Value("SELECT pg_current_wal_flush_lsn()")
	c.AwaitStatus("ready", "no checkpoint can be written")
	s.Direct.Until("SELECT confirmed_flush_lsn >= $1 FROM pg_replication_slots", written)
}
