package search

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// A searchForm turns a statement, which is prepared as s, and a vector into the messages that a client sends.
type searchForm func(sql, vector string) harness.Script

func bindVector(vector string) *pgproto3.Bind {
	return &pgproto3.Bind{PreparedStatement: "s", Parameters: [][]byte{[]byte(vector)}}
}

// shortCutForms are those in which a search is a transaction by itself, and asks for all of its rows.
var shortCutForms = map[string]searchForm{
	"prepared": func(_, vector string) harness.Script {
		return harness.Script{bindVector(vector), &pgproto3.Execute{}, &pgproto3.Sync{}}
	},
	"described and binary": func(_, vector string) harness.Script {
		bind := bindVector(vector)
		bind.ResultFormatCodes = []int16{pgproto3.BinaryFormat}
		return harness.Script{bind, &pgproto3.Describe{ObjectType: 'P'}, &pgproto3.Execute{}, &pgproto3.Sync{}}
	},
	"unnamed": func(sql, vector string) harness.Script {
		bind := bindVector(vector)
		bind.PreparedStatement = ""
		return harness.Script{&pgproto3.Parse{Query: sql}, bind, &pgproto3.Describe{ObjectType: 'P'}, &pgproto3.Execute{}, &pgproto3.Sync{}}
	},
	"simple": func(sql, vector string) harness.Script {
		return harness.Script{harness.Query(strings.ReplaceAll(sql, "$1", "'"+vector+"'"))}
	},
}

// A statement that went smoothly is next searched before its probe has answered, and
// shares a round trip with its commit. Each way for that to end is tried here, in each
// form of the statement and with other messages around it. Every row raises a notice.
func TestShortCut(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 2000)
	s.Direct.Exec(harness.ShowRow + "; CREATE TABLE log (n int)")
	c, source := s.Repeater(), harness.NewVectors(corpus.Sparsevec, 2)
	// With the empty vector all rows tie, so no list of candidates can prove its page.
	smooth, failing, tied := source.Next(20), source.Next(20), "{}/300"
	second := c.Oracle.Value("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 1 OFFSET 1", failing)
	sql := "SELECT show_row(id, id = " + second + "), title FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 3"
	var (
		sync, execute = &pgproto3.Sync{}, &pgproto3.Execute{}
		plain         = harness.Script{&pgproto3.Parse{Query: "SELECT 1"}, &pgproto3.Bind{}, execute, sync}
		misspelt      = harness.Script{&pgproto3.Parse{Query: "SELEC"}, sync}
		// This shows whether the search has left the unnamed portal and statement as Postgres would.
		unnamed = harness.Script{execute, sync, &pgproto3.Describe{ObjectType: 'S'}, sync}
	)
	c.Takes("prepare", harness.Paths{}, &pgproto3.Parse{Name: "s", Query: sql}, sync)

	for name, form := range shortCutForms {
		again := form(sql, smooth)
		for outcome, step := range map[string]struct {
			vector string
			want   harness.Paths
		}{
			"accepted":     {smooth, harness.Paths{ShortCut: 1}},
			"turned down":  {tied, harness.Paths{TurnedDown: 1}},
			"an error":     {failing, harness.Paths{Failed: 1}},
			"a bad vector": {"{", harness.Paths{}},
		} {
			search := form(sql, step.vector)
			for place, messages := range map[string]harness.Script{
				"alone":                      search,
				"between other statements":   slices.Concat(plain, search, unnamed, plain),
				"between errors":             slices.Concat(misspelt, search, misspelt),
				"before a transaction block": slices.Concat(search, harness.Script{harness.Query("BEGIN"), harness.Query("INSERT INTO log VALUES (1)"), harness.Query("ROLLBACK")}),
			} {
				c.Warm(again)
				c.Takes(name+", "+outcome+", "+place, step.want, messages...)
			}
		}
		// After a search that did not go smoothly, the next one takes the ordinary path.
		c.Warm(again)
		c.Takes(name+", in one pipeline", harness.Paths{ShortCut: 3, TurnedDown: 1, Failed: 1, Ordinary: 2},
			slices.Concat(again, form(sql, tied), again, again, form(sql, failing), again, again)...)
	}

	// If the proxy sent a Sync of its own, these messages would mean something else.
	prepared := shortCutForms["prepared"](sql, smooth)
	insert := harness.Script{&pgproto3.Parse{Query: "INSERT INTO log VALUES (1)"}, &pgproto3.Bind{}, execute}
	for _, vector := range []string{smooth, tied} {
		bind, named := bindVector(vector), bindVector(vector)
		named.DestinationPortal = "p"
		for name, messages := range map[string]harness.Script{
			"a row limit":         {bind, &pgproto3.Execute{MaxRows: 2}, execute, sync},
			"a named portal":      {named, &pgproto3.Execute{Portal: "p"}, sync},
			"a transaction block": {harness.Query("BEGIN"), bind, execute, sync, harness.Query("COMMIT")},
			"a write before":      slices.Concat(insert, harness.Script{bind, execute, sync, harness.Query("DELETE FROM log")}),
			"a write after":       slices.Concat(harness.Script{bind, execute}, insert, misspelt, harness.Script{harness.Query("DELETE FROM log")}),
		} {
			c.Warm(prepared)
			c.Takes(name, harness.Paths{Ordinary: 1}, messages...)
		}
	}
}

