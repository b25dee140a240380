package test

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
)

// openDir returns a directory that a server's user can write to, with a path short enough for a socket.
func openDir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "pgsindi")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	must(t, os.Chmod(dir, 0o777))
	return dir
}

func TestProtocolVersions(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 100).serve()
	c := s.searcher()
	for _, minor := range []uint32{0, 2, 99} {
		startup := s.startup(s.owner, 3<<16|minor)
		startup.Parameters["_pq_.unknown"] = "1"
		var traces [][]string
		before := c.answered()
		for _, address := range []string{s.proxyAddr, s.pg.Addr()} {
			raw := dialRaw(t, address)
			raw.send(startup, query(topOfW)) // ahead of the login's outcome
			traces = append(traces, append(raw.until("ReadyForQuery"), raw.until("ReadyForQuery")...))
		}
		wantEqual(t, fmt.Sprint("the difference in 3.", minor), difference(traces[0], traces[1]), "")
		wantEqual(t, "searches that the index answered", c.answered()-before, 1)
	}
	wantMention(t, dialRaw(t, s.proxyAddr).exchange(s.startup(s.owner, 2<<16)), "unsupported frontend protocol 2.0")

	long := &searcher{session: dial(t, s.proxyURL(s.owner)+"?max_protocol_version=3.2")}
	wantMention(t, long.canceled("SELECT pg_sleep(3600)", func() bool {
		return s.admin.value("SELECT wait_event FROM pg_stat_activity WHERE pid = $1", long.conn.PgConn().PID()) == "PgSleep"
	}), "57014")
}

func TestUnixSockets(t *testing.T) {
	t.Parallel()
	self, err := user.Current()
	must(t, err)
	upstreamDir, dir, role := openDir(t), openDir(t), pgx.Identifier{self.Username}.Sanitize()
	s := emptySite(t, ownServer(t, pgtest.Options{
		Settings: map[string]string{"unix_socket_directories": upstreamDir}, HBA: []string{"local all " + role + " peer", "local replication all peer", "local all all trust"},
	})).install().docs(corpus.JSONB, 100)
	s.admin.exec("DO $$BEGIN CREATE ROLE " + role + " LOGIN REPLICATION; EXCEPTION WHEN duplicate_object THEN END$$")
	_, port, _ := net.SplitHostPort(s.pg.Addr())
	flags := []string{"--listen", dir, "--upstream", fmt.Sprintf("host=%s port=%s user=%s dbname=%s", upstreamDir, port, s.replicator, s.database)}
	as := func(role string) string {
		return fmt.Sprintf("host=%s port=6432 user=%s dbname=%s", dir, role, s.database)
	}

	s.serve(flags...).searcher().finds(topOfW)
	wantEqual(t, "the role", s.psql(as(s.owner), "SELECT current_user"), s.owner)
	wantMention(t, s.psql(as(self.Username), "SELECT 1"), "as the proxy's own system user", "--allow-trust")
	for _, replication := range []string{"F", "database", "true"} {
		wantMention(t, s.psql(as(self.Username)+" replication="+replication, "SELECT 1"), "--allow-trust")
	}
	output, _ := pgsindi(nil, append([]string{"serve"}, flags...)...)
	wantMention(t, output, "in use", "--listen")

	s.proxy.stop(syscall.SIGKILL)
	s.serve(append(flags, "--allow-trust")...)
	wantEqual(t, "the role", s.psql(as(self.Username), "SELECT current_user"), self.Username)
	s.proxy.stop(syscall.SIGTERM)
	left, _ := os.ReadDir(dir)
	wantEqual(t, "sockets left", len(left), 0)
}

func TestUpstreamThatIsSilent(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer silent.Close()
	p := start(t, nil, "serve", "--listen", "127.0.0.1:0", "--upstream", "postgres://app:hush-hush@"+silent.Addr().String()+"/shop?connect_timeout=1")
	_, err = pgx.Connect(ctx, "postgres://app@"+p.await(`msg=listening address=(\S+)`)[1]+"/shop")
	wantEqual(t, "the error", sqlState(err), "08006")

	title, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", p.cmd.Process.Pid))
	if err != nil { // macOS has no /proc, and a bare Linux has no ps
		title, err = exec.Command("ps", "-ww", "-o", "args=", "-p", fmt.Sprint(p.cmd.Process.Pid)).Output()
	}
	must(t, err)
	wantMention(t, string(title), "app:*********@")
	wantEqual(t, "the password is in the log", strings.Contains(p.output.String(), "hush"), false)
	output, _ := pgsindi(nil, "serve", "--upstream", "host=127.0.0.1 password = hush port=none")
	wantMention(t, output, "password = ****", "port")
}

