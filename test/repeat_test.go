package test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// A repeater searches at the default recall, and checks which path each search takes.
// Its tests have too few different vectors for the index to stop searching exactly.
type repeater struct {
	*searcher
	link *link
}

func (s *site) repeater() repeater {
	s.t.Helper()
	c := s.linked().serve().searcher()
	c.exec("RESET sindi.recall")
	return repeater{c, s.link}
}

// takes checks that the proxy replies as Postgres does, and by which paths.
// The index must have answered each search that did not fail.
func (c repeater) takes(name string, want paths, messages ...pgproto3.FrontendMessage) {
	c.t.Helper()
	c.link.paths()
	c.sameTrace(name, want.shortCut+want.turnedDown+want.ordinary, messages...)
	wantEqual(c.t, name+": the paths", c.link.paths(), want)
}

// warm runs a search twice, after which its statement is known to go smoothly.
func (c repeater) warm(search script) {
	c.t.Helper()
	c.sameTrace("a first search", 1, search...)
	c.takes("a repeated search", paths{shortCut: 1}, search...)
}

// A searchForm turns a statement, which is prepared as s, and a vector into the messages that a client sends.
type searchForm func(sql, vector string) script

func bindVector(vector string) *pgproto3.Bind {
	return &pgproto3.Bind{PreparedStatement: "s", Parameters: [][]byte{[]byte(vector)}}
}

// shortCutForms are those in which a search is a transaction by itself, and asks for all of its rows.
var shortCutForms = map[string]searchForm{
	"prepared": func(_, vector string) script {
		return script{bindVector(vector), &pgproto3.Execute{}, &pgproto3.Sync{}}
	},
	"described and binary": func(_, vector string) script {
		bind := bindVector(vector)
		bind.ResultFormatCodes = []int16{pgproto3.BinaryFormat}
		return script{bind, &pgproto3.Describe{ObjectType: 'P'}, &pgproto3.Execute{}, &pgproto3.Sync{}}
	},
	"unnamed": func(sql, vector string) script {
		bind := bindVector(vector)
		bind.PreparedStatement = ""
		return script{&pgproto3.Parse{Query: sql}, bind, &pgproto3.Describe{ObjectType: 'P'}, &pgproto3.Execute{}, &pgproto3.Sync{}}
	},
	"simple": func(sql, vector string) script {
		return script{query(strings.ReplaceAll(sql, "$1", "'"+vector+"'"))}
	},
}

// A statement that went smoothly is next searched before its probe has answered, and
// shares a round trip with its commit. Each way for that to end is tried here, in each
// form of the statement and with other messages around it. Every row raises a notice.
func TestShortCut(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 2000)
	s.direct.exec(showRow + "; CREATE TABLE log (n int)")
	c, source := s.repeater(), newVectors(corpus.Sparsevec, 2)
	// With the empty vector all rows tie, so no list of candidates can prove its page.
	smooth, failing, tied := source.next(20), source.next(20), "{}/300"
	second := c.oracle.value("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 1 OFFSET 1", failing)
	sql := "SELECT show_row(id, id = " + second + "), title FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 3"
	var (
		sync, execute = &pgproto3.Sync{}, &pgproto3.Execute{}
		plain         = script{&pgproto3.Parse{Query: "SELECT 1"}, &pgproto3.Bind{}, execute, sync}
		misspelt      = script{&pgproto3.Parse{Query: "SELEC"}, sync}
		// This shows whether the search has left the unnamed portal and statement as Postgres would.
		unnamed = script{execute, sync, &pgproto3.Describe{ObjectType: 'S'}, sync}
	)
	c.takes("prepare", paths{}, &pgproto3.Parse{Name: "s", Query: sql}, sync)

	for name, form := range shortCutForms {
		again := form(sql, smooth)
		for outcome, step := range map[string]struct {
			vector string
			want   paths
		}{
			"accepted":     {smooth, paths{shortCut: 1}},
			"turned down":  {tied, paths{turnedDown: 1}},
			"an error":     {failing, paths{failed: 1}},
			"a bad vector": {"{", paths{}},
		} {
			search := form(sql, step.vector)
			for place, messages := range map[string]script{
				"alone":                      search,
				"between other statements":   slices.Concat(plain, search, unnamed, plain),
				"between errors":             slices.Concat(misspelt, search, misspelt),
				"before a transaction block": slices.Concat(search, script{query("BEGIN"), query("INSERT INTO log VALUES (1)"), query("ROLLBACK")}),
			} {
				c.warm(again)
				c.takes(name+", "+outcome+", "+place, step.want, messages...)
			}
		}
		// After a search that did not go smoothly, the next one takes the ordinary path.
		c.warm(again)
		c.takes(name+", in one pipeline", paths{shortCut: 3, turnedDown: 1, failed: 1, ordinary: 2},
			slices.Concat(again, form(sql, tied), again, again, form(sql, failing), again, again)...)
	}

	// A Sync of the proxy's would change the meaning of these.
	prepared := shortCutForms["prepared"](sql, smooth)
	insert := script{&pgproto3.Parse{Query: "INSERT INTO log VALUES (1)"}, &pgproto3.Bind{}, execute}
	for _, vector := range []string{smooth, tied} {
		bind, named := bindVector(vector), bindVector(vector)
		named.DestinationPortal = "p"
		for name, messages := range map[string]script{
			"a row limit":         {bind, &pgproto3.Execute{MaxRows: 2}, execute, sync},
			"a named portal":      {named, &pgproto3.Execute{Portal: "p"}, sync},
			"a transaction block": {query("BEGIN"), bind, execute, sync, query("COMMIT")},
			"a write before":      slices.Concat(insert, script{bind, execute, sync, query("DELETE FROM log")}),
			"a write after":       slices.Concat(script{bind, execute}, insert, misspelt, script{query("DELETE FROM log")}),
		} {
			c.warm(prepared)
			c.takes(name, paths{ordinary: 1}, messages...)
		}
	}
}

