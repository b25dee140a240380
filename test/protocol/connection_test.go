package protocol

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestProtocolVersions(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 100).Serve()
	c := s.Searcher()
	for _, minor := range []uint32{0, 2, 99} {
		startup := s.Startup(s.Owner, 3<<16|minor)
		startup.Parameters["_pq_.unknown"] = "1"
		var traces [][]string
		before := c.Answered()
		for _, address := range []string{s.ProxyAddr, s.PG.Addr()} {
			raw := harness.DialRaw(t, address)
			raw.Send(startup, harness.Query(harness.TopOfW)) // ahead of the login's outcome
			traces = append(traces, append(raw.Until("ReadyForQuery"), raw.Until("ReadyForQuery")...))
		}
		harness.WantEqual(t, fmt.Sprint("the difference in 3.", minor), harness.Difference(traces[0], traces[1]), "")
		harness.WantEqual(t, "searches that the index answered", c.Answered()-before, 1)
	}
	harness.WantMention(t, harness.DialRaw(t, s.ProxyAddr).Exchange(s.Startup(s.Owner, 2<<16)), "unsupported frontend protocol 2.0")

	long := &harness.Searcher{Session: harness.Dial(t, s.ProxyURL(s.Owner)+"?max_protocol_version=3.2")}
	harness.WantMention(t, canceled(long, "SELECT pg_sleep(3600)", func() bool {
		return s.Admin.Value("SELECT wait_event FROM pg_stat_activity WHERE pid = $1", long.Conn.PgConn().PID()) == "PgSleep"
	}), "57014")
}

func TestUnixSockets(t *testing.T) {
	t.Parallel()
	self, err := user.Current()
	harness.Must(t, err)
	upstreamDir, dir, role := harness.OpenDir(t), harness.OpenDir(t), pgx.Identifier{self.Username}.Sanitize()
	s := harness.EmptySite(t, harness.OwnServer(t, pgtest.Options{
		Settings: map[string]string{"unix_socket_directories": upstreamDir}, HBA: []string{"local all " + role + " peer", "local replication all peer", "local all all trust"},
	})).Install().Docs(corpus.JSONB, 100)
	s.Admin.Exec("DO $$BEGIN CREATE ROLE " + role + " LOGIN REPLICATION; EXCEPTION WHEN duplicate_object THEN END$$")
	_, port, _ := net.SplitHostPort(s.PG.Addr())
	flags := []string{"--listen", dir, "--upstream", fmt.Sprintf("host=%s port=%s user=%s dbname=%s", upstreamDir, port, s.Replicator, s.Database)}
	as := func(role string) string {
		return fmt.Sprintf("host=%s port=6432 user=%s dbname=%s", dir, role, s.Database)
	}

	s.Serve(flags...).Searcher().Finds(harness.TopOfW)
	harness.WantEqual(t, "the role", s.Psql(as(s.Owner), "SELECT current_user"), s.Owner)
	harness.WantMention(t, s.Psql(as(self.Username), "SELECT 1"), "as the proxy's own system user", "--allow-trust")
	for _, replication := range []string{"F", "database", "true"} {
		harness.WantMention(t, s.Psql(as(self.Username)+" replication="+replication, "SELECT 1"), "--allow-trust")
	}
	output, _ := harness.Run(nil, append([]string{"serve"}, flags...)...)
	harness.WantMention(t, output, "in use", "--listen")

	s.Proxy.Stop(syscall.SIGKILL)
	s.Serve(append(flags, "--allow-trust")...)
	harness.WantEqual(t, "the role", s.Psql(as(self.Username), "SELECT current_user"), self.Username)
	s.Proxy.Stop(syscall.SIGTERM)
	left, _ := os.ReadDir(dir)
	harness.WantEqual(t, "sockets left", len(left), 0)
}

func TestUpstreamThatIsSilent(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Must(t, err)
	defer silent.Close()
	p := harness.Start(t, nil, "serve", "--listen", "127.0.0.1:0", "--upstream", "postgres://app:hush-hush@"+silent.Addr().String()+"/shop?connect_timeout=1")
	_, err = pgx.Connect(ctx, "postgres://app@"+p.Await(`msg=listening address=(\S+)`)[1]+"/shop")
	harness.WantEqual(t, "the error", harness.SQLState(err), "08006")

	title, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", p.Cmd.Process.Pid))
	if err != nil { // macOS has no /proc, and a bare Linux has no ps
		title, err = exec.Command("ps", "-ww", "-o", "args=", "-p", fmt.Sprint(p.Cmd.Process.Pid)).Output()
	}
	harness.Must(t, err)
	harness.WantMention(t, string(title), "app:*********@")
	harness.WantEqual(t, "the password is in the log", strings.Contains(p.Output.String(), "hush"), false)
	output, _ := harness.Run(nil, "serve", "--upstream", "host=127.0.0.1 password = hush port=none")
	harness.WantMention(t, output, "password = ****", "port")
}

