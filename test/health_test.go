package test

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

func (s *site) awaitRoute(path, want string) {
	s.t.Helper()
	pgtest.Eventually(s.t, path+" to answer "+want, func() bool { return fmt.Sprint(s.get(path)) == want })
}

func TestServingWaitsOnlyForTheIndexesFoundAtStart(t *testing.T) {
	s, finish := building(t, "--http", "127.0.0.1:0")
	wantEqual(t, "/serving at start", fmt.Sprint(s.get("/serving")), "503building public.docs.embedding\n")
	finish()
	c := s.searcher()

	// No slot can be made while this transaction is open, so the indexes stay building.
	blocker := s.dialDirect(s.owner)
	blocker.exec("BEGIN; SELECT pg_current_xact_id()")
	for _, build := range []string{
		"CREATE TABLE later (id int PRIMARY KEY, v jsonb); SELECT sindi.create_index('later', 'v')",
		"DROP TABLE later; ALTER TABLE docs ALTER embedding TYPE jsonb USING embedding || '{}'",
	} {
		s.direct.exec(build)
		building := map[bool]string{true: "later.v", false: "docs.embedding"}[strings.HasPrefix(build, "CREATE")]
		s.awaitRoute("/readyz", "503building public."+building+"\n")
		wantEqual(t, "/serving after "+build, fmt.Sprint(s.get("/serving")), "200serving\n")
	}
	blocker.exec("COMMIT")
	c.awaitReady(1)

	s.restart(false, func(string) error {
		s.awaitRoute("/serving", "503waiting for Postgres\n")
		return nil
	})
	c = s.searcher()
	wantEqual(t, "/serving once Postgres is back", fmt.Sprint(s.get("/serving")), "200serving\n")

	c.exec("BEGIN")
	must(t, s.proxy.cmd.Process.Signal(syscall.SIGTERM))
	s.awaitRoute("/serving", "503stopping\n")
	c.exec("COMMIT")
}

func TestServingDoesNotWaitForAFailedIndex(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).serve("--http", "127.0.0.1:0", "--max-memory", "1kB")
	s.dialProxy(s.owner).awaitFailed("--max-memory")
	wantEqual(t, "/serving", fmt.Sprint(s.get("/serving")), "200serving\n")
}

// lockOut keeps the proxy's role from logging in, as a changed password would, and ends some of its sessions.
func (s *site) lockOut(sessions string) {
	s.t.Helper()
	s.admin.exec("ALTER ROLE " + s.replicator + " NOLOGIN")
	s.admin.exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1 AND backend_type = 'client backend' AND "+sessions, s.replicator)
}

func TestCatalogThatCannotBeRead(t *testing.T) {
	for _, durable := range []bool{false, true} {
		t.Run(fmt.Sprint("data-dir=", durable), func(t *testing.T) {
			s := ownSite(t, map[string]string{"max_wal_size": "32MB", "min_wal_size": "32MB"}).docs(corpus.JSONB, 300)
			flags := []string{"--http", "127.0.0.1:0", "--stream-timeout", "3s"}
			if durable {
				flags = append(flags, "--data-dir", filepath.Join(t.TempDir(), "data"))
			}
			c := s.serve(flags...).searcher()
			figures := func() (n int) {
				_, all := s.get("/metrics")
				return strings.Count(all, "\npgsindi_retained_wal_bytes ") + strings.Count(all, "\npgsindi_replication_lag_bytes{")
			}
			wantEqual(t, "figures of the WAL at first", figures(), 2)

			s.lockOut("true")
			c.awaitStatus("ready", "the replication slot retains WAL until the catalog can be read again")
			wantEqual(t, "figures of the WAL", figures(), 0)
			wantEqual(t, "following", s.metric("following"), 0)
			wantEqual(t, "/serving", fmt.Sprint(s.get("/serving")), "200serving\n")

			// Once the slot retains more than Postgres would keep anyway, the proxy ends its stream.
			for range 4 {
				s.admin.exec("SELECT pg_logical_emit_message(true, 'test', ''), pg_switch_wal()")
			}
			s.direct.exec(promote + "7")
			c.awaitFailed("not permitted to log in")
			s.admin.until("SELECT count(*) FILTER (WHERE active) = 0 AND (count(*) = 0 OR $1) FROM pg_replication_slots", durable)

			s.admin.exec("ALTER ROLE " + s.replicator + " LOGIN")
			c.recovers(topOfW)
			wantEqual(t, "figures of the WAL at last", figures(), 2)
			wantEqual(t, "following at last", s.metric("following"), 1)
		})
	}
}

// The session that reads the catalog lives on, but a checkpoint needs another.
func TestCheckpointThatCannotBeAnchored(t *testing.T) {
	s := ownSite(t, nil).docs(corpus.JSONB, 300).serve("--data-dir", filepath.Join(t.TempDir(), "data"), "--checkpoint-interval", "1s")
	c := s.searcher()
	s.proxy.await("checkpoint written")
	s.admin.until(`SELECT count(*) = 1 FROM pg_stat_activity WHERE usename = $1 AND query = 'SELECT pg_current_wal_flush_lsn()::text'`, s.replicator)
	s.lockOut("query = 'SELECT pg_current_wal_flush_lsn()::text'")
	s.direct.exec(promote + "7")
	written := s.direct.value("SELECT pg_current_wal_flush_lsn()")
	c.awaitStatus("ready", "no checkpoint can be written")
	s.direct.until("SELECT confirmed_flush_lsn >= $1 FROM pg_replication_slots", written)
}