// The statement and its vector stay the same, while the table or the session changes between runs.
func TestShortCutAfterAChange(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 2000)
	s.Direct.Exec("CREATE TABLE banned (id int8)")
	c, vector := s.Repeater(), harness.NewVectors(corpus.Sparsevec, 2).Next(20)
	order := " ORDER BY sparse_ip(embedding, '" + vector + "'), id LIMIT "
	search := harness.Script{harness.Query("SELECT * FROM docs WHERE id NOT IN (TABLE banned)" + order + "3")}
	for _, step := range []struct {
		change string
		want   harness.Paths
	}{
		{"UPDATE docs SET embedding = NULL WHERE id = (SELECT id FROM docs" + order + "1)", harness.Paths{ShortCut: 1}},
		{"INSERT INTO docs VALUES (5000, 0, '', '{}', '" + vector + "')", harness.Paths{ShortCut: 1}},
		{"INSERT INTO banned VALUES (5000)", harness.Paths{ShortCut: 1}},
		{"ALTER TABLE docs ADD more int", harness.Paths{ShortCut: 1}},
		{"INSERT INTO banned SELECT id FROM docs WHERE id > 2", harness.Paths{TurnedDown: 1}},
	} {
		c.Warm(search)
		s.Direct.Exec(step.change)
		c.Takes(step.change, step.want, search...)
	}
}

// A commit lands after the index has picked the candidates, and before Postgres fetches them.
func TestShortCutBesideAConcurrentCommit(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 2000)
	c := s.Repeater()
	for change, want := range map[string]harness.Paths{
		"UPDATE docs SET title = 'other' WHERE id = 2000":                                {ShortCut: 1},
		"DELETE FROM docs WHERE id = 2000":                                               {TurnedDown: 1},
		"UPDATE docs SET embedding = jsonb_build_object('w', 5000 - id) WHERE id > 1900": {TurnedDown: 1},
	} {
		s.Direct.Exec(`DELETE FROM docs WHERE id > 1900;
			INSERT INTO docs (id, embedding) SELECT n, jsonb_build_object('w', n) FROM generate_series(1901, 2000) n`)
		c.Warm(harness.Script{harness.Query(harness.BestOfW)})
		got := s.CommitDuringSearch(c.Searcher, harness.BestOfW, "pgsindi_score", change)
		harness.WantEqual(t, "the best row after "+change, got, c.Oracle.Value(harness.BestOfW))
		harness.WantEqual(t, "the paths after "+change, c.Link.Paths(), want)
	}
}