// The statement and its vector stay the same here, and what they meet changes.
func TestShortCutAfterAChange(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 2000)
	s.direct.exec("CREATE TABLE banned (id int8)")
	c, vector := s.repeater(), newVectors(corpus.Sparsevec, 2).next(20)
	order := " ORDER BY sparse_ip(embedding, '" + vector + "'), id LIMIT "
	search := script{query("SELECT * FROM docs WHERE id NOT IN (TABLE banned)" + order + "3")}
	for _, step := range []struct {
		change string
		want   paths
	}{
		{"UPDATE docs SET embedding = NULL WHERE id = (SELECT id FROM docs" + order + "1)", paths{shortCut: 1}},
		{"INSERT INTO docs VALUES (5000, 0, '', '{}', '" + vector + "')", paths{shortCut: 1}},
		{"INSERT INTO banned VALUES (5000)", paths{shortCut: 1}},
		{"ALTER TABLE docs ADD more int", paths{shortCut: 1}},
		{"INSERT INTO banned SELECT id FROM docs WHERE id > 2", paths{turnedDown: 1}},
	} {
		c.warm(search)
		s.direct.exec(step.change)
		c.takes(step.change, step.want, search...)
	}
}

// A commit lands after the index has picked the candidates, and before Postgres fetches them.
func TestShortCutOvertakenByACommit(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 2000)
	c := s.repeater()
	for change, want := range map[string]paths{
		"UPDATE docs SET title = 'other' WHERE id = 2000":                                {shortCut: 1},
		"DELETE FROM docs WHERE id = 2000":                                               {turnedDown: 1},
		"UPDATE docs SET embedding = jsonb_build_object('w', 5000 - id) WHERE id > 1900": {turnedDown: 1},
	} {
		s.direct.exec(`DELETE FROM docs WHERE id > 1900;
			INSERT INTO docs (id, embedding) SELECT n, jsonb_build_object('w', n) FROM generate_series(1901, 2000) n`)
		c.warm(script{query(bestOfW)})
		got := s.overtake(c.searcher, bestOfW, "pgsindi_score", change)
		wantEqual(t, "the best row after "+change, got, c.oracle.value(bestOfW))
		wantEqual(t, "the paths after "+change, c.link.paths(), want)
	}
}

