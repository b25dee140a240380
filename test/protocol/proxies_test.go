package protocol

import (
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// beside starts a second proxy, and returns a copy of the site that uses it.
func beside(s *harness.Site, flags ...string) *harness.Site {
	other := *s
	return other.Serve(flags...)
}

func TestProxiesNeedNoCoordination(t *testing.T) {
	first := harness.NewSite(t).Docs(corpus.JSONB, 500).Serve()
	second := beside(first, "--data-dir", t.TempDir())
	searchers := []*harness.Searcher{first.Searcher(), second.Searcher()}
	const slots = "SELECT count(*) = $1 FROM pg_replication_slots WHERE database = current_database() AND active"
	first.Admin.Until(slots, 2)

	next := 1000
	writeAndFind := func(writer, reader *harness.Searcher) {
		t.Helper()
		next++
		writer.Exec("INSERT INTO docs (id, embedding) VALUES ($1, $2)", next, harness.OneTerm(corpus.JSONB, 7, float32(next)))
		harness.WantEqual(t, "the best row", reader.Finds(harness.Top, harness.OneTerm(corpus.JSONB, 7, 1))[0], writer.Value("SELECT $1::int8, -$1::float8", next))
	}
	searchers[0].Exec("SET synchronous_commit = off")
	for round := range 40 {
		writeAndFind(searchers[round%2], searchers[1-round%2])
	}

	first.Proxy.Stop(syscall.SIGKILL)
	first.Admin.Until(slots, 1)
	writeAndFind(searchers[1], searchers[1])
	harness.WantEqual(t, "searches that the survivor's index answered", searchers[1].Answered(), 21)
}

func TestCancelThroughAnotherProxy(t *testing.T) {
	first := harness.NewSite(t).Docs(corpus.JSONB, 500).Serve()
	second, c := beside(first), first.Searcher()
	pid, key := c.Conn.PgConn().PID(), c.Conn.PgConn().SecretKey()
	for sql, event := range map[string]string{
		"SELECT pg_sleep(3600)": "PgSleep",
		`SELECT pg_advisory_lock(1) FROM docs ORDER BY sparse_ip(embedding, '{"7": 1}') LIMIT 1`: "advisory",
	} {
		first.Direct.Exec("SELECT pg_advisory_lock(1)")
		outcome := c.Begin(sql)
		first.Admin.Until("SELECT wait_event = $2 FROM pg_stat_activity WHERE pid = $1", pid, event)
		harness.WantEqual(t, sql+" is restricted to the index's keys",
			first.Admin.Value("SELECT query LIKE '%pgsindi_score%' FROM pg_stat_activity WHERE pid = $1", pid) == "t", event == "advisory")
		harness.WantEqual(t, "the reply", harness.DialRaw(t, second.ProxyAddr).Exchange(&pgproto3.CancelRequest{ProcessID: pid, SecretKey: key}), "closed")
		_, err := outcome()
		harness.WantEqual(t, sql, harness.SQLState(err), "57014")
	}
	c.Finds(harness.Top, harness.OneTerm(corpus.JSONB, 7, 1))
}
