package test

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// memoryOf returns a figure of a process's status, such as VmRSS, in bytes.
func memoryOf(t testing.TB, pid int, name string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	must(t, err)
	kilobytes, _ := strconv.ParseFloat(string(regexp.MustCompile(name + `:\s*(\d+)`).FindSubmatch(status)[1]), 64)
	return kilobytes * 1024
}

// cappedSite fails the test, on Linux, if the proxy's memory ever grows by more than so many megabytes.
// The cap leaves room for the race detector, and is far below what the test sends.
func cappedSite(t *testing.T, megabytes float64, flags ...string) (*site, *searcher) {
	s := newSite(t).docs(corpus.JSONB, 300).serve(flags...)
	c := s.searcher()
	c.finds(topOfW)
	if runtime.GOOS != "linux" {
		return s, c
	}
	before := memoryOf(t, s.proxy.cmd.Process.Pid, "VmHWM")
	t.Cleanup(func() {
		if growth := (memoryOf(t, s.proxy.cmd.Process.Pid, "VmHWM") - before) / 1e6; growth > megabytes {
			t.Errorf("the proxy's memory grew by %.0f MB", growth)
		}
	})
	return s, c
}

// filler is an endless run of one text.
type filler string

func (f filler) Read(p []byte) (n int, _ error) {
	for n < len(p) {
		n += copy(p[n:], f)
	}
	return n, nil
}

func TestHugeValuesStream(t *testing.T) {
	const size = 500_000_000
	s, c := cappedSite(t, 50)
	raw := s.raw(s.proxyAddr)
	// A Bind of one binary parameter, whose value comes back in binary.
	raw.send(&pgproto3.Parse{Query: "SELECT $1::bytea"})
	head := slices.Concat([]byte("B"), words(size+20), []byte("\x00\x00\x00\x01\x00\x01\x00\x01"), words(size))
	tail := append([]byte("\x00\x01\x00\x01"), encoded(&pgproto3.Execute{}, &pgproto3.Sync{}, &pgproto3.Terminate{})...)
	_, err := io.Copy(raw, io.MultiReader(strings.NewReader(string(head)),
		io.LimitReader(filler(strings.Repeat("sparse_ip ", 1000)), size), strings.NewReader(string(tail))))
	must(t, err)
	n, err := io.Copy(io.Discard, raw)
	wantEqual(t, "the value comes back", n > size && err == nil, true)

	s.direct.exec("CREATE TABLE sink (line text)")
	lines := io.LimitReader(filler(strings.Repeat("x", 4000)+"\n"), size/2)
	_, err = c.conn.PgConn().CopyFrom(ctx, lines, "COPY sink FROM STDIN WHERE line = ''")
	must(t, err)
	_, err = c.conn.PgConn().CopyTo(ctx, io.Discard, "COPY (SELECT repeat('x', 4000) FROM generate_series(1, 60000)) TO STDOUT")
	must(t, err)
	c.finds(topOfW)
}

func TestClientThatStopsReadingHoldsUpNobody(t *testing.T) {
	s, c := cappedSite(t, 400, "--max-searches", "1", "--max-fallbacks", "1")
	const wide = `SELECT repeat(title, 20000) FROM docs ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 50`
	endless, searching, flooding := s.raw(s.proxyAddr), s.raw(s.proxyAddr), s.raw(s.proxyAddr)
	endless.send(query("COPY (SELECT generate_series(1, 1e12::int8), repeat('x', 1000)) TO STDOUT"))
	searching.send(slices.Repeat(script{query(wide)}, 100)...)
	go func() {
		for flood := encoded(slices.Repeat(script{&pgproto3.Describe{ObjectType: 'S'}}, 10_000)...); ; {
			if _, err := flooding.Write(append(encoded(&pgproto3.Parse{Query: "SELECT * FROM pg_class"}), flood...)); err != nil {
				return
			}
		}
	}()
	const stalled = "SELECT count(*) = $1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'ClientWrite'"
	s.admin.until(stalled, 2)
	s.direct.exec(promote + "7")
	c.exec("SET sindi.fallback = error")
	c.agrees(topOfW)
	// The counts of the status would include the searches of the client that has stalled.
	if read := c.reads("docs", bestOfW); read > 100 {
		t.Errorf("Postgres read %d rows", read)
	}
	for _, raw := range []*rawConn{endless, searching, flooding} {
		raw.Close()
	}
	s.admin.until(stalled, 0)
}

