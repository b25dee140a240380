package protocol

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var traceScripts = flag.Int("scripts", 150, "how many TestRandomTraces sends")

// A composer makes random scripts of raw messages.
type composer struct {
	*rand.Rand
	mixes bool // Postgres 18 fails with an internal error when a Query follows an Execute without a Sync
	// These tell whether, since the last Sync, there was an Execute, a Bind, and a Bind of a named portal.
	executed, bound, named bool
	queried                bool
}

// standsAlone matches the statements that mean something else once an Execute has completed in their transaction.
var standsAlone = regexp.MustCompile(`^(VACUUM|DISCARD ALL|LOCK|SET (LOCAL|TRANS)|DECLARE|BEGIN ISOLATION|SAVEPOINT|RELEASE|ROLLBACK|COMMIT)`)

// next returns a move. A Sync goes first where it would show that the proxy runs a search at its Bind.
func (c *composer) next() harness.Script {
	move := c.move()
	needsSync := false
	switch first := move[0].(type) {
	case *pgproto3.Query, *pgproto3.FunctionCall:
		needsSync, c.queried = c.executed && !c.mixes || !c.executed && (c.named || c.bound && bytes.Contains(harness.Encoded(first), []byte("ISOLATION"))), true
	case *pgproto3.Execute:
		// A Query that fails in a block leaves an unnamed portal behind, and Postgres can crash on it.
		if c.queried {
			first.Portal = "p"
		}
	case *pgproto3.Describe:
		if c.queried && first.ObjectType == 'P' {
			first.Name = "p"
		}
	case *pgproto3.Parse:
		needsSync = c.bound && !c.executed && standsAlone.MatchString(first.Query)
	}
	if needsSync {
		move = append(harness.Script{&pgproto3.Sync{}}, move...)
	}
	for _, message := range move {
		switch m := message.(type) {
		case *pgproto3.Bind:
			c.bound, c.named = true, c.named || m.DestinationPortal != ""
		case *pgproto3.Execute:
			c.executed = true
		case *pgproto3.Sync:
			c.executed, c.bound, c.named = false, false, false
		}
	}
	return move
}

func choice[T any](c composer, items ...T) T { return items[c.IntN(len(items))] }

// vector is sometimes empty. All rows then tie, so the first candidates fail the proxy's check.
func (c composer) vector() string {
	if c.IntN(6) == 0 {
		return "{}/300"
	}
	return fmt.Sprintf("{%d:1,%d:0.5}/300", 1+c.IntN(100), 101+c.IntN(100))
}

// search returns a search for a vector, which is SQL. Some fail when they are parsed, and some when they run.
func (c composer) search(vector string) string {
	order := " ORDER BY sparse_ip(embedding, " + vector + "), id LIMIT " + choice(c, "3", "3", "1", "0", "2 OFFSET 1")
	return choice(c,
		"SELECT id, title FROM docs"+order, "SELECT id, title FROM docs"+order, "SELECT * FROM docs"+order,
		"SELECT id, 'é' FROM docs WHERE tenant_id < 10"+order, "SELECT id FROM docs WHERE tenant_id = 3"+order,
		"SELECT id FROM docs WHERE left(title, 5)::int > 0"+order, "SELECT nonsense FROM docs"+order,
		"SELECT show_row(id, false) FROM docs"+order,
		"SELECT count(*) FROM (SELECT id FROM docs"+order+") best",
		"INSERT INTO log (n) SELECT id FROM docs"+order,
	)
}

func (c composer) statement() string {
	if c.IntN(3) == 0 {
		return c.search("'" + c.vector() + "'")
	}
	return choice(c,
		"BEGIN", "BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ", "COMMIT", "COMMIT", "ROLLBACK", "ROLLBACK", "COMMIT AND CHAIN",
		"SAVEPOINT a", "ROLLBACK TO a", "RELEASE a", "SET TRANSACTION READ ONLY", "LOCK docs IN ACCESS SHARE MODE",
		"INSERT INTO log (n) VALUES (1)", "INSERT INTO log (n) VALUES (2)", "SELECT count(*) FROM log WHERE pid = pg_backend_pid()",
		"UPDATE docs SET title = title WHERE id = 1", "SELECT 1/0", "SELECT generate_series(1, 5)", "", "SELEC",
		"DEALLOCATE ALL", "DEALLOCATE s", "DISCARD ALL", "DISCARD PLANS", "CLOSE ALL", "CLOSE p", "PREPARE s (text) AS SELECT $1",
		"DECLARE p CURSOR FOR SELECT 1", "FETCH 1 FROM p", "MOVE 1 IN p", "EXECUTE s('"+c.vector()+"')",
		"LISTEN news", "NOTIFY news, 'é'", "UNLISTEN *", "DO $$BEGIN RAISE NOTICE 'hello'; END$$",
		"SET client_encoding = "+choice(c, "latin1", "utf8", "utf8", "sjis"), "SET LOCAL application_name = other",
		"COPY (SELECT id FROM docs WHERE id < 4 ORDER BY 1) TO STDOUT", "COPY (SELECT 1 / (3 - n) FROM generate_series(1, 5) n) TO STDOUT",
		"VACUUM log",
	)
}