func TestSeveralHosts(t *testing.T) {
	s := harness.NewSite(t)
	first := harness.OwnServer(t, pgtest.Options{})
	var c *harness.Searcher
	harness.Must(t, first.Restart(ctx, false, func(string) error {
		s.Serve("--upstream", fmt.Sprintf("postgres://%s@%s,%s/%s", s.Replicator, first.Addr(), s.PG.Addr(), s.Database))
		c = &harness.Searcher{Session: s.DialProxy(s.Owner)}
		return nil
	}))
	harness.WantMention(t, canceled(c, "SELECT pg_sleep(3600)", func() bool { return true }), "57014")

	// The server has no TLS, and being named twice does not make it a case of sslmode=prefer.
	s.Serve("--upstream", fmt.Sprintf("postgres://%s@%s,%[2]s/%s?sslmode=require", s.Replicator, s.PG.Addr(), s.Database))
	harness.WantMention(t, s.Psql(s.ProxyURL(s.Owner), "SELECT 1"), "cannot connect to Postgres")
}

func TestValuesStayOutOfTheLog(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 100).Serve("--log-level", "debug")
	c := s.Searcher()
	for _, sql := range []string{
		`SELECT id FROM docs WHERE title <> 'hush' ORDER BY sparse_ip(embedding, '{"hush": 1}') LIMIT 1`,
		`SELECT id FROM docs WHERE (title || 'hush')::int > 0 ORDER BY sparse_ip(embedding, '{"hush": 1}') LIMIT 1`,
		`SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"hush": 1e99}') LIMIT 1`,
		`SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"hush"') LIMIT 1`,
	} {
		_, _ = c.Try(sql)
	}
	s.Proxy.Await("query_range")
	harness.WantEqual(t, "searches that the index answered", c.Answered(), 1)
	harness.WantEqual(t, "a value is in the log", strings.Contains(s.Proxy.Output.String(), "hush"), false)
}

func TestPostgresToolsWorkThroughTheProxy(t *testing.T) {
	s := harness.OwnSite(t, nil).Docs(corpus.Sparsevec, 500).Serve()
	c, dir, url := s.Searcher(), t.TempDir(), s.ProxyURL("postgres")
	run := func(program string, args ...string) string {
		t.Helper()
		output, err := exec.Command(s.PG.Bin(program), args...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", program, err, output)
		}
		return string(output)
	}
	const contents = "SELECT md5(string_agg(docs::text, '' ORDER BY id)) FROM docs"
	run("pg_dump", "--format=directory", "--jobs=2", "--file", filepath.Join(dir, "dump"), url)
	s.Admin.Exec("CREATE DATABASE restored")
	restored := strings.Replace(url, "/"+s.Database, "/restored", 1)
	run("pg_restore", "--jobs=2", "--dbname", restored, filepath.Join(dir, "dump"))
	harness.WantEqual(t, "the restored rows", s.Psql(restored, contents), s.Direct.Value(contents))

	run("pg_basebackup", "--checkpoint=fast", "--no-sync", "--pgdata", filepath.Join(dir, "backup"), "--dbname", url)
	run("pg_verifybackup", filepath.Join(dir, "backup"))

	run("pg_recvlogical", "--create-slot", "--slot=s", "--plugin=pgoutput", "--dbname", url)
	s.Direct.Exec("UPDATE docs SET title = 'streamed through' WHERE id = 1")
	harness.WantMention(t, run("pg_recvlogical", "--start", "--no-loop", "--slot=s", "--file=-", "--endpos", s.Admin.Value("SELECT pg_current_wal_lsn()"),
		"-o", "proto_version=1", "-o", "publication_names=pgsindi", "--dbname", url), "streamed through")

	rows := filepath.Join(dir, "rows")
	harness.WantEqual(t, `\copy out`, s.Psql(url, `\copy (SELECT -id, embedding FROM docs) TO `+rows), "COPY 500")
	harness.WantEqual(t, `\copy in`, s.Psql(url, `\copy docs (id, embedding) FROM `+rows), "COPY 500")
	c.Finds(harness.Top, "{1:1}/300")
}

