package test

import (
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// beside returns the site with a further proxy in place of its own.
func (s *site) beside(flags ...string) *site {
	other := *s
	return other.serve(flags...)
}

func TestProxiesNeedNoCoordination(t *testing.T) {
	first := newSite(t).docs(corpus.JSONB, 500).serve()
	second := first.beside("--data-dir", t.TempDir())
	searchers := []*searcher{first.searcher(), second.searcher()}
	const slots = "SELECT count(*) = $1 FROM pg_replication_slots WHERE database = current_database() AND active"
	first.admin.until(slots, 2)

	next := 1000
	writeAndFind := func(writer, reader *searcher) {
		t.Helper()
		next++
		writer.exec("INSERT INTO docs (id, embedding) VALUES ($1, $2)", next, one(corpus.JSONB, 7, float32(next)))
		wantEqual(t, "the best row", reader.finds(top, one(corpus.JSONB, 7, 1))[0], writer.value("SELECT $1::int8, -$1::float8", next))
	}
	searchers[0].exec("SET synchronous_commit = off")
	for round := range 40 {
		writeAndFind(searchers[round%2], searchers[1-round%2])
	}

	first.proxy.stop(syscall.SIGKILL)
	first.admin.until(slots, 1)
	writeAndFind(searchers[1], searchers[1])
	wantEqual(t, "searches that the survivor's index answered", searchers[1].answered(), 21)
}

func TestCancelThroughAnotherProxy(t *testing.T) {
	first := newSite(t).docs(corpus.JSONB, 500).serve()
	second, c := first.beside(), first.searcher()
	pid, key := c.conn.PgConn().PID(), c.conn.PgConn().SecretKey()
	for sql, event := range map[string]string{
		"SELECT pg_sleep(3600)": "PgSleep",
		`SELECT pg_advisory_lock(1) FROM docs ORDER BY sparse_ip(embedding, '{"7": 1}') LIMIT 1`: "advisory",
	} {
		first.direct.exec("SELECT pg_advisory_lock(1)")
		outcome := c.begin(sql)
		first.admin.until("SELECT wait_event = $2 FROM pg_stat_activity WHERE pid = $1", pid, event)
		wantEqual(t, sql+" is restricted to the index's keys",
			first.admin.value("SELECT query LIKE '%pgsindi_score%' FROM pg_stat_activity WHERE pid = $1", pid) == "t", event == "advisory")
		wantEqual(t, "the reply", dialRaw(t, second.proxyAddr).exchange(&pgproto3.CancelRequest{ProcessID: pid, SecretKey: key}), "closed")
		_, err := outcome()
		wantEqual(t, sql, sqlState(err), "57014")
	}
	c.finds(top, one(corpus.JSONB, 7, 1))
}
