package consistency

import (
	"fmt"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestWaitForALaggingStream(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Linked().Serve()
	c := s.Searcher()
	release := s.Link.Hold()
	defer release()
	s.Direct.Exec(harness.Promote + "7")

	outcome := c.Begin(harness.BestOfW)
	s.AwaitHeld(1)
	if err := c.Conn.PgConn().CancelRequest(ctx); err != nil {
		t.Fatal(err)
	}
	_, err := outcome()
	harness.WantEqual(t, "a canceled wait", harness.SQLState(err), "57014")

	outcome = c.Begin(harness.BestOfW)
	s.AwaitHeld(1)
	release()
	best, err := outcome()
	harness.WantEqual(t, "the best row", fmt.Sprint(best, err), "7<nil>")
	harness.WantMention(t, c.Status()[0].Detail, "1 answered, 0 left")
}

func TestFallbackDecidesAfterTheWait(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Linked().Serve("--wait-timeout", "50ms")
	c := s.Searcher()
	defer s.Link.Hold()()
	s.Direct.Exec(harness.Promote + "7")
	c.Relays(harness.TopOfW)
	c.Exec("SET sindi.fallback = error")
	harness.WantMention(t, c.Refusal(harness.TopOfW).Message, "did not catch up")
}

// While an open transaction keeps WAL unflushed, a wait for the insert position would hang.
func TestNoWaitForAnOpenTransaction(t *testing.T) {
	s := harness.OwnSite(t, map[string]string{"wal_writer_delay": "10s"}).Docs(corpus.JSONB, 300).Serve()
	c, open := s.Searcher(), s.DialDirect(s.Owner)
	open.Exec("BEGIN; CREATE TABLE other (n int)")
	for id := range 20 {
		s.Direct.Exec(fmt.Sprint(harness.Promote, id))
		open.Exec("INSERT INTO other VALUES (1)")
		c.Finds(harness.TopOfW)
	}
}

func TestSearchWaitsForABuild(t *testing.T) {
	s, finish := harness.Building(t, "--build-wait", "1m", "--fallback", "error")
	outcome := s.DialProxy(s.Owner).Begin(harness.BestOfW)
	s.AwaitHeld(1)
	finish()
	best, err := outcome()
	harness.WantEqual(t, "the best row", fmt.Sprint(best, err), "7<nil>")
	harness.WantEqual(t, "searches that the index answered", s.Searcher().Answered(), 1)
}

func TestOnlySoManyFallbacksRun(t *testing.T) {
	s, finish := harness.Building(t, "--build-wait", "0", "--max-fallbacks", "2")
	// Each search blocks at its first row, until the test releases it.
	s.Direct.Exec("CREATE FUNCTION gate() RETURNS bool STABLE LANGUAGE sql AS 'SELECT pg_advisory_xact_lock_shared(1) IS NOT NULL'")
	const (
		gated  = `SELECT id FROM docs WHERE gate() ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`
		atGate = "SELECT count(*) = $1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
	)
	var outcomes []func() (string, error)
	crowd := func() {
		s.Direct.Exec("SELECT pg_advisory_lock(1)")
		for i := range 5 {
			outcomes = append(outcomes, s.DialProxy(s.Owner).Begin(gated, []any{harness.Simple}[:i%2]...))
		}
		s.AwaitHeld(3)
		s.Admin.Until(atGate, 2)
	}
	disperse := func() {
		s.Direct.Exec("SELECT pg_advisory_unlock(1)")
		for _, outcome := range outcomes {
			best, err := outcome()
			harness.WantEqual(t, "the best row", fmt.Sprint(best, err), "7<nil>")
		}
	}
	crowd()
	disperse()

	// The searches in the queue are answered by the index once it is ready.
	crowd()
	finish()
	s.Admin.Until(atGate, 5)
	disperse()
	c := s.DialProxy(s.Owner)
	pgtest.Eventually(t, "the counts", func() bool { return c.Status()[0].State == "ready" })
	harness.WantMention(t, c.Status()[0].Detail, "3 answered, 7 left")
}

// The snapshot will never see the table as the index has it, so there is nothing to wait for.
func TestNoWaitUnderASnapshotFromBeforeAPartition(t *testing.T) {
	s := harness.NewSite(t).Tenants(3, 300).Serve("--build-wait", "1h")
	c := s.Searcher()
	c.Exec("SET sindi.fallback = error; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
	s.Direct.Exec("CREATE TABLE docs_9 PARTITION OF docs FOR VALUES IN (9)")
	c.Watcher.AwaitReady(1)
	harness.WantMention(t, c.Refusal("SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 3").Message, "since the transaction's snapshot")
}
