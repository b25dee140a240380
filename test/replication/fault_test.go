package replication

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestRecoversWithoutACheckpoint(t *testing.T) {
	s := harness.OwnSite(t, map[string]string{"max_replication_slots": "2"}).Docs(corpus.JSONB, 300).Linked().Serve("--stream-timeout", "4s")
	for i, fault := range []func(){
		func() { s.Restart(false, nil) },
		func() { s.Restart(true, nil) },
		s.Link.Cut,
		func() { s.Link.Silence(); s.Proxy.Await("gone silent") },
		func() {
			s.Admin.Exec("SELECT pg_create_physical_replication_slot('one')")
			s.Proxy.Stop(syscall.SIGKILL)
			s.Admin.Until(harness.OurSlots, 0)
			s.Admin.Exec("SELECT pg_create_physical_replication_slot('two')")
			s.Serve().DialProxy(s.Owner).AwaitFailed("max_replication_slots")
			s.Admin.Exec("SELECT pg_drop_replication_slot('two')")
		},
		s.PromoteStandby,
		// The proxy starts while Postgres is down.
		func() {
			s.Proxy.Stop(syscall.SIGKILL)
			s.Restart(true, func(string) error { s.Serve(); return nil })
		},
	} {
		s.Searcher()
		fault()
		s.Direct.Exec(harness.Promote+"$1", i+1)
		c := &harness.Searcher{Session: s.DialProxy(s.Owner), Oracle: s.Direct, Watcher: s.DialProxy(s.Owner)}
		c.Exec("SET sindi.recall = 1")
		c.Recovers(harness.TopOfW)
	}
}

func TestIndexThatDoesNotFit(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300)
	const fill = "INSERT INTO big SELECT n, jsonb_build_object(md5(n::text), 1) FROM generate_series(1, 30000) n"
	s.Direct.Exec("CREATE TABLE big (id int PRIMARY KEY, v jsonb); SELECT sindi.create_index('big', 'v')")
	c := s.Linked().Serve("--max-memory", "1MiB").Searcher()
	check := func() {
		t.Helper()
		c.AwaitFailed("--max-memory is 1.0 MiB")
		c.Relays(searchOf("big", "v"))
		s.Direct.Exec(harness.Promote + "7")
		c.Finds(harness.TopOfW)
	}
	s.Direct.Exec(fill)
	check()
	s.Proxy.Stop(syscall.SIGTERM)
	s.Serve("--max-memory", "1MiB")
	c = &harness.Searcher{Session: s.DialProxy(s.Owner), Oracle: s.Direct, Watcher: s.DialProxy(s.Owner)}
	c.Exec("SET sindi.recall = 1")
	check()

	s.Direct.Until("SELECT pg_stat_get_live_tuples('big'::regclass) > 0")
	s.Direct.Exec("DELETE FROM big WHERE id > 100; ANALYZE big")
	s.Direct.Close() // which reports its statistics
	c.AwaitReady(2)

	output, _ := harness.Run(nil, "serve", "--upstream", "host=127.0.0.1", "--max-memory", "lots")
	harness.WantMention(t, output, "not a size such as")
	harness.WantEqual(t, "loads that were given up", strings.Count(s.Proxy.Output.String(), "index failed to load"), 1)
}

// The stream then asks for each transaction at its commit, which Postgres holds until then.
func TestNoRoomForALargeTransaction(t *testing.T) {
	s := harness.OwnSite(t, map[string]string{"logical_decoding_work_mem": "64kB"}).Docs(corpus.JSONB, 300)
	s.Direct.Exec("ALTER TABLE docs ALTER title SET STORAGE EXTERNAL")
	s.Env = []string{"TMPDIR=/nonexistent"}
	c := s.Serve().Searcher()
	for id := range 2 {
		s.Direct.Exec(fmt.Sprint("UPDATE docs SET title = repeat('x', 10000); ", harness.Promote, id+1))
		s.Proxy.Await("cannot hold a large transaction")
		c.Recovers(harness.TopOfW)
	}
	harness.WantEqual(t, "streams that ended", strings.Count(s.Proxy.Output.String(), "replication stream ended"), 1)
}

// A smart shutdown waits for every session to end, and tells none of them.
func TestSmartShutdown(t *testing.T) {
	s := harness.OwnSite(t, nil).Docs(corpus.JSONB, 300).Serve()
	c := s.Searcher()
	dataDir := s.Admin.Value("SHOW data_directory")
	for _, session := range []*harness.Session{c.Session, c.Oracle, c.Watcher, s.Admin, s.Direct} {
		session.Close()
	}
	harness.Must(t, s.PG.Run(ctx, "pg_ctl", "stop", "--mode=smart", "--timeout=100", "--pgdata", dataDir))
	s.Restart(false, nil)
	s.Searcher().Finds(harness.TopOfW)
}
