package protocol

import (
	"fmt"
	"io"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// cappedSite fails the test, on Linux, if the proxy's memory ever grows by more than the given megabytes.
// The cap leaves room for the race detector, and is far below what the test sends.
func cappedSite(t *testing.T, megabytes float64, flags ...string) (*harness.Site, *harness.Searcher) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve(flags...)
	c := s.Searcher()
	c.Finds(harness.TopOfW)
	if runtime.GOOS != "linux" {
		return s, c
	}
	before := harness.MemoryOf(t, s.Proxy.Cmd.Process.Pid, "VmHWM")
	t.Cleanup(func() {
		if growth := (harness.MemoryOf(t, s.Proxy.Cmd.Process.Pid, "VmHWM") - before) / 1e6; growth > megabytes {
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
	raw := s.Raw(s.ProxyAddr)
	// A Bind of one binary parameter, whose value comes back in binary.
	raw.Send(&pgproto3.Parse{Query: "SELECT $1::bytea"})
	head := slices.Concat([]byte("B"), words(size+20), []byte("\x00\x00\x00\x01\x00\x01\x00\x01"), words(size))
	tail := append([]byte("\x00\x01\x00\x01"), harness.Encoded(&pgproto3.Execute{}, &pgproto3.Sync{}, &pgproto3.Terminate{})...)
	_, err := io.Copy(raw, io.MultiReader(strings.NewReader(string(head)),
		io.LimitReader(filler(strings.Repeat("sparse_ip ", 1000)), size), strings.NewReader(string(tail))))
	harness.Must(t, err)
	n, err := io.Copy(io.Discard, raw)
	harness.WantEqual(t, "the value comes back", n > size && err == nil, true)

	s.Direct.Exec("CREATE TABLE sink (line text)")
	lines := io.LimitReader(filler(strings.Repeat("x", 4000)+"\n"), size/2)
	_, err = c.Conn.PgConn().CopyFrom(ctx, lines, "COPY sink FROM STDIN WHERE line = ''")
	harness.Must(t, err)
	_, err = c.Conn.PgConn().CopyTo(ctx, io.Discard, "COPY (SELECT repeat('x', 4000) FROM generate_series(1, 60000)) TO STDOUT")
	harness.Must(t, err)
	c.Finds(harness.TopOfW)
}

func TestClientThatStopsReadingHoldsUpNobody(t *testing.T) {
	s, c := cappedSite(t, 400, "--max-searches", "1", "--max-fallbacks", "1")
	const wide = `SELECT repeat(title, 20000) FROM docs ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 50`
	endless, searching, flooding := s.Raw(s.ProxyAddr), s.Raw(s.ProxyAddr), s.Raw(s.ProxyAddr)
	endless.Send(harness.Query("COPY (SELECT generate_series(1, 1e12::int8), repeat('x', 1000)) TO STDOUT"))
	searching.Send(slices.Repeat(harness.Script{harness.Query(wide)}, 100)...)
	go func() {
		for flood := harness.Encoded(slices.Repeat(harness.Script{&pgproto3.Describe{ObjectType: 'S'}}, 10_000)...); ; {
			if _, err := flooding.Write(append(harness.Encoded(&pgproto3.Parse{Query: "SELECT * FROM pg_class"}), flood...)); err != nil {
				return
			}
		}
	}()
	const stalled = "SELECT count(*) = $1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'ClientWrite'"
	s.Admin.Until(stalled, 2)
	s.Direct.Exec(harness.Promote + "7")
	c.Exec("SET sindi.fallback = error")
	c.Agrees(harness.TopOfW)
	// The counts of the status would include the searches of the client that has stalled.
	if read := c.Reads("docs", harness.BestOfW); read > 100 {
		t.Errorf("Postgres read %d rows", read)
	}
	for _, raw := range []*harness.RawConn{endless, searching, flooding} {
		raw.Close()
	}
	s.Admin.Until(stalled, 0)
}

func TestLimitsOnConnections(t *testing.T) {
	s := harness.NewSite(t).Serve("--max-clients", "2", "--login-timeout", "3s")
	first, second := s.DialProxy(s.Owner), s.DialProxy(s.Owner)
	_, err := pgx.Connect(ctx, s.ProxyURL(s.Owner))
	harness.WantMention(t, fmt.Sprint(err), "53300", "its limit is 2")
	harness.WantMention(t, canceled((&harness.Searcher{Session: first}), "SELECT pg_sleep(3600)", func() bool { return true }), "57014")
	second.Close()
	pgtest.Eventually(t, "room for a client", func() bool { return s.Psql(s.ProxyURL(s.Owner), "SELECT 1") == "1" })

	large := s.Startup(s.Owner, pgproto3.ProtocolVersion30)
	large.Parameters["options"] = strings.Repeat(" ", 10_000)
	raw := harness.DialRaw(t, s.ProxyAddr)
	_, err = raw.Write(harness.Encoded(large)[:8])
	harness.Must(t, err)
	harness.WantMention(t, raw.Exchange(), "10000 bytes")

	s.Admin.Exec("DO $$BEGIN CREATE ROLE by_scram LOGIN; EXCEPTION WHEN duplicate_object OR unique_violation THEN END$$")
	silent, challenged := harness.DialRaw(t, s.ProxyAddr), harness.DialRaw(t, s.ProxyAddr)
	harness.WantMention(t, challenged.Exchange(s.Startup("by_scram", pgproto3.ProtocolVersion30)), "closed")
	harness.WantEqual(t, "a client that sends nothing", silent.Exchange(), "closed")
	waiting := []*harness.RawConn{harness.DialRaw(t, s.ProxyAddr), harness.DialRaw(t, s.ProxyAddr)}
	for _, raw := range waiting {
		harness.WantEqual(t, "the answer to SSLRequest", ask(raw, &pgproto3.SSLRequest{}), 'N')
	}
	harness.WantEqual(t, "a third before its startup packet", harness.DialRaw(t, s.ProxyAddr).Exchange(s.Startup(s.Owner, pgproto3.ProtocolVersion30)), "closed")
	first.Exec("SELECT 1") // its login's deadline has passed
}

func TestLimitsOnWhatASessionKeeps(t *testing.T) {
	s, c := cappedSite(t, 600)
	for i := range 270 {
		c.Exec(fmt.Sprint("SELECT ", i, ", ", harness.TopOfW[len("SELECT"):]), harness.Simple)
	}
	harness.WantEqual(t, "our statements", c.Number(`SELECT count(*) FROM pg_prepared_statements WHERE name LIKE 'pgsindi\_%'`), 256)
	c.Finds("SELECT 0, "+harness.TopOfW[len("SELECT"):], harness.Simple)

	// Postgres answers the statements past the limit, until the session closes some others.
	raw, padded := s.Raw(s.ProxyAddr), harness.TopOfW+" -- "+strings.Repeat("x", 3<<20)
	for i := range 24 {
		raw.Exchange(&pgproto3.Parse{Name: strconv.Itoa(i), Query: padded}, &pgproto3.Sync{})
	}
	answers := func(name string) int {
		before := c.Answered()
		harness.WantMention(t, raw.Exchange(&pgproto3.Bind{PreparedStatement: name}, &pgproto3.Execute{}, &pgproto3.Sync{}), "SELECT 3")
		return c.Answered() - before
	}
	harness.WantEqual(t, "answers for the first and the last", fmt.Sprint(answers("0"), answers("23")), "1 0")
	raw.Exchange(harness.Query("DEALLOCATE ALL"))
	raw.Exchange(&pgproto3.Parse{Name: "new", Query: padded}, &pgproto3.Sync{})
	harness.WantEqual(t, "answers for a new one", answers("new"), 1)

	s.Direct.Exec("CREATE TABLE sink (n int)")
	_, _ = raw.Write(harness.Encoded(append(harness.Script{harness.Query("COPY sink FROM STDIN")}, slices.Repeat(harness.Script{&pgproto3.Sync{}}, 20_000)...)...))
	harness.WantMention(t, fmt.Sprint(raw.Until("closed")), "closed")
}

func TestSearchesTakeTurns(t *testing.T) {
	const sessions = 40
	s, c := cappedSite(t, 400, "--max-searches", "1", "--recall", "1")
	want, before := c.Oracle.Value(harness.TopOfW), c.Answered()
	var clients []*harness.Session
	for range sessions {
		clients = append(clients, s.DialProxy(s.Owner))
	}
	var outcomes []func() (string, error)
	for _, client := range clients {
		outcomes = append(outcomes, client.Begin(harness.TopOfW))
	}
	for _, outcome := range outcomes {
		got, err := outcome()
		harness.WantEqual(t, "the rows", fmt.Sprint(got, err), want+"<nil>")
	}
	harness.WantEqual(t, "searches that the index answered", c.Answered()-before, sessions)
}

func TestLimitOnCandidates(t *testing.T) {
	s, c := cappedSite(t, 600)
	s.Direct.Exec(`INSERT INTO docs (id, embedding) SELECT n, '{"w": 1}' FROM generate_series(1001, 102000) n`)
	c.Exec("SET sindi.fallback = error")
	harness.WantMention(t, c.Refusal(harness.BestOfW+" OFFSET 100000").Message, "more than 100000 candidates")
}
