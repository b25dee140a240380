package search

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

const worstFirst = "SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300') DESC LIMIT 1"

func TestSettings(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 100).Serve("--fallback", "error")
	c := s.Searcher()
	refusal := c.Refusal(worstFirst)
	harness.WantMention(t, refusal.Code+refusal.Message+refusal.Hint, "55000", "least similar", "ascending")

	c.Exec("BEGIN; SET LOCAL sindi.fallback = postgres")
	c.Rows(worstFirst)
	c.Exec("COMMIT; BEGIN")
	harness.WantEqual(t, "code after SET LOCAL has ended", c.Refusal(worstFirst).Code, "55000")
	harness.WantEqual(t, "transaction state after the error", c.Conn.PgConn().TxStatus(), 'E')
	c.Exec("ROLLBACK")
	harness.Dial(t, s.ProxyURL(s.Owner)+"?options=-c%20sindi.fallback%3Dpostgres").Rows(worstFirst)

	for setting, valid := range map[string]string{"recall": "up to 1", "fallback": "postgres or error", "consistency": "strong or eventual"} {
		c.Exec("SELECT set_config($1, '7', false)", "sindi."+setting)
		harness.WantMention(t, c.Refusal(harness.Top, "{1:1}/300").Message, "sindi."+setting, valid)
		c.Exec("RESET ALL")
	}
	c.Exec("SET sindi.consistency = eventual")
	c.Finds(harness.Top, "{1:1}/300")
}

func TestWaitIsBounded(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.OwnServer(t, pgtest.Options{})).Install().Docs(corpus.Sparsevec, 100).Serve("--wait-timeout", "50ms")
	c := s.Searcher()
	resume := s.StallStream()
	s.Direct.Exec("UPDATE docs SET embedding = '{1:99}/300' WHERE id = 9")
	c.Relays(harness.Top, "{1:1}/300")
	harness.WantMention(t, c.Status()[0].Detail, "did not catch up")
	if *c.Status()[0].LagBytes <= 0 {
		t.Error("the status shows no lag")
	}
	c.Exec("SET sindi.consistency = eventual; SET sindi.fallback = error")
	c.WantAnswers("without the wait", 1, func() { harness.WantEqual(t, "rows without the wait", len(c.Rows(harness.Top, "{1:1}/300")), 10) })
	resume()
	c.Exec("RESET sindi.consistency")
	awaitCaughtUp(c.Watcher)
	c.Finds(harness.Top, "{1:1}/300")
}

func awaitCaughtUp(s *harness.Session) {
	s.T.Helper()
	pgtest.Eventually(s.T, "no lag", func() bool { return *s.Status()[0].LagBytes == 0 })
}

func TestStatus(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 100).Serve()
	c := s.Searcher()
	for _, mode := range harness.QueryModes {
		row := strings.Split(c.Value("show SINDI.status ;", mode), "|")
		harness.WantEqual(t, "status", fmt.Sprint(len(row), row[:4]), "7 [docs embedding ready 98]")
		harness.WantMention(t, row[6], "kernel")
	}
	if *c.Status()[0].Bytes <= 0 {
		t.Error("the status shows no size")
	}
	reader := s.Role("reader")
	harness.WantEqual(t, "indexes shown to a role without rights", len(s.DialProxy(reader).Status()), 0)
	s.Direct.Exec("GRANT SELECT ON docs TO " + reader)
	harness.WantEqual(t, "indexes shown to a reader", len(s.DialProxy(reader).Status()), 1)
}

func TestPrivilegesAndRowSecurity(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 500)
	s.Admin.Exec("ALTER ROLE " + s.Replicator + " BYPASSRLS")
	reader := s.Role("reader")
	c, query := s.Serve().SearcherAs(reader), harness.NewVectors(corpus.Sparsevec, 2).Next(40)
	harness.WantEqual(t, "without rights", c.Refusal(harness.Top, query).Error(), c.Oracle.Refusal(harness.Top, query).Error())

	s.Direct.Exec("GRANT SELECT (title, embedding) ON docs TO " + reader)
	c.AwaitReady(1)
	c.Relays("SELECT title FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 5", query)
	s.Direct.Exec("GRANT SELECT (id) ON docs TO " + reader)
	c.AwaitReady(1)
	c.Finds(harness.Top, query)

	s.Direct.Exec("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON docs USING (tenant_id = 3)")
	c.AwaitReady(1)
	c.Finds(harness.Top, query)
	if c.Status()[0].Rows != nil {
		t.Error("the status counts rows that the policy hides")
	}
}

func TestOtherDatabasesAreRelayed(t *testing.T) {
	s, other := harness.NewSite(t).Docs(corpus.Sparsevec, 100).Serve("--fallback", "error"), harness.EmptySite(t, harness.Cluster).Install().Docs(corpus.Sparsevec, 300)
	c := s.Searcher()
	other.ProxyAddr = s.ProxyAddr
	harness.WantEqual(t, "rows", other.DialProxy(other.Owner).Value(harness.Top, "{1:1}/300"), other.Direct.Value(harness.Top, "{1:1}/300"))
	harness.WantEqual(t, "searches that the index answered", c.Answered(), 0)
}

func TestCommandLine(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.Cluster)
	serve := "serve --listen 127.0.0.1:0 --upstream " + s.PG.URL(s.Replicator, s.Database)
	for _, c := range []struct{ env, args, want string }{
		{"", serve + " --recall 2", "up to 1"},
		{"PGSINDI_FALLBACK=never", serve, "postgres or error"},
		{"PGSINDI_WAIT_TIMEOUT=soon", serve, "PGSINDI_WAIT_TIMEOUT"},
		{"PGSINDI_KERNEL=mmx", serve, "portable"},
		{"", serve + " --listen " + s.PG.Addr(), "--listen"},
		{"", serve + " --upstream " + s.PG.URL("nobody", s.Database), "check the user"},
		{"", serve + " --nonsense", "pgsindi serve --help"},
		{"PGHOST= PGDATABASE= PGSERVICE=", "install", "--upstream"},
	} {
		output, err := harness.Run(strings.Fields(c.env), strings.Fields(c.args)...)
		harness.WantMention(t, fmt.Sprint(output, err), c.want, "exit status 1")
	}

	p := harness.Start(t, []string{"PGSINDI_KERNEL=portable"}, strings.Fields(serve)...)
	s.ProxyAddr = p.Await(`address=(\S+) kernel=portable`)[1]
	harness.WantMention(t, s.DialProxy(s.Owner).Refusal("SHOW sindi.status").Hint, "pgsindi install")
	s.Install().Docs(corpus.JSONB, 100).Searcher().Finds(harness.Top, `{"1": 1}`)
	harness.WantEqual(t, "exit code after SIGTERM", p.Stop(syscall.SIGTERM), 0)
}