func (c composer) bind(statement, portal string, params int) *pgproto3.Bind {
	bind := &pgproto3.Bind{PreparedStatement: statement, DestinationPortal: portal, ResultFormatCodes: choice(c, nil, nil, []int16{1})}
	for range params {
		bind.Parameters = append(bind.Parameters, choice(c, []byte(c.vector()), []byte(c.vector()), []byte(c.vector()), choice(c, nil, []byte("{"))))
	}
	return bind
}

// copyIn is a whole COPY, whose statement or data may fail.
func (c composer) copyIn() (messages harness.Script) {
	sql, extended := "COPY "+choice(c, "log", "log", "log", "missing")+" (n) FROM STDIN", c.IntN(2) == 0
	if messages = (harness.Script{harness.Query(sql)}); extended {
		messages = harness.Script{&pgproto3.Parse{Query: sql}, &pgproto3.Bind{}, &pgproto3.Execute{}}
	}
	for range c.IntN(4) {
		messages = append(messages, choice[pgproto3.FrontendMessage](c, &pgproto3.CopyData{Data: []byte("1\n2\n")},
			&pgproto3.CopyData{Data: []byte("x\n")}, &pgproto3.Sync{}, &pgproto3.Flush{}))
	}
	messages = append(messages, choice[pgproto3.FrontendMessage](c, &pgproto3.CopyDone{}, &pgproto3.CopyDone{}, &pgproto3.CopyFail{Message: "no"}))
	// Without the last Sync, one amid the data leaves it open whether Postgres skips what follows.
	if extended && (c.IntN(4) > 0 || slices.ContainsFunc(messages, func(m pgproto3.FrontendMessage) bool { return harness.Encoded(m)[0] == 'S' })) {
		messages = append(messages, &pgproto3.Sync{})
	}
	return messages
}

// repeat runs one search several times, each as a transaction by itself, which is what the short cut takes.
func (c composer) repeat(statement string) (messages harness.Script) {
	sql := c.search("$1")
	if c.IntN(2) == 0 {
		messages = harness.Script{harness.Query("ROLLBACK")}
	}
	if c.IntN(4) == 0 {
		// This one fails for some vectors, after it has returned rows. Amid a pipeline the proxy would
		// withhold those rows, so it follows a Sync and has a name that no other move binds.
		sql, statement = "SELECT show_row(id, id % 8 = 0) FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 3", "failing"
		messages = harness.Script{harness.Query("ROLLBACK"), &pgproto3.Sync{}}
	}
	if c.IntN(3) == 0 {
		for range 3 {
			messages = append(messages, harness.Query(strings.ReplaceAll(sql, "$1", "'"+c.vector()+"'")))
		}
		return messages
	}
	messages = append(messages, &pgproto3.Close{ObjectType: 'S', Name: statement}, &pgproto3.Parse{Name: statement, Query: sql})
	for range 3 {
		if messages = append(messages, c.bind(statement, "", 1)); c.IntN(2) == 0 {
			messages = append(messages, &pgproto3.Describe{ObjectType: 'P'})
		}
		messages = append(messages, &pgproto3.Execute{}, &pgproto3.Sync{})
	}
	return messages
}

// move returns some messages that a client would send at once.
func (c composer) move() harness.Script {
	const absOfInteger = 1397
	statement, portal := choice(c, "", "", "s", "t"), choice(c, "", "", "", "p")
	execute := &pgproto3.Execute{Portal: portal, MaxRows: choice[uint32](c, 0, 0, 0, 1, 3)}
	ending := choice(c, harness.Script{execute, &pgproto3.Sync{}}, harness.Script{execute, &pgproto3.Sync{}}, harness.Script{execute}, harness.Script{execute, &pgproto3.Flush{}},
		harness.Script{&pgproto3.Describe{ObjectType: 'P', Name: portal}, execute, &pgproto3.Sync{}}, nil)
	switch n := c.IntN(100); {
	case n < 20:
		return harness.Script{harness.Query(c.statement())}
	case n < 26:
		return harness.Script{harness.Query(c.statement() + "; " + c.search("'"+c.vector()+"'") + "; " + c.statement())}
	case n < 34:
		return c.repeat(statement)
	case n < 44:
		return append(harness.Script{&pgproto3.Close{ObjectType: 'S', Name: statement},
			&pgproto3.Parse{Name: statement, Query: c.search("$1")}, c.bind(statement, portal, 1)}, ending...)
	case n < 56:
		return append(harness.Script{c.bind(statement, portal, 1)}, ending...)
	case n < 68:
		return append(harness.Script{&pgproto3.Parse{Query: c.statement()}, c.bind("", portal, 0)}, ending...)
	case n < 74:
		return c.copyIn()
	case n < 86:
		return harness.Script{&pgproto3.Sync{}}
	}
	return harness.Script{choice[pgproto3.FrontendMessage](c, execute, execute, &pgproto3.Flush{}, &pgproto3.Parse{Name: statement, Query: c.search("$1")},
		&pgproto3.Describe{ObjectType: 'S', Name: statement}, &pgproto3.Describe{ObjectType: 'P', Name: portal},
		&pgproto3.Close{ObjectType: 'S', Name: statement}, &pgproto3.Close{ObjectType: 'P', Name: portal},
		&pgproto3.FunctionCall{Function: choice[uint32](c, absOfInteger, absOfInteger, 1), Arguments: [][]byte{[]byte("-7")}},
	)}
}