func TestSeveralHosts(t *testing.T) {
	s := newSite(t)
	first := ownServer(t, pgtest.Options{})
	var c *searcher
	must(t, first.Restart(ctx, false, func(string) error {
		s.serve("--upstream", fmt.Sprintf("postgres://%s@%s,%s/%s", s.replicator, first.Addr(), s.pg.Addr(), s.database))
		c = &searcher{session: s.dialProxy(s.owner)}
		return nil
	}))
	wantMention(t, c.canceled("SELECT pg_sleep(3600)", func() bool { return true }), "57014")

	// The server has no TLS, and being named twice does not make it a case of sslmode=prefer.
	s.serve("--upstream", fmt.Sprintf("postgres://%s@%s,%[2]s/%s?sslmode=require", s.replicator, s.pg.Addr(), s.database))
	wantMention(t, s.psql(s.proxyURL(s.owner), "SELECT 1"), "cannot connect to Postgres")
}

func TestValuesStayOutOfTheLog(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 100).serve("--log-level", "debug")
	c := s.searcher()
	for _, sql := range []string{
		`SELECT id FROM docs WHERE title <> 'hush' ORDER BY sparse_ip(embedding, '{"hush": 1}') LIMIT 1`,
		`SELECT id FROM docs WHERE (title || 'hush')::int > 0 ORDER BY sparse_ip(embedding, '{"hush": 1}') LIMIT 1`,
		`SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"hush": 1e99}') LIMIT 1`,
		`SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"hush"') LIMIT 1`,
	} {
		_, _ = c.try(sql)
	}
	s.proxy.await("query_range")
	wantEqual(t, "searches that the index answered", c.answered(), 1)
	wantEqual(t, "a value is in the log", strings.Contains(s.proxy.output.String(), "hush"), false)
}

func TestPostgresToolsWorkThroughTheProxy(t *testing.T) {
	s := ownSite(t, nil).docs(corpus.Sparsevec, 500).serve()
	c, dir, url := s.searcher(), t.TempDir(), s.proxyURL("postgres")
	run := func(program string, args ...string) string {
		t.Helper()
		output, err := exec.Command(s.pg.Bin(program), args...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", program, err, output)
		}
		return string(output)
	}
	const contents = "SELECT md5(string_agg(docs::text, '' ORDER BY id)) FROM docs"
	run("pg_dump", "--format=directory", "--jobs=2", "--file", filepath.Join(dir, "dump"), url)
	s.admin.exec("CREATE DATABASE restored")
	restored := strings.Replace(url, "/"+s.database, "/restored", 1)
	run("pg_restore", "--jobs=2", "--dbname", restored, filepath.Join(dir, "dump"))
	wantEqual(t, "the restored rows", s.psql(restored, contents), s.direct.value(contents))

	run("pg_basebackup", "--checkpoint=fast", "--no-sync", "--pgdata", filepath.Join(dir, "backup"), "--dbname", url)
	run("pg_verifybackup", filepath.Join(dir, "backup"))

	run("pg_recvlogical", "--create-slot", "--slot=s", "--plugin=pgoutput", "--dbname", url)
	s.direct.exec("UPDATE docs SET title = 'streamed through' WHERE id = 1")
	wantMention(t, run("pg_recvlogical", "--start", "--no-loop", "--slot=s", "--file=-", "--endpos", s.admin.value("SELECT pg_current_wal_lsn()"),
		"-o", "proto_version=1", "-o", "publication_names=pgsindi", "--dbname", url), "streamed through")

	rows := filepath.Join(dir, "rows")
	wantEqual(t, `\copy out`, s.psql(url, `\copy (SELECT -id, embedding FROM docs) TO `+rows), "COPY 500")
	wantEqual(t, `\copy in`, s.psql(url, `\copy docs (id, embedding) FROM `+rows), "COPY 500")
	c.finds(top, "{1:1}/300")
}