// An error that is about the session must reach the client, and the search must not run again.
func TestShortCutIsInterrupted(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 2000)
	s.direct.exec("CREATE FUNCTION gate() RETURNS bool STABLE LANGUAGE sql AS 'SELECT pg_advisory_xact_lock_shared(1) IS NOT NULL'")
	c, vector := s.repeater(), newVectors(corpus.Sparsevec, 2).next(20)
	const sql = "SELECT id, (SELECT gate()) FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 3"
	c.takes("prepare", paths{}, &pgproto3.Parse{Name: "s", Query: sql}, &pgproto3.Sync{})
	pid, key := c.conn.PgConn().PID(), c.conn.PgConn().SecretKey()
	for name, form := range shortCutForms {
		search := form(sql, vector)
		for cause, setting := range map[string]string{
			"user request": "RESET lock_timeout", "lock timeout": "SET lock_timeout = 1",
		} {
			c.warm(search)
			s.direct.exec("SELECT pg_advisory_lock(1)")
			c.exec(setting)
			traced := make(chan []string, 1)
			go func() { traced <- c.trace(append(slices.Clone(search), query("SELECT 'next'"))) }()
			if cause == "user request" {
				s.admin.until("SELECT wait_event = 'advisory' FROM pg_stat_activity WHERE pid = $1", pid)
				dialRaw(t, s.proxyAddr).exchange(&pgproto3.CancelRequest{ProcessID: pid, SecretKey: key})
			}
			replies := strings.Join(<-traced, "\n")
			c.exec("RESET lock_timeout")
			s.direct.exec("SELECT pg_advisory_unlock(1)")
			wantMention(t, replies, "canceling statement due to "+cause, `"text":"next"`)
			wantEqual(t, name+", "+cause+": errors and rows", fmt.Sprint(strings.Count(replies, "ErrorResponse"), strings.Count(replies, "DataRow")), "1 1")
			wantEqual(t, name+", "+cause+": the paths", c.link.paths(), paths{failed: 1})
		}
	}

	c.warm(shortCutForms["prepared"](sql, vector))
	s.direct.exec("SELECT pg_advisory_lock(1)")
	c.exec("SET statement_timeout = '1s'")
	wantMention(t, c.refusal(sql, vector).Message, "statement timeout")
	wantEqual(t, "the paths of a search that times out", c.link.paths(), paths{failed: 1})
	c.exec("RESET statement_timeout")
	s.direct.exec("SELECT pg_advisory_unlock(1)")
	c.finds(sql, vector)

	s.direct.exec("SELECT pg_advisory_lock(1)")
	c.link.paths()
	outcome := c.begin(sql, vector)
	s.admin.until("SELECT wait_event = 'advisory' FROM pg_stat_activity WHERE pid = $1", pid)
	s.admin.exec("SELECT pg_terminate_backend($1)", pid)
	_, err := outcome()
	wantEqual(t, "the error of a session that is terminated", sqlState(err), "57P01")
	wantEqual(t, "its paths", c.link.paths(), paths{failed: 1})
}

func TestRecallIsSteered(t *testing.T) {
	c := newSite(t).docs(corpus.Sparsevec, 3000).serve().searcher()
	c.exec("SET sindi.recall = 0.9; SET sindi.fallback = error")
	source := newVectors(corpus.Sparsevec, 3)
	const sql = "SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 10"
	c.rows(sql, source.next(20))
	wantMention(t, c.watcher.status()[0].Detail, "k = 10, target 0.9: recall 1 (exact)")

	var recall, effort float64
	pgtest.Eventually(t, "a steered effort", func() bool {
		for range 20 {
			c.rows(sql, source.next(20))
		}
		_, steering, _ := strings.Cut(c.watcher.status()[0].Detail, "target 0.9: ")
		n, _ := fmt.Sscanf(steering, "recall %f at effort %f", &recall, &effort)
		return n == 2
	})
	if recall < 0.9 || recall > 1 || effort < 1 {
		t.Errorf("recall %v at effort %v", recall, effort)
	}

	// The search that starts early, at the recall of last time, must not stand for an exact one.
	differ := 0
	for range 60 {
		query := source.next(20)
		c.exec("SET sindi.recall = 0.5")
		rough := c.rows(sql, query)
		c.exec("SET sindi.recall = 1")
		if !slices.Equal(rough, c.finds(sql, query)) {
			differ++
		}
	}
	if differ == 0 {
		t.Error("recall 0.5 lost no row")
	}

	// A page bears the loss of the rows before it.
	c.exec("SET sindi.recall = 0.9")
	c.rows(sql+" OFFSET 90", source.next(20))
	wantMention(t, c.watcher.status()[0].Detail, "k = 100, target 0.99:")
}