// play sends moves with a pause between them, and returns all replies. It leaves the session as new.
func play(c *harness.RawConn, moves []harness.Script, pause time.Duration) []string {
	const end = "the_end"
	harness.Must(c.T, c.SetDeadline(time.Now().Add(time.Minute)))
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() {
		all := append(slices.Clone(moves), harness.Script{&pgproto3.Sync{}, harness.Query("ROLLBACK"),
			harness.Query("DISCARD ALL"), harness.Query("DELETE FROM log WHERE pid = pg_backend_pid()"), harness.Query(end)})
		if pause == 0 {
			all = []harness.Script{slices.Concat(all...)}
		}
		for _, move := range all {
			_, _ = c.Write(harness.Encoded(move...)) // a failed write shows in the replies
			time.Sleep(pause)
		}
	})
	return append(c.Until(end), c.Until("ReadyForQuery")...)
}

// A tracedSite has one session through the proxy, and one straight to Postgres.
type tracedSite struct {
	*harness.Searcher
	proxied, straight *harness.RawConn
	link              *harness.Link
	taken             harness.Paths // by the moves so far
}

func newTracedSite(t *testing.T, recall string) *tracedSite {
	s := harness.OwnSite(t, nil).Docs(corpus.Sparsevec, 300).Linked().Serve("--recall", recall)
	s.Direct.Exec("CREATE TABLE log (pid int DEFAULT pg_backend_pid(), n int); " + harness.ShowRow)
	return &tracedSite{Searcher: s.Searcher(), proxied: s.Raw(s.ProxyAddr), straight: s.Raw(s.PG.Addr()), link: s.Link}
}

// same checks that moves get Postgres's replies, and that the index answers the next search.
func (s *tracedSite) same(name string, pause time.Duration, moves ...harness.Script) {
	s.T.Helper()
	differs := func(moves []harness.Script) string {
		return harness.Difference(play(s.proxied, moves, pause), play(s.straight, moves, 0))
	}
	if d := differs(moves); d != "" {
		// Shrink the script: leave out each move without which there is still a difference.
		stuck := strings.Contains(d, "timeout") || strings.Contains(d, "closed")
		for i := len(moves) - 1; i >= 0 && !stuck; i-- {
			fewer := slices.Delete(slices.Clone(moves), i, i+1)
			if left := differs(fewer); left != "" {
				moves, d = fewer, left
			}
		}
		var sent []string
		for _, message := range slices.Concat(moves...) {
			text, _ := json.Marshal(message)
			sent = append(sent, string(text))
		}
		s.T.Errorf("%s, with pauses of %v:\n%.5000s\n%s", name, pause, strings.Join(sent, "\n"), d)
		if stuck {
			s.T.FailNow()
		}
	}
	s.taken = s.taken.Plus(s.link.Paths())
	before := s.Answered()
	s.proxied.Exchange(harness.Query("SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 1"))
	s.straight.Exchange(harness.Query("SELECT 1"))
	harness.WantEqual(s.T, "searches that the index answered after "+name, s.Answered()-before, 1)
	s.link.Paths() // leaves that search out of the counts
}

func TestRandomTraces(t *testing.T) { harness.EachRecall(t, testRandomTraces) }

