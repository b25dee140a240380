package test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// timeouts returns the settings that bound a statement's time on the site's server.
func (s *site) timeouts() []string {
	return s.direct.rows("SELECT name FROM pg_settings WHERE name IN ('statement_timeout', 'transaction_timeout')")
}

func TestWaitForABuildLeavesPostgresItsTime(t *testing.T) {
	s, _ := building(t, "--build-wait", "1h", "--max-fallbacks", "1")
	// One scan holds the only slot, so the other searches also have to queue.
	s.direct.exec("CREATE FUNCTION gate() RETURNS bool STABLE LANGUAGE sql AS 'SELECT pg_advisory_xact_lock_shared(1) IS NOT NULL'")
	s.direct.exec("SELECT pg_advisory_lock(1)")
	holder := s.dialProxy(s.owner)
	holder.exec("BEGIN; SELECT pg_current_xact_id()") // A transaction that has written does not wait for a build.
	held := holder.begin(`SELECT id FROM docs WHERE gate() ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`)
	s.admin.until("SELECT count(*) = 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted")

	for _, timeout := range s.timeouts() {
		c := s.dialProxy(s.owner)
		c.exec("SET " + timeout + " = '3s'")
		wantEqual(t, "the best row under "+timeout, c.value(bestOfW), "7")
		c.exec("SET sindi.fallback = error")
		wantMention(t, c.refusal(bestOfW).Message, "not ready")
	}
	s.direct.exec("SELECT pg_advisory_unlock(1)")
	_, err := held()
	must(t, err)
}

func TestWaitForReplicationLeavesPostgresItsTime(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).linked().serve()
	c := s.searcher()
	defer s.link.hold()()
	s.direct.exec(promote + "7")
	for _, timeout := range s.timeouts() {
		c.exec("SET " + timeout + " = '3s'")
		c.relays(topOfW)
		c.exec("RESET " + timeout)
	}
	wantMention(t, c.watcher.status()[0].Detail, "did not catch up")
}

// Each statement that the proxy sends for the search stays below the timeout, and together they do not.
func TestStatementTimeoutCoversTheWholeSearch(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).serve()
	s.direct.exec(promote + `7; CREATE FUNCTION nap(bigint) RETURNS bool STABLE LANGUAGE plpgsql AS
		'BEGIN PERFORM pg_sleep(0.4) WHERE $1 = 7; RETURN true; END'`)
	c := s.searcher()
	const sql = `SELECT * FROM (SELECT id FROM docs WHERE nap(id) ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1) best`
	c.finds(sql)
	c.exec("SET statement_timeout = '600ms'")
	for _, mode := range queryModes {
		refusal := c.refusal(sql, mode)
		wantEqual(t, fmt.Sprint("the error in mode ", mode), refusal.Code+" "+refusal.Message, "57014 canceling statement due to statement timeout")
		c.exec("SELECT pg_sleep(0.05)") // No cancel request is left over.
	}
	wantMention(t, c.watcher.status()[0].Detail, " 0 left to Postgres")
}

func TestStalledClientsHoldUpNoFallback(t *testing.T) {
	s, _ := building(t, "--build-wait", "0", "--max-fallbacks", "1")
	s.direct.exec(`CREATE FUNCTION chatter(bigint) RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''%'', repeat(''x'', 1000000); RETURN true; END'`)
	const order = ` ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 200`
	const waiting = "SELECT count(*) = $1 FROM pg_stat_activity WHERE wait_event = 'ClientWrite' OR state = 'active' AND wait_event = 'ClientRead' AND query ~ 'LIMIT 200'"
	for i, messages := range []script{
		{query("SELECT repeat('x', 1000000) FROM docs" + order)},
		{query("SELECT id FROM docs WHERE chatter(id)" + order)},
		{&pgproto3.Parse{Query: "SELECT id FROM docs" + order}, &pgproto3.Bind{}, &pgproto3.Flush{}},
	} {
		s.raw(s.proxyAddr).send(messages...)
		s.admin.until(waiting, i+1)
		// Without a free slot, this would queue for a minute.
		c := s.dialProxy(s.owner)
		outcome := c.begin(bestOfW)
		s.admin.until("SELECT state = 'idle' AND query = $2 FROM pg_stat_activity WHERE pid = $1", c.conn.PgConn().PID(), bestOfW)
		best, err := outcome()
		wantEqual(t, "the best row", fmt.Sprint(best, err), "7<nil>")
	}
}

func TestWaitThatFailsIsNotCalledLag(t *testing.T) {
	s := ownSite(t, map[string]string{"wal_writer_delay": "10s"}).docs(corpus.JSONB, 300).serve()
	c := s.searcher()
	// The proxy cannot have the WAL flushed, which a search needs after an asynchronous commit.
	s.admin.exec(`DO $$ DECLARE f regprocedure; BEGIN FOR f IN SELECT oid FROM pg_proc WHERE proname = 'pg_logical_emit_message' LOOP
		EXECUTE format('REVOKE EXECUTE ON FUNCTION %s FROM PUBLIC', f); END LOOP; END $$`)
	c.exec("SET sindi.fallback = error; SET synchronous_commit = off")
	for id := 1; id < 100; id++ {
		c.exec(fmt.Sprint(promote, id))
		if _, err := c.try(bestOfW); err != nil {
			wantMention(t, err.Error(), "could not wait for replication")
			wantEqual(t, "it is called lag", strings.Contains(err.Error(), "catch up"), false)
			return
		}
	}
	t.Error("no search needed a flush")
}
