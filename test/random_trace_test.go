package test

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
)

var traceScripts = flag.Int("scripts", 150, "how many TestRandomTraces sends")

// A composer makes random scripts of raw messages.
type composer struct {
	*rand.Rand
	mixes bool // Postgres 18 fails with an internal error when a Query follows an Execute without a Sync
	// Since the last Sync there was an Execute; a Bind; one of a named portal.
	executed, bound, named bool
	queried                bool
}

// standsAlone matches the statements that mean something else once an Execute has completed in their transaction.
var standsAlone = regexp.MustCompile(`^(VACUUM|DISCARD ALL|LOCK|SET (LOCAL|TRANS)|DECLARE|BEGIN ISOLATION|SAVEPOINT|RELEASE|ROLLBACK|COMMIT)`)

// next returns a move. A Sync goes first where it would show that the proxy runs a search at its Bind.
func (c *composer) next() script {
	move := c.move()
	needsSync := false
	switch first := move[0].(type) {
	case *pgproto3.Query, *pgproto3.FunctionCall:
		needsSync, c.queried = c.executed && !c.mixes || !c.executed && (c.named || c.bound && bytes.Contains(encoded(first), []byte("ISOLATION"))), true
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
		move = append(script{&pgproto3.Sync{}}, move...)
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
func (c composer) copyIn() (messages script) {
	sql, extended := "COPY "+choice(c, "log", "log", "log", "missing")+" (n) FROM STDIN", c.IntN(2) == 0
	if messages = (script{query(sql)}); extended {
		messages = script{&pgproto3.Parse{Query: sql}, &pgproto3.Bind{}, &pgproto3.Execute{}}
	}
	for range c.IntN(4) {
		messages = append(messages, choice[pgproto3.FrontendMessage](c, &pgproto3.CopyData{Data: []byte("1\n2\n")},
			&pgproto3.CopyData{Data: []byte("x\n")}, &pgproto3.Sync{}, &pgproto3.Flush{}))
	}
	messages = append(messages, choice[pgproto3.FrontendMessage](c, &pgproto3.CopyDone{}, &pgproto3.CopyDone{}, &pgproto3.CopyFail{Message: "no"}))
	// Without the last Sync, one amid the data leaves it open whether Postgres skips what follows.
	if extended && (c.IntN(4) > 0 || slices.ContainsFunc(messages, func(m pgproto3.FrontendMessage) bool { return encoded(m)[0] == 'S' })) {
		messages = append(messages, &pgproto3.Sync{})
	}
	return messages
}

// repeat runs one search several times, each as a transaction by itself, which is what the short cut takes.
func (c composer) repeat(statement string) (messages script) {
	sql := c.search("$1")
	if c.IntN(2) == 0 {
		messages = script{query("ROLLBACK")}
	}
	if c.IntN(4) == 0 {
		// This one fails for some vectors, after it has returned rows. Amid a pipeline the proxy would
		// withhold those rows, so it follows a Sync and has a name that no other move binds.
		sql, statement = "SELECT show_row(id, id % 8 = 0) FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 3", "failing"
		messages = script{query("ROLLBACK"), &pgproto3.Sync{}}
	}
	if c.IntN(3) == 0 {
		for range 3 {
			messages = append(messages, query(strings.ReplaceAll(sql, "$1", "'"+c.vector()+"'")))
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
func (c composer) move() script {
	const absOfInteger = 1397
	statement, portal := choice(c, "", "", "s", "t"), choice(c, "", "", "", "p")
	execute := &pgproto3.Execute{Portal: portal, MaxRows: choice[uint32](c, 0, 0, 0, 1, 3)}
	ending := choice(c, script{execute, &pgproto3.Sync{}}, script{execute, &pgproto3.Sync{}}, script{execute}, script{execute, &pgproto3.Flush{}},
		script{&pgproto3.Describe{ObjectType: 'P', Name: portal}, execute, &pgproto3.Sync{}}, nil)
	switch n := c.IntN(100); {
	case n < 20:
		return script{query(c.statement())}
	case n < 26:
		return script{query(c.statement() + "; " + c.search("'"+c.vector()+"'") + "; " + c.statement())}
	case n < 34:
		return c.repeat(statement)
	case n < 44:
		return append(script{&pgproto3.Close{ObjectType: 'S', Name: statement},
			&pgproto3.Parse{Name: statement, Query: c.search("$1")}, c.bind(statement, portal, 1)}, ending...)
	case n < 56:
		return append(script{c.bind(statement, portal, 1)}, ending...)
	case n < 68:
		return append(script{&pgproto3.Parse{Query: c.statement()}, c.bind("", portal, 0)}, ending...)
	case n < 74:
		return c.copyIn()
	case n < 86:
		return script{&pgproto3.Sync{}}
	}
	return script{choice[pgproto3.FrontendMessage](c, execute, execute, &pgproto3.Flush{}, &pgproto3.Parse{Name: statement, Query: c.search("$1")},
		&pgproto3.Describe{ObjectType: 'S', Name: statement}, &pgproto3.Describe{ObjectType: 'P', Name: portal},
		&pgproto3.Close{ObjectType: 'S', Name: statement}, &pgproto3.Close{ObjectType: 'P', Name: portal},
		&pgproto3.FunctionCall{Function: choice[uint32](c, absOfInteger, absOfInteger, 1), Arguments: [][]byte{[]byte("-7")}},
	)}
}

// play sends moves with a pause between them, and returns all replies. It leaves the session as new.
func (c *rawConn) play(moves []script, pause time.Duration) []string {
	const end = "the_end"
	must(c.t, c.SetDeadline(time.Now().Add(time.Minute)))
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() {
		all := append(slices.Clone(moves), script{&pgproto3.Sync{}, query("ROLLBACK"),
			query("DISCARD ALL"), query("DELETE FROM log WHERE pid = pg_backend_pid()"), query(end)})
		if pause == 0 {
			all = []script{slices.Concat(all...)}
		}
		for _, move := range all {
			_, _ = c.Write(encoded(move...)) // the replies tell of a failure
			time.Sleep(pause)
		}
	})
	return append(c.until(end), c.until("ReadyForQuery")...)
}

// tracedSite has a session through the proxy and one past it.
type tracedSite struct {
	*searcher
	proxied, straight *rawConn
	link              *link
	taken             paths // by the moves so far
}

// showRow makes a function that raises a notice, and an error too if fails is true. Because of its
// cost, Postgres calls it only for the rows up to the end of the page.
const showRow = `CREATE FUNCTION show_row(id int8, fails bool) RETURNS int8 STABLE COST 1000 LANGUAGE plpgsql
	AS $$BEGIN RAISE NOTICE 'row %', id; ASSERT NOT fails; RETURN id; END$$`

func newTracedSite(t *testing.T, recall string) *tracedSite {
	s := ownSite(t, nil).docs(corpus.Sparsevec, 300).linked().serve("--recall", recall)
	s.direct.exec("CREATE TABLE log (pid int DEFAULT pg_backend_pid(), n int); " + showRow)
	return &tracedSite{searcher: s.searcher(), proxied: s.raw(s.proxyAddr), straight: s.raw(s.pg.Addr()), link: s.link}
}

// same checks that moves get Postgres's replies, and that the index answers the next search.
func (s *tracedSite) same(name string, pause time.Duration, moves ...script) {
	s.t.Helper()
	differs := func(moves []script) string {
		return difference(s.proxied.play(moves, pause), s.straight.play(moves, 0))
	}
	if d := differs(moves); d != "" {
		// Moves are left out for as long as a difference remains.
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
		s.t.Errorf("%s, with pauses of %v:\n%.5000s\n%s", name, pause, strings.Join(sent, "\n"), d)
		if stuck {
			s.t.FailNow()
		}
	}
	s.taken = s.taken.plus(s.link.paths())
	before := s.answered()
	s.proxied.exchange(query("SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 1"))
	s.straight.exchange(query("SELECT 1"))
	wantEqual(s.t, "searches that the index answered after "+name, s.answered()-before, 1)
	s.link.paths() // leaves that search out of the counts
}

func TestRandomTraces(t *testing.T) { eachRecall(t, testRandomTraces) }

// testRandomTraces sends every other script, so that the two recalls share them.
func testRandomTraces(t *testing.T, recall string) {
	s, scripts := newTracedSite(t, recall), *traceScripts/2
	mixes := s.number("SHOW server_version_num") < 180000
	for i := range scripts {
		if i *= 2; recall == nearlyExact {
			i++
		}
		c := composer{Rand: rand.New(rand.NewPCG(*seed, uint64(i))), mixes: mixes}
		moves := make([]script, 1+c.IntN(25))
		for i := range moves {
			moves[i] = c.next()
		}
		s.same(fmt.Sprint("seed ", *seed, ", script ", i), choice(c, 0, 0, time.Millisecond), moves...)
	}
	if amid := s.answered() - scripts; amid < scripts/2 {
		t.Errorf("the index answered only %d of the scripts' searches", amid)
	}
	t.Logf("paths: %+v", s.taken)
	if recall == exact {
		wantEqual(t, "the paths", s.taken, paths{ordinary: s.taken.ordinary})
		wantAtLeast(t, "the paths", s.taken, paths{ordinary: scripts / 2})
	} else {
		wantAtLeast(t, "the paths", s.taken, paths{shortCut: scripts / 8, turnedDown: scripts / 25, failed: scripts / 150, ordinary: scripts / 2})
	}
}

func TestFixedTraces(t *testing.T) { eachRecall(t, testFixedTraces) }

func testFixedTraces(t *testing.T, recall string) {
	s := newTracedSite(t, recall)
	var (
		parse    = &pgproto3.Parse{Query: "SELECT id FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 3"}
		bind     = &pgproto3.Bind{Parameters: [][]byte{[]byte("{7:1}/300")}}
		execute  = &pgproto3.Execute{}
		synced   = &pgproto3.Sync{}
		search   = script{parse, bind, execute, synced}
		row, bad = &pgproto3.CopyData{Data: []byte("1\n")}, &pgproto3.CopyData{Data: []byte("x\n")}
		copyIn   = script{&pgproto3.Parse{Query: "COPY log (n) FROM STDIN"}, &pgproto3.Bind{}, execute, synced}
		done     = script{&pgproto3.CopyDone{}, synced}
		plain    = script{&pgproto3.Parse{Query: "SELECT 1"}, &pgproto3.Bind{}, execute}
	)
	s.same("COPY ignores Sync", 0, copyIn, script{row, synced, &pgproto3.Flush{}, row}, done, search)
	s.same("COPY fails early", 0, copyIn, script{bad, synced}, slices.Repeat(script{row}, 5000), done, search)
	s.same("COPY is given up", 0, copyIn, script{row, &pgproto3.CopyFail{Message: "no"}, synced}, search)
	s.same("no Sync follows a COPY", 0, copyIn, script{row, done[0]}, search)
	s.same("COPY out fails", 0, script{query("COPY (SELECT 1 / (9000 - n) FROM generate_series(1, 9999) n) TO STDOUT")}, search)
	s.same("notifications", 0, script{query("LISTEN news"), query("BEGIN; NOTIFY news")}, search, script{query("COMMIT")}, search)
	s.same("a pipeline past the limit on requests", 0, slices.Repeat(plain, 12_000), search, slices.Repeat(script{synced}, 40_000), search)
	s.same("an error in a deep pipeline", 0, search[:3], script{&pgproto3.Parse{Query: "SELEC"}}, slices.Repeat(plain, 12_000), search, search)
	s.same("a pipeline of searches", 0, slices.Repeat(search[:3], 100))
	var portals script
	for i := range 300 {
		portals = append(portals, &pgproto3.Bind{DestinationPortal: fmt.Sprint("p", i), Parameters: bind.Parameters})
	}
	s.same("more portals than are held", 0, script{parse}, portals, script{&pgproto3.Execute{Portal: "p0"}, &pgproto3.Execute{Portal: "p299"}})

	// The replies come without a Sync, and so does an error.
	for text, messages := range map[string]script{"CommandComplete": search[:3], "syntax error": {parse, bind, &pgproto3.Parse{Query: "SELEC"}}} {
		var traces [][]string
		for _, c := range []*rawConn{s.proxied, s.straight} {
			c.send(append(slices.Clone(messages), &pgproto3.Flush{})...)
			traces = append(traces, append(c.until(text), c.exchange(synced)))
		}
		wantEqual(t, "the difference up to "+text, difference(traces[0], traces[1]), "")
	}

	// Nor can the client tell whether this search is run.
	moves := []script{copyIn, {bad, done[0]}, search, search}
	wantEqual(t, "the difference after a failed COPY that no Sync follows", difference(s.proxied.play(moves, 0), s.straight.play(moves, 0)), "")
	// Each of the first searches is a transaction by itself. The other 400 share theirs.
	want := map[string]paths{exact: {ordinary: 411}, nearlyExact: {shortCut: 6, ordinary: 405}}[recall]
	wantEqual(t, "the paths", s.taken, want)
}
