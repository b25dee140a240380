package test

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

const worstFirst = "SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300') DESC LIMIT 1"

func TestSettings(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 100).serve("--fallback", "error")
	c := s.searcher()
	refusal := c.refusal(worstFirst)
	wantMention(t, refusal.Code+refusal.Message+refusal.Hint, "55000", "least similar", "ascending")

	c.exec("BEGIN; SET LOCAL sindi.fallback = postgres")
	c.rows(worstFirst)
	c.exec("COMMIT; BEGIN")
	wantEqual(t, "code after SET LOCAL has ended", c.refusal(worstFirst).Code, "55000")
	wantEqual(t, "transaction state after the error", c.conn.PgConn().TxStatus(), 'E')
	c.exec("ROLLBACK")
	dial(t, s.proxyURL(s.owner)+"?options=-c%20sindi.fallback%3Dpostgres").rows(worstFirst)

	for setting, valid := range map[string]string{"recall": "up to 1", "fallback": "postgres or error", "consistency": "strong or eventual"} {
		c.exec("SELECT set_config($1, '7', false)", "sindi."+setting)
		wantMention(t, c.refusal(top, "{1:1}/300").Message, "sindi."+setting, valid)
		c.exec("RESET ALL")
	}
	c.exec("SET sindi.consistency = eventual")
	c.finds(top, "{1:1}/300")
}

func TestWaitIsBounded(t *testing.T) {
	t.Parallel()
	s := emptySite(t, ownServer(t, pgtest.Options{})).install().docs(corpus.Sparsevec, 100).serve("--wait-timeout", "50ms")
	c := s.searcher()
	resume := s.stallStream()
	s.direct.exec("UPDATE docs SET embedding = '{1:99}/300' WHERE id = 9")
	c.relays(top, "{1:1}/300")
	wantMention(t, c.status()[0].Detail, "did not catch up")
	if *c.status()[0].LagBytes <= 0 {
		t.Error("the status shows no lag")
	}
	c.exec("SET sindi.consistency = eventual; SET sindi.fallback = error")
	c.wantAnswers("without the wait", 1, func() { wantEqual(t, "rows without the wait", len(c.rows(top, "{1:1}/300")), 10) })
	resume()
	c.exec("RESET sindi.consistency")
	c.watcher.awaitCaughtUp()
	c.finds(top, "{1:1}/300")
}

// stallStream freezes the walsender of the site's own server.
func (s *site) stallStream() (resume func()) {
	pid := s.admin.number("SELECT active_pid FROM pg_replication_slots WHERE database = current_database()")
	if err := syscall.Kill(pid, syscall.SIGSTOP); err != nil {
		s.t.Fatal(err)
	}
	resume = func() { _ = syscall.Kill(pid, syscall.SIGCONT) }
	s.t.Cleanup(resume)
	return resume
}

func (s *session) awaitCaughtUp() {
	s.t.Helper()
	pgtest.Eventually(s.t, "no lag", func() bool { return *s.status()[0].LagBytes == 0 })
}

func TestStatus(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 100).serve()
	c := s.searcher()
	for _, mode := range queryModes {
		row := strings.Split(c.value("show SINDI.status ;", mode), "|")
		wantEqual(t, "status", fmt.Sprint(len(row), row[:4]), "7 [docs embedding ready 98]")
		wantMention(t, row[6], "kernel")
	}
	if *c.status()[0].Bytes <= 0 {
		t.Error("the status shows no size")
	}
	reader := s.role("reader")
	wantEqual(t, "indexes shown to a role without rights", len(s.dialProxy(reader).status()), 0)
	s.direct.exec("GRANT SELECT ON docs TO " + reader)
	wantEqual(t, "indexes shown to a reader", len(s.dialProxy(reader).status()), 1)
}

func TestPrivilegesAndRowSecurity(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 500)
	s.admin.exec("ALTER ROLE " + s.replicator + " BYPASSRLS")
	reader := s.role("reader")
	c, query := s.serve().searcherAs(reader), newVectors(corpus.Sparsevec, 2).next(40)
	wantEqual(t, "without rights", c.refusal(top, query).Error(), c.oracle.refusal(top, query).Error())

	s.direct.exec("GRANT SELECT (title, embedding) ON docs TO " + reader)
	c.awaitReady(1)
	c.relays("SELECT title FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 5", query)
	s.direct.exec("GRANT SELECT (id) ON docs TO " + reader)
	c.awaitReady(1)
	c.finds(top, query)

	s.direct.exec("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON docs USING (tenant_id = 3)")
	c.awaitReady(1)
	c.finds(top, query)
	if c.status()[0].Rows != nil {
		t.Error("the status counts rows that the policy hides")
	}
}

func TestOtherDatabasesAreRelayed(t *testing.T) {
	s, other := newSite(t).docs(corpus.Sparsevec, 100).serve("--fallback", "error"), emptySite(t, cluster).install().docs(corpus.Sparsevec, 300)
	c := s.searcher()
	other.proxyAddr = s.proxyAddr
	wantEqual(t, "rows", other.dialProxy(other.owner).value(top, "{1:1}/300"), other.direct.value(top, "{1:1}/300"))
	wantEqual(t, "searches that the index answered", c.answered(), 0)
}

func TestCommandLine(t *testing.T) {
	t.Parallel()
	s := emptySite(t, cluster)
	serve := "serve --listen 127.0.0.1:0 --upstream " + s.pg.URL(s.replicator, s.database)
	for _, c := range []struct{ env, args, want string }{
		{"", serve + " --recall 2", "up to 1"},
		{"PGSINDI_FALLBACK=never", serve, "postgres or error"},
		{"PGSINDI_WAIT_TIMEOUT=soon", serve, "PGSINDI_WAIT_TIMEOUT"},
		{"PGSINDI_KERNEL=mmx", serve, "portable"},
		{"", serve + " --listen " + s.pg.Addr(), "--listen"},
		{"", serve + " --upstream " + s.pg.URL("nobody", s.database), "check the user"},
		{"", serve + " --nonsense", "pgsindi serve --help"},
		{"PGHOST= PGDATABASE= PGSERVICE=", "install", "--upstream"},
	} {
		output, err := pgsindi(strings.Fields(c.env), strings.Fields(c.args)...)
		wantMention(t, fmt.Sprint(output, err), c.want, "exit status 1")
	}

	p := start(t, []string{"PGSINDI_KERNEL=portable"}, strings.Fields(serve)...)
	s.proxyAddr = p.await(`address=(\S+) kernel=portable`)[1]
	wantMention(t, s.dialProxy(s.owner).refusal("SHOW sindi.status").Hint, "pgsindi install")
	s.install().docs(corpus.JSONB, 100).searcher().finds(top, `{"1": 1}`)
	wantEqual(t, "exit code after SIGTERM", p.stop(syscall.SIGTERM), 0)
}
