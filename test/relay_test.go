package test

import (
	"bytes"
	"os/exec"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

func TestClientsLogInAsThemselves(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 100).serve("--fallback", "error")
	counts := s.searcher()
	for role, encryption := range map[string]string{"by_md5": "md5", "by_scram": "scram-sha-256"} {
		s.admin.exec("DROP ROLE IF EXISTS " + role + "; SET password_encryption = '" + encryption + "'; CREATE ROLE " + role + " LOGIN PASSWORD 'right' IN ROLE " + s.owner)
		c := dial(t, s.proxyURL(role+":right"))
		wantEqual(t, "user", c.value("SELECT current_user"), role)
		counts.wantAnswers(role, 1, func() { wantEqual(t, "rows", len(c.rows(top, "{1:1}/300")), 10) })
		_, err := pgx.Connect(ctx, s.proxyURL(role+":wrong"))
		if err == nil {
			t.Fatalf("%s got in with a wrong password", role)
		}
		wantMention(t, err.Error(), "password authentication failed")
	}
}

func TestPsql(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 500).serve()
	c := s.searcher()
	psql := func(url string) string {
		cmd := exec.Command(s.pg.Bin("psql"), "-X", "-v", "ON_ERROR_STOP=1", url)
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
	wantEqual(t, "psql's output", psql(s.proxyURL(s.owner)), psql(s.pg.URL(s.owner, s.database)))
	wantEqual(t, "searches that the index answered", c.answered(), 2)
}

// canceled sends cancel requests until a statement fails, and returns its SQLSTATE.
func (c *searcher) canceled(sql string, running func() bool) string {
	c.t.Helper()
	failure := make(chan error, 1)
	go func() {
		_, err := c.try(sql)
		failure <- err
	}()
	pgtest.Eventually(c.t, "the statement to run", running)
	pgtest.Eventually(c.t, "the cancel to take effect", func() bool {
		return len(failure) > 0 || c.conn.PgConn().CancelRequest(ctx) != nil
	})
	if err := <-failure; err != nil {
		return err.Error()
	}
	return "no error"
}

func TestCancel(t *testing.T) {
	t.Parallel()
	s := emptySite(t, ownServer(t, pgtest.Options{})).install().docs(corpus.Sparsevec, 100).serve("--wait-timeout", "1h")
	s.direct.exec("CREATE FUNCTION slow() RETURNS bool STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(3600); END'")
	c := s.searcher()
	activity := func(condition string) func() bool {
		return func() bool {
			return s.admin.value("SELECT "+condition+" FROM pg_stat_activity WHERE pid = $1", c.conn.PgConn().PID()) == "t"
		}
	}
	const search = " ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 1"
	wantMention(t, c.canceled("SELECT pg_sleep(3600)", activity("wait_event = 'PgSleep'")), "57014")
	wantMention(t, c.canceled("SELECT id FROM docs WHERE slow()"+search, activity("wait_event = 'PgSleep' AND query LIKE '%pgsindi_score%'")), "57014")

	resume := s.stallStream()
	s.direct.exec("UPDATE docs SET title = 'new'")
	wantMention(t, c.canceled("SELECT id FROM docs"+search, activity("query LIKE 'SELECT a.attnum%'")), "57014")
	resume()
	c.finds(top, "{1:1}/300")
}

func TestCopyAndLargeMessages(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 2000).serve()
	c := s.searcher()
	var dump bytes.Buffer
	if _, err := c.conn.PgConn().CopyTo(ctx, &dump, "COPY (SELECT -id, embedding FROM docs) TO STDOUT"); err != nil {
		t.Fatal(err)
	}
	if _, err := c.conn.PgConn().CopyFrom(ctx, strings.NewReader("x\n"), "COPY docs (id) FROM STDIN"); err == nil {
		t.Error("a bad COPY succeeded")
	}
	if _, err := c.conn.PgConn().CopyFrom(ctx, &dump, "COPY docs (id, embedding) FROM STDIN"); err != nil {
		t.Fatal(err)
	}
	wantMention(t, c.finds(top, "{1:1}/300")[0], "-")

	long := strings.Repeat("sparse_ip ", 1<<19)
	wantEqual(t, "a 5 MB value comes back", c.value("SELECT '"+long+"'") == long, true)
	s.direct.exec("UPDATE docs SET title = $1 WHERE id = 1", long)
	c.finds("SELECT title FROM docs WHERE id < 3 AND id > 0 ORDER BY sparse_ip(embedding, '{1:1}/300'), id LIMIT 2")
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
		wantEqual(t, filter[:20], c.refusal(sql).Code, c.oracle.refusal(sql).Code)
	}
	c.finds(topOfW)
}

func TestUpstreamThatIsDown(t *testing.T) {
	t.Parallel()
	s := emptySite(t, ownServer(t, pgtest.Options{})).serve()
	s.pg.Stop()
	_, err := pgx.Connect(ctx, s.proxyURL(s.owner))
	if err == nil {
		t.Fatal("connected")
	}
	wantMention(t, err.Error(), "cannot connect to Postgres")
}