func TestShutdownLetsTransactionsFinish(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 100).Linked().Serve("--shutdown-timeout", "1h", "--fallback", "error")
	s.Searcher()
	idle, open, running, silent := s.Raw(s.ProxyAddr), s.Raw(s.ProxyAddr), s.Raw(s.ProxyAddr), harness.DialRaw(t, s.ProxyAddr)
	open.Exchange(harness.Query("BEGIN"))
	harness.WantMention(t, idle.Exchange(&pgproto3.Parse{Query: "COPY docs FROM STDIN"}, &pgproto3.Bind{}, &pgproto3.Execute{}, &pgproto3.Sync{},
		&pgproto3.CopyDone{}, &pgproto3.Sync{}), "COPY 0")
	s.Direct.Exec("SELECT pg_advisory_lock(1)")
	running.Send(harness.Query("SELECT pg_advisory_lock(1)"))
	s.Admin.Until("SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'")

	harness.Must(t, s.Proxy.Cmd.Process.Signal(syscall.SIGTERM))
	harness.WantMention(t, fmt.Sprint(idle.Until("closed")), "57P01")
	_, _ = io.ReadAll(silent)
	pgtest.Eventually(t, "connections to be refused", func() bool { return strings.Contains(s.Psql(s.ProxyURL(s.Owner), ""), "refused") })
	s.Direct.Exec("SELECT pg_advisory_unlock(1); " + harness.Promote + "7")
	harness.WantMention(t, fmt.Sprint(running.Until("closed")), "SELECT 1", "ReadyForQuery", "57P01")
	harness.WantMention(t, open.Exchange(harness.Query(harness.BestOfW)), `"text":"7"`)
	harness.WantEqual(t, "the path of that search", s.Link.Paths(), harness.Paths{Ordinary: 1})
	open.Send(harness.Query(harness.Promote + "8; COMMIT"))
	harness.WantMention(t, fmt.Sprint(open.Until("closed")), "COMMIT", "ReadyForQuery", "57P01")
	harness.WantEqual(t, "the exit code", s.Proxy.Stop(syscall.SIGTERM), 0)
	harness.WantEqual(t, "the best row", s.Direct.Number(harness.BestOfW), 8)
}

// The search's first transaction ends with a page that fails the check.
func TestShutdownLetsASearchStartAgain(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Linked().Serve("--shutdown-timeout", "1h")
	s.Direct.Exec("UPDATE docs SET embedding = jsonb_build_object('w', id)")
	c := s.Searcher()
	c.Exec("RESET sindi.recall")
	c.Finds(harness.BestOfW, harness.Simple)
	reached, release := s.Link.StopAt("300")
	outcome := c.Begin(harness.BestOfW, harness.Simple)
	<-reached
	s.Direct.Exec("DELETE FROM docs WHERE id > 100")
	harness.Must(t, s.Proxy.Cmd.Process.Signal(syscall.SIGTERM))
	pgtest.Eventually(t, "an idle session to end", func() bool { return c.Watcher.Run("SELECT") != nil })
	release()
	best, err := outcome()
	harness.WantEqual(t, "the best row", fmt.Sprint(best, err), "100<nil>")
	harness.WantEqual(t, "the paths", s.Link.Paths(), harness.Paths{Ordinary: 1, TurnedDown: 1})
}

func TestShutdownHasATimeLimit(t *testing.T) {
	s := harness.NewSite(t).Serve("--shutdown-timeout", "100ms")
	open, running, deaf := s.Raw(s.ProxyAddr), s.Raw(s.ProxyAddr), s.Raw(s.ProxyAddr)
	open.Exchange(harness.Query("BEGIN"))
	running.Send(harness.Query("SELECT pg_sleep(3600)"))
	deaf.Send(harness.Query("SELECT generate_series(1, 1e12::int8)"))
	const waiting = "SELECT count(*) = $1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event IN ('PgSleep', 'ClientWrite')"
	s.Admin.Until(waiting, 2)
	harness.WantEqual(t, "the exit code", s.Proxy.Stop(syscall.SIGTERM), 0)
	harness.WantMention(t, fmt.Sprint(open.Until("closed")), "57P01")
	harness.WantMention(t, fmt.Sprint(running.Until("closed")), "57P01")
	s.Admin.Until(waiting, 0)
}

func TestMalformedMessages(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 100).Serve()
	c := s.Searcher()
	parse := harness.Encoded(&pgproto3.Parse{Query: harness.TopOfW})
	for _, bytes := range []string{
		"Q\x00\x00\x00\x03", "?\x00\x00\x00\x04", "Q\x7f\xff\xff\xffSELECT", "Q\x00\x00\x00\x08text", "P\x00\x00\x00\x04", "C\x00\x00\x00\x04",
		string(parse) + "B\x00\x00\x00\x08\x00\x00\xff\xff", string(parse) + "B\x00\x00\x00\x0d\x00\x00\x00\x00\x00\x00\x00\x00!",
		string(parse) + string(harness.Encoded(&pgproto3.Bind{})) + "E\x00\x00\x00\x05\x00",
		string(parse) + string(harness.Encoded(&pgproto3.Bind{})) + "D\x00\x00\x00\x06X\x00", "p\x00\x00\x00\x05\x00",
	} {
		var traces [][]string
		for _, address := range []string{s.ProxyAddr, s.PG.Addr()} {
			raw := s.Raw(address)
			_, err := raw.Write([]byte(string(harness.Encoded(harness.Query("SELECT 1"))) + bytes + string(harness.Encoded(&pgproto3.Sync{}))))
			harness.Must(t, err)
			_ = raw.Conn.(*net.TCPConn).CloseWrite() // it may have been closed
			traces = append(traces, raw.Until("closed"))
		}
		harness.WantEqual(t, fmt.Sprintf("the difference for %q", bytes), harness.Difference(traces[0], traces[1]), "")
	}
	c.Finds(harness.TopOfW)
}