// testRandomTraces sends every other script, so that the two recalls share them.
func testRandomTraces(t *testing.T, recall string) {
	s, scripts := newTracedSite(t, recall), *traceScripts/2
	mixes := s.Number("SHOW server_version_num") < 180000
	for i := range scripts {
		if i *= 2; recall == harness.NearlyExact {
			i++
		}
		c := composer{Rand: rand.New(rand.NewPCG(*harness.Seed, uint64(i))), mixes: mixes}
		moves := make([]harness.Script, 1+c.IntN(25))
		for i := range moves {
			moves[i] = c.next()
		}
		s.same(fmt.Sprint("seed ", *harness.Seed, ", script ", i), choice(c, 0, 0, time.Millisecond), moves...)
	}
	if amid := s.Answered() - scripts; amid < scripts/2 {
		t.Errorf("the index answered only %d of the scripts' searches", amid)
	}
	t.Logf("paths: %+v", s.taken)
	if recall == harness.Exact {
		harness.WantEqual(t, "the paths", s.taken, harness.Paths{Ordinary: s.taken.Ordinary})
		harness.WantAtLeast(t, "the paths", s.taken, harness.Paths{Ordinary: scripts / 2})
	} else {
		harness.WantAtLeast(t, "the paths", s.taken, harness.Paths{ShortCut: scripts / 8, TurnedDown: scripts / 25, Failed: scripts / 150, Ordinary: scripts / 2})
	}
}

func TestFixedTraces(t *testing.T) { harness.EachRecall(t, testFixedTraces) }

func testFixedTraces(t *testing.T, recall string) {
	s := newTracedSite(t, recall)
	var (
		parse    = &pgproto3.Parse{Query: "SELECT id FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 3"}
		bind     = &pgproto3.Bind{Parameters: [][]byte{[]byte("{7:1}/300")}}
		execute  = &pgproto3.Execute{}
		synced   = &pgproto3.Sync{}
		search   = harness.Script{parse, bind, execute, synced}
		row, bad = &pgproto3.CopyData{Data: []byte("1\n")}, &pgproto3.CopyData{Data: []byte("x\n")}
		copyIn   = harness.Script{&pgproto3.Parse{Query: "COPY log (n) FROM STDIN"}, &pgproto3.Bind{}, execute, synced}
		done     = harness.Script{&pgproto3.CopyDone{}, synced}
		plain    = harness.Script{&pgproto3.Parse{Query: "SELECT 1"}, &pgproto3.Bind{}, execute}
	)
	s.same("COPY ignores Sync", 0, copyIn, harness.Script{row, synced, &pgproto3.Flush{}, row}, done, search)
	s.same("COPY fails early", 0, copyIn, harness.Script{bad, synced}, slices.Repeat(harness.Script{row}, 5000), done, search)
	s.same("COPY is given up", 0, copyIn, harness.Script{row, &pgproto3.CopyFail{Message: "no"}, synced}, search)
	s.same("no Sync follows a COPY", 0, copyIn, harness.Script{row, done[0]}, search)
	s.same("COPY out fails", 0, harness.Script{harness.Query("COPY (SELECT 1 / (9000 - n) FROM generate_series(1, 9999) n) TO STDOUT")}, search)
	s.same("notifications", 0, harness.Script{harness.Query("LISTEN news"), harness.Query("BEGIN; NOTIFY news")}, search, harness.Script{harness.Query("COMMIT")}, search)
	s.same("a pipeline past the limit on requests", 0, slices.Repeat(plain, 12_000), search, slices.Repeat(harness.Script{synced}, 40_000), search)
	s.same("an error in a deep pipeline", 0, search[:3], harness.Script{&pgproto3.Parse{Query: "SELEC"}}, slices.Repeat(plain, 12_000), search, search)
	s.same("a pipeline of searches", 0, slices.Repeat(search[:3], 100))
	var portals harness.Script
	for i := range 300 {
		portals = append(portals, &pgproto3.Bind{DestinationPortal: fmt.Sprint("p", i), Parameters: bind.Parameters})
	}
	s.same("more portals than are held", 0, harness.Script{parse}, portals, harness.Script{&pgproto3.Execute{Portal: "p0"}, &pgproto3.Execute{Portal: "p299"}})

	// The replies come without a Sync, and so does an error.
	for text, messages := range map[string]harness.Script{"CommandComplete": search[:3], "syntax error": {parse, bind, &pgproto3.Parse{Query: "SELEC"}}} {
		var traces [][]string
		for _, c := range []*harness.RawConn{s.proxied, s.straight} {
			c.Send(append(slices.Clone(messages), &pgproto3.Flush{})...)
			traces = append(traces, append(c.Until(text), c.Exchange(synced)))
		}
		harness.WantEqual(t, "the difference up to "+text, harness.Difference(traces[0], traces[1]), "")
	}

	// Nor can the client tell whether this search is run.
	moves := []harness.Script{copyIn, {bad, done[0]}, search, search}
	harness.WantEqual(t, "the difference after a failed COPY that no Sync follows", harness.Difference(play(s.proxied, moves, 0), play(s.straight, moves, 0)), "")
	// Each of the first searches is a transaction by itself. The other 400 share theirs.
	want := map[string]harness.Paths{harness.Exact: {Ordinary: 411}, harness.NearlyExact: {ShortCut: 6, Ordinary: 405}}[recall]
	harness.WantEqual(t, "the paths", s.taken, want)
}