// An error that is about the session must reach the client, and the search must not run again.
func TestShortCutIsInterrupted(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 2000)
	s.Direct.Exec("CREATE FUNCTION gate() RETURNS bool STABLE LANGUAGE sql AS 'SELECT pg_advisory_xact_lock_shared(1) IS NOT NULL'")
	c, vector := s.Repeater(), harness.NewVectors(corpus.Sparsevec, 2).Next(20)
	const sql = "SELECT id, (SELECT gate()) FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 3"
	c.Takes("prepare", harness.Paths{}, &pgproto3.Parse{Name: "s", Query: sql}, &pgproto3.Sync{})
	pid, key := c.Conn.PgConn().PID(), c.Conn.PgConn().SecretKey()
	for name, form := range shortCutForms {
		search := form(sql, vector)
		for cause, setting := range map[string]string{
			"user request": "RESET lock_timeout", "lock timeout": "SET lock_timeout = 1",
		} {
			c.Warm(search)
			s.Direct.Exec("SELECT pg_advisory_lock(1)")
			c.Exec(setting)
			traced := make(chan []string, 1)
			go func() { traced <- c.Trace(append(slices.Clone(search), harness.Query("SELECT 'next'"))) }()
			if cause == "user request" {
				s.Admin.Until("SELECT wait_event = 'advisory' FROM pg_stat_activity WHERE pid = $1", pid)
				harness.DialRaw(t, s.ProxyAddr).Exchange(&pgproto3.CancelRequest{ProcessID: pid, SecretKey: key})
			}
			replies := strings.Join(<-traced, "\n")
			c.Exec("RESET lock_timeout")
			s.Direct.Exec("SELECT pg_advisory_unlock(1)")
			harness.WantMention(t, replies, "canceling statement due to "+cause, `"text":"next"`)
			harness.WantEqual(t, name+", "+cause+": errors and rows", fmt.Sprint(strings.Count(replies, "ErrorResponse"), strings.Count(replies, "DataRow")), "1 1")
			harness.WantEqual(t, name+", "+cause+": the paths", c.Link.Paths(), harness.Paths{Failed: 1})
		}
	}

	c.Warm(shortCutForms["prepared"](sql, vector))
	s.Direct.Exec("SELECT pg_advisory_lock(1)")
	c.Exec("SET statement_timeout = '1s'")
	harness.WantMention(t, c.Refusal(sql, vector).Message, "statement timeout")
	harness.WantEqual(t, "the paths of a search that times out", c.Link.Paths(), harness.Paths{Failed: 1})
	c.Exec("RESET statement_timeout")
	s.Direct.Exec("SELECT pg_advisory_unlock(1)")
	c.Finds(sql, vector)

	s.Direct.Exec("SELECT pg_advisory_lock(1)")
	c.Link.Paths()
	outcome := c.Begin(sql, vector)
	s.Admin.Until("SELECT wait_event = 'advisory' FROM pg_stat_activity WHERE pid = $1", pid)
	s.Admin.Exec("SELECT pg_terminate_backend($1)", pid)
	_, err := outcome()
	harness.WantEqual(t, "the error of a session that is terminated", harness.SQLState(err), "57P01")
	harness.WantEqual(t, "its paths", c.Link.Paths(), harness.Paths{Failed: 1})
}

func TestRecallIsCalibrated(t *testing.T) {
	c := harness.NewSite(t).Docs(corpus.Sparsevec, 3000).Serve().Searcher()
	c.Exec("SET sindi.recall = 0.9; SET sindi.fallback = error")
	source := harness.NewVectors(corpus.Sparsevec, 3)
	const sql = "SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 10"
	c.Rows(sql, source.Next(20))
	harness.WantMention(t, c.Watcher.Status()[0].Detail, "k = 10, target 0.9: recall 1 (exact)")

	var recall, effort float64
	pgtest.Eventually(t, "a calibrated effort", func() bool {
		for range 20 {
			c.Rows(sql, source.Next(20))
		}
		_, calibration, _ := strings.Cut(c.Watcher.Status()[0].Detail, "target 0.9: ")
		n, _ := fmt.Sscanf(calibration, "recall %f at effort %f", &recall, &effort)
		return n == 2
	})
	if recall < 0.9 || recall > 1 || effort < 1 {
		t.Errorf("recall %v at effort %v", recall, effort)
	}

	// A speculative search uses the recall of the previous run. Its result must not be used for an exact search.
	differ := 0
	for range 60 {
		query := source.Next(20)
		c.Exec("SET sindi.recall = 0.5")
		rough := c.Rows(sql, query)
		c.Exec("SET sindi.recall = 1")
		if !slices.Equal(rough, c.Finds(sql, query)) {
			differ++
		}
	}
	if differ == 0 {
		t.Error("recall 0.5 lost no row")
	}

	// With an OFFSET, each row that the index misses before the page also shifts the page.
	c.Exec("SET sindi.recall = 0.9")
	c.Rows(sql+" OFFSET 90", source.Next(20))
	harness.WantMention(t, c.Watcher.Status()[0].Detail, "k = 100, target 0.99:")
}
