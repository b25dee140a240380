package protocol

import (
	"bytes"
	"os/exec"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestClientsLogInAsThemselves(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 100).Serve("--fallback", "error")
	counts := s.Searcher()
	for role, encryption := range map[string]string{"by_md5": "md5", "by_scram": "scram-sha-256"} {
		s.Admin.Exec("DROP ROLE IF EXISTS " + role + "; SET password_encryption = '" + encryption + "'; CREATE ROLE " + role + " LOGIN PASSWORD 'right' IN ROLE " + s.Owner)
		c := harness.Dial(t, s.ProxyURL(role+":right"))
		harness.WantEqual(t, "user", c.Value("SELECT current_user"), role)
		counts.WantAnswers(role, 1, func() { harness.WantEqual(t, "rows", len(c.Rows(harness.Top, "{1:1}/300")), 10) })
		_, err := pgx.Connect(ctx, s.ProxyURL(role+":wrong"))
		if err == nil {
			t.Fatalf("%s got in with a wrong password", role)
		}
		harness.WantMention(t, err.Error(), "password authentication failed")
	}
}

func TestPsql(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 500).Serve()
	c := s.Searcher()
	psql := func(url string) string {
		cmd := exec.Command(s.PG.Bin("psql"), "-X", "-v", "ON_ERROR_STOP=1", url)
		cmd.Stdin = strings.NewReader(`SET sindi.recall = 1;
			SELECT id, title, -sparse_ip(embedding, '{1:1, 9:2}/300') AS score FROM docs ORDER BY sparse_ip(embedding, '{1:1, 9:2}/300') LIMIT 5;
			\set q '''{2:1}/300'''
			BEGIN; SELECT title FROM docs WHERE tenant_id < 10 ORDER BY embedding <#> :q LIMIT 2; COMMIT;
			\d docs
			\copy (SELECT id FROM docs ORDER BY id LIMIT 3) TO STDOUT`)
		output, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		return string(output)
	}
	harness.WantEqual(t, "psql's output", psql(s.ProxyURL(s.Owner)), psql(s.PG.URL(s.Owner, s.Database)))
	harness.WantEqual(t, "searches that the index answered", c.Answered(), 2)
}

// canceled sends cancel requests until a statement fails, and returns its SQLSTATE.
func canceled(c *harness.Searcher, sql string, running func() bool) string {
	c.T.Helper()
	failure := make(chan error, 1)
	go func() {
		_, err := c.Try(sql)
		failure <- err
	}()
	pgtest.Eventually(c.T, "the statement to run", running)
	pgtest.Eventually(c.T, "the cancel to take effect", func() bool {
		return len(failure) > 0 || c.Conn.PgConn().CancelRequest(ctx) != nil
	})
	if err := <-failure; err != nil {
		return err.Error()
	}
	return "no error"
}

func TestCancel(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.OwnServer(t, pgtest.Options{})).Install().Docs(corpus.Sparsevec, 100).Serve("--wait-timeout", "1h")
	s.Direct.Exec("CREATE FUNCTION slow() RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(3600); END'")
	c := s.Searcher()
	activity := func(condition string) func() bool {
		return func() bool {
			return s.Admin.Value("SELECT "+condition+" FROM pg_stat_activity WHERE pid = $1", c.Conn.PgConn().PID()) == "t"
		}
	}
	const search = " ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 1"
	harness.WantMention(t, canceled(c, "SELECT pg_sleep(3600)", activity("wait_event = 'PgSleep'")), "57014")
	harness.WantMention(t, canceled(c, "SELECT id FROM docs WHERE slow()"+search, activity("wait_event = 'PgSleep' AND query LIKE '%pgsindi_score%'")), "57014")

	resume := s.StallStream()
	s.Direct.Exec("UPDATE docs SET title = 'new'")
	harness.WantMention(t, canceled(c, "SELECT id FROM docs"+search, activity("query LIKE 'SELECT a.attnum%'")), "57014")
	resume()
	c.Finds(harness.Top, "{1:1}/300")
}

func TestCopyAndLargeMessages(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 2000).Serve()
	c := s.Searcher()
	var dump bytes.Buffer
	if _, err := c.Conn.PgConn().CopyTo(ctx, &dump, "COPY (SELECT -id, embedding FROM docs) TO STDOUT"); err != nil {
		t.Fatal(err)
	}
	if _, err := c.Conn.PgConn().CopyFrom(ctx, strings.NewReader("x\n"), "COPY docs (id) FROM STDIN"); err == nil {
		t.Error("a bad COPY succeeded")
	}
	if _, err := c.Conn.PgConn().CopyFrom(ctx, &dump, "COPY docs (id, embedding) FROM STDIN"); err != nil {
		t.Fatal(err)
	}
	harness.WantMention(t, c.Finds(harness.Top, "{1:1}/300")[0], "-")

	long := strings.Repeat("sparse_ip ", 1<<19)
	harness.WantEqual(t, "a 5 MB value comes back", c.Value("SELECT '"+long+"'") == long, true)
	s.Direct.Exec("UPDATE docs SET title = $1 WHERE id = 1", long)
	c.Finds("SELECT title FROM docs WHERE id < 3 AND id > 0 ORDER BY sparse_ip(embedding, '{1:1}/300'), id LIMIT 2")
}

// Such statements would crash the parser, and with it the process.
func TestDeepStatementsAreLeftToPostgres(t *testing.T) {
	_, c := cappedSite(t, 200)
	for _, filter := range []string{
		"0 < 1" + strings.Repeat("+1", 100_000),
		strings.Repeat("NOT ", 100_000) + "true",
		strings.Repeat("(", 50_000) + "true" + strings.Repeat(")", 50_000),
		"id IN (SELECT 1" + strings.Repeat(" UNION SELECT 1", 30_000) + ")",
	} {
		sql := "SELECT id FROM docs WHERE " + filter + " ORDER BY sparse_ip(embedding, '{}') LIMIT 1"
		harness.WantEqual(t, filter[:20], c.Refusal(sql).Code, c.Oracle.Refusal(sql).Code)
	}
	c.Finds(harness.TopOfW)
}

func TestUpstreamThatIsDown(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.OwnServer(t, pgtest.Options{})).Serve()
	s.PG.Stop()
	_, err := pgx.Connect(ctx, s.ProxyURL(s.Owner))
	if err == nil {
		t.Fatal("connected")
	}
	harness.WantMention(t, err.Error(), "cannot connect to Postgres")
}
