package test

import (
	"fmt"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// awaitHeld waits until so many sessions are between the proxy's probe and their statement.
func (s *site) awaitHeld(n int) {
	s.t.Helper()
	s.admin.until(`SELECT count(*) = $1 FROM pg_stat_activity WHERE datname = current_database() AND usename = $2
		AND state = 'active' AND wait_event = 'ClientRead' AND query_start < clock_timestamp() - interval '100 ms'`, n, s.owner)
}

func TestWaitForALaggingStream(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).linked().serve()
	c := s.searcher()
	release := s.link.hold()
	defer release()
	s.direct.exec(promote + "7")

	outcome := c.begin(bestOfW)
	s.awaitHeld(1)
	if err := c.conn.PgConn().CancelRequest(ctx); err != nil {
		t.Fatal(err)
	}
	_, err := outcome()
	wantEqual(t, "a canceled wait", sqlState(err), "57014")

	outcome = c.begin(bestOfW)
	s.awaitHeld(1)
	release()
	best, err := outcome()
	wantEqual(t, "the best row", fmt.Sprint(best, err), "7<nil>")
	wantMention(t, c.status()[0].Detail, "1 answered, 0 left")
}

func TestFallbackDecidesAfterTheWait(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).linked().serve("--wait-timeout", "50ms")
	c := s.searcher()
	defer s.link.hold()()
	s.direct.exec(promote + "7")
	c.relays(topOfW)
	c.exec("SET sindi.fallback = error")
	wantMention(t, c.refusal(topOfW).Message, "did not catch up")
}

// While an open transaction keeps WAL unflushed, a wait for the insert position would hang.
func TestNoWaitForAnOpenTransaction(t *testing.T) {
	s := ownSite(t, map[string]string{"wal_writer_delay": "10s"}).docs(corpus.JSONB, 300).serve()
	c, open := s.searcher(), s.dialDirect(s.owner)
	open.exec("BEGIN; CREATE TABLE other (n int)")
	for id := range 20 {
		s.direct.exec(fmt.Sprint(promote, id))
		open.exec("INSERT INTO other VALUES (1)")
		c.finds(topOfW)
	}
}

// building returns a site whose index cannot be built until finish is called.
func building(t *testing.T, flags ...string) (s *site, finish func()) {
	s = ownSite(t, nil).docs(corpus.JSONB, 300)
	s.direct.exec(promote + "7")
	blocker := s.dialDirect(s.owner)
	blocker.exec("BEGIN; SELECT pg_current_xact_id()")
	s.serve(flags...).dialProxy(s.owner).awaitStatus("building", "waits for open")
	return s, func() { blocker.exec("COMMIT") }
}

func TestSearchWaitsForABuild(t *testing.T) {
	s, finish := building(t, "--build-wait", "1m", "--fallback", "error")
	outcome := s.dialProxy(s.owner).begin(bestOfW)
	s.awaitHeld(1)
	finish()
	best, err := outcome()
	wantEqual(t, "the best row", fmt.Sprint(best, err), "7<nil>")
	wantEqual(t, "searches that the index answered", s.searcher().answered(), 1)
}

func TestOnlySoManyFallbacksRun(t *testing.T) {
	s, finish := building(t, "--build-wait", "0", "--max-fallbacks", "2")
	// Each search stops at its first row, for as long as the gate is shut.
	s.direct.exec("CREATE FUNCTION gate() RETURNS bool STABLE LANGUAGE sql AS 'SELECT pg_advisory_xact_lock_shared(1) IS NOT NULL'")
	const (
		gated  = `SELECT id FROM docs WHERE gate() ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`
		atGate = "SELECT count(*) = $1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
	)
	var outcomes []func() (string, error)
	crowd := func() {
		s.direct.exec("SELECT pg_advisory_lock(1)")
		for i := range 5 {
			outcomes = append(outcomes, s.dialProxy(s.owner).begin(gated, []any{simple}[:i%2]...))
		}
		s.awaitHeld(3)
		s.admin.until(atGate, 2)
	}
	disperse := func() {
		s.direct.exec("SELECT pg_advisory_unlock(1)")
		for _, outcome := range outcomes {
			best, err := outcome()
			wantEqual(t, "the best row", fmt.Sprint(best, err), "7<nil>")
		}
	}
	crowd()
	disperse()

	// Those in the queue turn to the index once it is there.
	crowd()
	finish()
	s.admin.until(atGate, 5)
	disperse()
	c := s.dialProxy(s.owner)
	pgtest.Eventually(t, "the counts", func() bool { return c.status()[0].State == "ready" })
	wantMention(t, c.status()[0].Detail, "3 answered, 7 left")
}