func TestShutdownLetsTransactionsFinish(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 100).linked().serve("--shutdown-timeout", "1h", "--fallback", "error")
	s.searcher()
	idle, open, running, silent := s.raw(s.proxyAddr), s.raw(s.proxyAddr), s.raw(s.proxyAddr), dialRaw(t, s.proxyAddr)
	open.exchange(query("BEGIN"))
	wantMention(t, idle.exchange(&pgproto3.Parse{Query: "COPY docs FROM STDIN"}, &pgproto3.Bind{}, &pgproto3.Execute{}, &pgproto3.Sync{},
		&pgproto3.CopyDone{}, &pgproto3.Sync{}), "COPY 0")
	s.direct.exec("SELECT pg_advisory_lock(1)")
	running.send(query("SELECT pg_advisory_lock(1)"))
	s.admin.until("SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'")

	must(t, s.proxy.cmd.Process.Signal(syscall.SIGTERM))
	wantMention(t, fmt.Sprint(idle.until("closed")), "57P01")
	_, _ = io.ReadAll(silent)
	pgtest.Eventually(t, "connections to be refused", func() bool { return strings.Contains(s.psql(s.proxyURL(s.owner), ""), "refused") })
	s.direct.exec("SELECT pg_advisory_unlock(1); " + promote + "7")
	wantMention(t, fmt.Sprint(running.until("closed")), "SELECT 1", "ReadyForQuery", "57P01")
	wantMention(t, open.exchange(query(bestOfW)), `"text":"7"`)
	wantEqual(t, "the path of that search", s.link.paths(), paths{ordinary: 1})
	open.send(query(promote + "8; COMMIT"))
	wantMention(t, fmt.Sprint(open.until("closed")), "COMMIT", "ReadyForQuery", "57P01")
	wantEqual(t, "the exit code", s.proxy.stop(syscall.SIGTERM), 0)
	wantEqual(t, "the best row", s.direct.number(bestOfW), 8)
}

// The search's first transaction ends with a page that fails the check.
func TestShutdownLetsASearchStartAgain(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).linked().serve("--shutdown-timeout", "1h")
	s.direct.exec("UPDATE docs SET embedding = jsonb_build_object('w', id)")
	c := s.searcher()
	c.exec("RESET sindi.recall")
	c.finds(bestOfW, simple)
	reached, release := s.link.stopAt("300")
	outcome := c.begin(bestOfW, simple)
	<-reached
	s.direct.exec("DELETE FROM docs WHERE id > 100")
	must(t, s.proxy.cmd.Process.Signal(syscall.SIGTERM))
	pgtest.Eventually(t, "an idle session to end", func() bool { return c.watcher.run("SELECT") != nil })
	release()
	best, err := outcome()
	wantEqual(t, "the best row", fmt.Sprint(best, err), "100<nil>")
	wantEqual(t, "the paths", s.link.paths(), paths{ordinary: 1, turnedDown: 1})
}

func TestShutdownHasATimeLimit(t *testing.T) {
	s := newSite(t).serve("--shutdown-timeout", "100ms")
	open, running, deaf := s.raw(s.proxyAddr), s.raw(s.proxyAddr), s.raw(s.proxyAddr)
	open.exchange(query("BEGIN"))
	running.send(query("SELECT pg_sleep(3600)"))
	deaf.send(query("SELECT generate_series(1, 1e12::int8)"))
	const waiting = "SELECT count(*) = $1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event IN ('PgSleep', 'ClientWrite')"
	s.admin.until(waiting, 2)
	wantEqual(t, "the exit code", s.proxy.stop(syscall.SIGTERM), 0)
	wantMention(t, fmt.Sprint(open.until("closed")), "57P01")
	wantMention(t, fmt.Sprint(running.until("closed")), "57P01")
	s.admin.until(waiting, 0)
}

func TestMalformedMessages(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 100).serve()
	c := s.searcher()
	parse := encoded(&pgproto3.Parse{Query: topOfW})
	for _, bytes := range []string{
		"Q\x00\x00\x00\x03", "?\x00\x00\x00\x04", "Q\x7f\xff\xff\xffSELECT", "Q\x00\x00\x00\x08text", "P\x00\x00\x00\x04", "C\x00\x00\x00\x04",
		string(parse) + "B\x00\x00\x00\x08\x00\x00\xff\xff", string(parse) + "B\x00\x00\x00\x0d\x00\x00\x00\x00\x00\x00\x00\x00!",
		string(parse) + string(encoded(&pgproto3.Bind{})) + "E\x00\x00\x00\x05\x00",
		string(parse) + string(encoded(&pgproto3.Bind{})) + "D\x00\x00\x00\x06X\x00", "p\x00\x00\x00\x05\x00",
	} {
		var traces [][]string
		for _, address := range []string{s.proxyAddr, s.pg.Addr()} {
			raw := s.raw(address)
			_, err := raw.Write([]byte(string(encoded(query("SELECT 1"))) + bytes + string(encoded(&pgproto3.Sync{}))))
			must(t, err)
			_ = raw.Conn.(*net.TCPConn).CloseWrite() // it may have been closed
			traces = append(traces, raw.until("closed"))
		}
		wantEqual(t, fmt.Sprintf("the difference for %q", bytes), difference(traces[0], traces[1]), "")
	}
	c.finds(topOfW)
}
