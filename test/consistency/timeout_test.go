package consistency

import (
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// timeouts returns the settings that bound a statement's time on the site's server.
func timeouts(s *harness.Site) []string {
	return s.Direct.Rows("SELECT name FROM pg_settings WHERE name IN ('statement_timeout', 'transaction_timeout')")
}

func TestWaitForABuildLeavesPostgresItsTime(t *testing.T) {
	s, _ := harness.Building(t, "--build-wait", "1h", "--max-fallbacks", "1")
	// One scan holds the only slot, so the other searches also have to queue.
	s.Direct.Exec("CREATE FUNCTION gate() RETURNS bool STABLE LANGUAGE sql AS 'SELECT pg_advisory_xact_lock_shared(1) IS NOT NULL'")
	s.Direct.Exec("SELECT pg_advisory_lock(1)")
	holder := s.DialProxy(s.Owner)
	holder.Exec("BEGIN; SELECT pg_current_xact_id()") // A transaction that has written does not wait for a build.
	held := holder.Begin(`SELECT id FROM docs WHERE gate() ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`)
	s.Admin.Until("SELECT count(*) = 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted")

	for _, timeout := range timeouts(s) {
		c := s.DialProxy(s.Owner)
		c.Exec("SET " + timeout + " = '3s'")
		harness.WantEqual(t, "the best row under "+timeout, c.Value(harness.BestOfW), "7")
		c.Exec("SET sindi.fallback = error")
		harness.WantMention(t, c.Refusal(harness.BestOfW).Message, "not ready")
	}
	s.Direct.Exec("SELECT pg_advisory_unlock(1)")
	_, err := held()
	harness.Must(t, err)
}

func TestWaitForReplicationLeavesPostgresItsTime(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Linked().Serve()
	c := s.Searcher()
	defer s.Link.Hold()()
	s.Direct.Exec(harness.Promote + "7")
	for _, timeout := range timeouts(s) {
		c.Exec("SET " + timeout + " = '3s'")
		c.Relays(harness.TopOfW)
		c.Exec("RESET " + timeout)
	}
	harness.WantMention(t, c.Watcher.Status()[0].Detail, "did not catch up")
}

// Each statement that the proxy sends for the search stays below the timeout, and together they do not.
func TestStatementTimeoutCoversTheWholeSearch(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve()
	s.Direct.Exec(harness.Promote + `7; CREATE FUNCTION nap(bigint) RETURNS bool STABLE LANGUAGE plpgsql AS
		'BEGIN PERFORM pg_sleep(0.4) WHERE $1 = 7; RETURN true; END'`)
	c := s.Searcher()
	const sql = `SELECT * FROM (SELECT id FROM docs WHERE nap(id) ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1) best`
	c.Finds(sql)
	c.Exec("SET statement_timeout = '600ms'; SET sindi.consistency = eventual") // On a busy machine a wait might not end in time.
	for _, mode := range harness.QueryModes {
		refusal := c.Refusal(sql, mode)
		harness.WantEqual(t, fmt.Sprint("the error in mode ", mode), refusal.Code+" "+refusal.Message, "57014 canceling statement due to statement timeout")
		c.Exec("SELECT pg_sleep(0.05)") // No cancel request is left over.
	}
	harness.WantMention(t, c.Watcher.Status()[0].Detail, " 0 left to Postgres")
}

func TestStalledClientsHoldUpNoFallback(t *testing.T) {
	s, _ := harness.Building(t, "--build-wait", "0", "--max-fallbacks", "1")
	s.Direct.Exec(`CREATE FUNCTION chatter(bigint) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''%'', repeat(''x'', 1000000); RETURN true; END'`)
	const order = ` ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 200`
	const waiting = "SELECT count(*) = $1 FROM pg_stat_activity WHERE wait_event = 'ClientWrite' OR state = 'active' AND wait_event = 'ClientRead' AND query ~ 'LIMIT 200'"
	for i, messages := range []harness.Script{
		{harness.Query("SELECT repeat('x', 1000000) FROM docs" + order)},
		{harness.Query("SELECT id FROM docs WHERE chatter(id)" + order)},
		{&pgproto3.Parse{Query: "SELECT id FROM docs" + order}, &pgproto3.Bind{}, &pgproto3.Flush{}},
	} {
		s.Raw(s.ProxyAddr).Send(messages...)
		s.Admin.Until(waiting, i+1)
		// Without a free slot, this would queue for a minute.
		c := s.DialProxy(s.Owner)
		outcome := c.Begin(harness.BestOfW)
		s.Admin.Until("SELECT state = 'idle' AND query = $2 FROM pg_stat_activity WHERE pid = $1", c.Conn.PgConn().PID(), harness.BestOfW)
		best, err := outcome()
		harness.WantEqual(t, "the best row", fmt.Sprint(best, err), "7<nil>")
	}
}

func TestWaitThatFailsIsNotCalledLag(t *testing.T) {
	s := harness.OwnSite(t, map[string]string{"wal_writer_delay": "10s"}).Docs(corpus.JSONB, 300).Serve()
	c := s.Searcher()
	// After an asynchronous commit a search needs the WAL flushed. Here the proxy's attempt to flush it fails.
	s.Admin.Exec(`DO $$ DECLARE f regprocedure; BEGIN FOR f IN SELECT oid FROM pg_proc WHERE proname = 'pg_logical_emit_message' LOOP
		EXECUTE format('REVOKE EXECUTE ON FUNCTION %s FROM PUBLIC', f); END LOOP; END $$`)
	c.Exec("SET sindi.fallback = error; SET synchronous_commit = off")
	for id := 1; id < 100; id++ {
		c.Exec(fmt.Sprint(harness.Promote, id))
		if _, err := c.Try(harness.BestOfW); err != nil {
			harness.WantMention(t, err.Error(), "could not wait for replication")
			harness.WantEqual(t, "it is called lag", strings.Contains(err.Error(), "catch up"), false)
			return
		}
	}
	t.Error("no search needed a flush")
}
