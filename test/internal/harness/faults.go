package harness

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// InvalidateSlots has Postgres remove the WAL of the slots that are behind.
func (s *Site) InvalidateSlots() {
	s.Configure("max_slot_wal_keep_size", "0")
	for range 2 {
		s.Admin.Exec("SELECT pg_logical_emit_message(true, 'test', ''), pg_switch_wal(); CHECKPOINT")
	}
	s.Configure("max_slot_wal_keep_size", "-1")
}

// PromoteStandby restarts the server as a standby and promotes it, which starts a new timeline.
func (s *Site) PromoteStandby() {
	s.Restart(false, func(dataDir string) error {
		signal := filepath.Join(dataDir, "standby.signal")
		return errors.Join(os.WriteFile(signal, nil, 0o666), os.Chmod(signal, 0o666))
	})
	s.Admin.Exec("SELECT pg_promote()")
}

// CommitDuringSearch runs a search, and commits a change after the index has picked the candidates but before
// Postgres gets the statement that contains text. It returns the rows of the search. The site needs a Link.
func (s *Site) CommitDuringSearch(c *Searcher, search, text, change string) string {
	s.T.Helper()
	reached, release := s.Link.StopAt(text)
	c.Exec("DEALLOCATE ALL") // so that the text is sent
	outcome := c.Begin(search, Simple)
	<-reached
	s.Direct.Exec(change)
	release()
	rows, err := outcome()
	Must(s.T, err)
	return rows
}

// Churn repeats a statement in the background, with the number of the round as $1, until stop is called.
func (s *Site) Churn(sql string) (stop func()) {
	writer, done := s.DialDirect(s.Owner), make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for round := 1; ; round++ {
			select {
			case <-done:
				return
			case <-time.After(time.Millisecond): // so as not to outrun a proxy under the race detector
			}
			if _, err := writer.Conn.Exec(ctx, sql, round); err != nil {
				s.T.Errorf("%s: %v", sql, err)
				return
			}
		}
	})
	stop = sync.OnceFunc(func() { close(done); running.Wait() })
	s.T.Cleanup(stop)
	return stop
}

// StallStream freezes the walsender of the site's own server.
func (s *Site) StallStream() (resume func()) {
	pid := s.Admin.Number("SELECT active_pid FROM pg_replication_slots WHERE database = current_database()")
	if err := syscall.Kill(pid, syscall.SIGSTOP); err != nil {
		s.T.Fatal(err)
	}
	resume = func() { _ = syscall.Kill(pid, syscall.SIGCONT) }
	s.T.Cleanup(resume)
	return resume
}

// AwaitDecoding returns once Postgres has sent all that open transactions have written so far, or has no stream.
func (s *Site) AwaitDecoding() {
	s.T.Helper()
	s.Direct.Exec("INSERT INTO other VALUES (1)")
	s.Admin.Until("SELECT coalesce(bool_or(sent_lsn >= $1), true) FROM pg_stat_replication WHERE state IN ('catchup', 'streaming')",
		s.Admin.Value("SELECT pg_current_wal_flush_lsn()"))
}

// AwaitHeld waits until the proxy holds back the searches of n sessions, each after its probe.
func (s *Site) AwaitHeld(n int) {
	s.T.Helper()
	s.Admin.Until(`SELECT count(*) = $1 FROM pg_stat_activity WHERE datname = current_database() AND usename = $2
		AND state = 'active' AND wait_event = 'ClientRead' AND query_start < clock_timestamp() - interval '100 ms'`, n, s.Owner)
}

// Building returns a site whose index cannot be built until finish is called.
func Building(t *testing.T, flags ...string) (s *Site, finish func()) {
	s = OwnSite(t, nil).Docs(corpus.JSONB, 300)
	s.Direct.Exec(Promote + "7")
	blocker := s.DialDirect(s.Owner)
	blocker.Exec("BEGIN; SELECT pg_current_xact_id()")
	s.Serve(flags...).DialProxy(s.Owner).AwaitStatus("building", "waits for open")
	return s, func() { blocker.Exec("COMMIT") }
}