func TestLimitsOnConnections(t *testing.T) {
	s := newSite(t).serve("--max-clients", "2", "--login-timeout", "3s")
	first, second := s.dialProxy(s.owner), s.dialProxy(s.owner)
	_, err := pgx.Connect(ctx, s.proxyURL(s.owner))
	wantMention(t, fmt.Sprint(err), "53300", "its limit is 2")
	wantMention(t, (&searcher{session: first}).canceled("SELECT pg_sleep(3600)", func() bool { return true }), "57014")
	second.close()
	pgtest.Eventually(t, "room for a client", func() bool { return s.psql(s.proxyURL(s.owner), "SELECT 1") == "1" })

	large := s.startup(s.owner, pgproto3.ProtocolVersion30)
	large.Parameters["options"] = strings.Repeat(" ", 10_000)
	raw := dialRaw(t, s.proxyAddr)
	_, err = raw.Write(encoded(large)[:8])
	must(t, err)
	wantMention(t, raw.exchange(), "10000 bytes")

	s.admin.exec("DO $$BEGIN CREATE ROLE by_scram LOGIN; EXCEPTION WHEN duplicate_object OR unique_violation THEN END$$")
	silent, challenged := dialRaw(t, s.proxyAddr), dialRaw(t, s.proxyAddr)
	wantMention(t, challenged.exchange(s.startup("by_scram", pgproto3.ProtocolVersion30)), "closed")
	wantEqual(t, "a client that sends nothing", silent.exchange(), "closed")
	waiting := []*rawConn{dialRaw(t, s.proxyAddr), dialRaw(t, s.proxyAddr)}
	for _, raw := range waiting {
		wantEqual(t, "the answer to SSLRequest", raw.ask(&pgproto3.SSLRequest{}), 'N')
	}
	wantEqual(t, "a third before its startup packet", dialRaw(t, s.proxyAddr).exchange(s.startup(s.owner, pgproto3.ProtocolVersion30)), "closed")
	first.exec("SELECT 1") // its login's deadline has passed
}

func TestLimitsOnWhatASessionKeeps(t *testing.T) {
	s, c := cappedSite(t, 600)
	for i := range 270 {
		c.exec(fmt.Sprint("SELECT ", i, ", ", topOfW[len("SELECT"):]), simple)
	}
	wantEqual(t, "our statements", c.number(`SELECT count(*) FROM pg_prepared_statements WHERE name LIKE 'pgsindi\_%'`), 256)
	c.finds("SELECT 0, "+topOfW[len("SELECT"):], simple)

	// The statements past the limit are Postgres's to answer, until others are closed.
	raw, padded := s.raw(s.proxyAddr), topOfW+" -- "+strings.Repeat("x", 3<<20)
	for i := range 24 {
		raw.exchange(&pgproto3.Parse{Name: strconv.Itoa(i), Query: padded}, &pgproto3.Sync{})
	}
	answers := func(name string) int {
		before := c.answered()
		wantMention(t, raw.exchange(&pgproto3.Bind{PreparedStatement: name}, &pgproto3.Execute{}, &pgproto3.Sync{}), "SELECT 3")
		return c.answered() - before
	}
	wantEqual(t, "answers for the first and the last", fmt.Sprint(answers("0"), answers("23")), "1 0")
	raw.exchange(query("DEALLOCATE ALL"))
	raw.exchange(&pgproto3.Parse{Name: "new", Query: padded}, &pgproto3.Sync{})
	wantEqual(t, "answers for a new one", answers("new"), 1)

	s.direct.exec("CREATE TABLE sink (n int)")
	_, _ = raw.Write(encoded(append(script{query("COPY sink FROM STDIN")}, slices.Repeat(script{&pgproto3.Sync{}}, 20_000)...)...))
	wantMention(t, fmt.Sprint(raw.until("closed")), "closed")
}

func TestSearchesTakeTurns(t *testing.T) {
	const sessions = 40
	s, c := cappedSite(t, 400, "--max-searches", "1", "--recall", "1")
	want, before := c.oracle.value(topOfW), c.answered()
	var clients []*session
	for range sessions {
		clients = append(clients, s.dialProxy(s.owner))
	}
	var outcomes []func() (string, error)
	for _, client := range clients {
		outcomes = append(outcomes, client.begin(topOfW))
	}
	for _, outcome := range outcomes {
		got, err := outcome()
		wantEqual(t, "the rows", fmt.Sprint(got, err), want+"<nil>")
	}
	wantEqual(t, "searches that the index answered", c.answered()-before, sessions)
}

func TestLimitOnCandidates(t *testing.T) {
	s, c := cappedSite(t, 600)
	s.direct.exec(`INSERT INTO docs (id, embedding) SELECT n, '{"w": 1}' FROM generate_series(1001, 102000) n`)
	c.exec("SET sindi.fallback = error")
	wantMention(t, c.refusal(bestOfW+" OFFSET 100000").Message, "more than 100000 candidates")
}
