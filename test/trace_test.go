package test

import (
	wire "encoding/binary"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// trace sends raw messages, and returns the replies up to the last ReadyForQuery.
func (s *session) trace(messages script) (replies []string) {
	s.t.Helper()
	conn := s.conn.PgConn()
	due := 0
	for _, message := range messages {
		conn.Frontend().Send(message)
		switch message.(type) {
		case *pgproto3.Sync, *pgproto3.Query:
			due++
		}
	}
	_ = conn.Conn().SetDeadline(time.Now().Add(time.Minute))
	defer func() { _ = conn.Conn().SetDeadline(time.Time{}) }()
	for err := conn.Frontend().Flush(); due > 0; {
		var reply pgproto3.BackendMessage
		if err == nil {
			reply, err = conn.Frontend().Receive()
		}
		if err != nil {
			s.t.Fatalf("%v, after:\n%s", err, strings.Join(replies, "\n"))
		}
		if _, ready := reply.(*pgproto3.ReadyForQuery); ready {
			due--
		}
		replies = append(replies, describeReply(reply))
	}
	return replies
}

// sameTrace checks that the proxy replies as Postgres does, with the given number of searches from the index.
func (c *searcher) sameTrace(name string, searches int, messages ...pgproto3.FrontendMessage) {
	c.t.Helper()
	before := c.answered()
	wantEqual(c.t, name+": the difference", difference(c.trace(messages), c.oracle.trace(messages)), "")
	wantEqual(c.t, name+": searches that the index answered", c.answered()-before, searches)
}

func words(values ...uint32) (encoded []byte) {
	for _, value := range values {
		encoded = wire.BigEndian.AppendUint32(encoded, value)
	}
	return encoded
}

func TestSameTraceAsPostgres(t *testing.T) {
	eachKind(t, func(t *testing.T, kind corpus.Type) {
		eachRecall(t, func(t *testing.T, recall string) { testSameTrace(t, kind, recall) })
	})
}

func testSameTrace(t *testing.T, kind corpus.Type, recall string) {
	s := newSite(t).docs(kind, 500).linked().serve("--recall", recall)
	c := s.searcher()
	c.exec("RESET sindi.recall")
	const sql = "SELECT id, title, sparse_ip(embedding, $1) FROM docs ORDER BY 3 LIMIT $2"
	text := [][]byte{[]byte(one(kind, 4, 2)), []byte("3")}
	binaryValues := [][]byte{words(dimensions, 1, 0, 4, math.Float32bits(2)), words(0, 3)}
	if kind == corpus.JSONB {
		binaryValues[0] = append([]byte{1}, text[0]...)
	}
	var (
		parse, named     = &pgproto3.Parse{Query: sql}, &pgproto3.Parse{Name: "s", Query: sql}
		bind, bindNamed  = &pgproto3.Bind{Parameters: text}, &pgproto3.Bind{PreparedStatement: "s", Parameters: text}
		bindPortal       = &pgproto3.Bind{DestinationPortal: "p", PreparedStatement: "s", Parameters: text}
		describe         = &pgproto3.Describe{ObjectType: 'P'}
		execute, fetch   = &pgproto3.Execute{}, &pgproto3.Execute{Portal: "p", MaxRows: 2}
		sync, simple     = &pgproto3.Sync{}, query(strings.NewReplacer("$1", "'"+string(text[0])+"'", "$2", "3").Replace(sql))
		bad, plain       = &pgproto3.Parse{Query: "SELECT nonsense"}, &pgproto3.Bind{}
		insert, inserted = &pgproto3.Parse{Query: "INSERT INTO log VALUES (1)"}, query("SELECT count(*) FROM log")
	)
	c.both("CREATE TEMP TABLE log (n int)")

	c.sameTrace("simple", 2, simple, simple)
	c.sameTrace("unnamed", 2, parse, &pgproto3.Describe{ObjectType: 'S'}, bind, describe, execute, sync, bind, execute, execute, sync)
	c.sameTrace("binary", 2, parse,
		&pgproto3.Bind{Parameters: binaryValues, ParameterFormatCodes: []int16{1}, ResultFormatCodes: []int16{1}}, describe, execute,
		&pgproto3.Bind{Parameters: [][]byte{binaryValues[0], text[1]}, ParameterFormatCodes: []int16{1, 0}, ResultFormatCodes: []int16{1, 0, 1}},
		describe, execute, sync)
	c.sameTrace("named", 3, named, sync, bindNamed, execute, &pgproto3.Flush{}, bindNamed, execute, sync, bindNamed, sync)
	c.sameTrace("row limits", 2, query("BEGIN"), bindPortal, fetch, sync, simple, fetch, fetch, sync, query("COMMIT"), fetch, sync)
	c.sameTrace("MOVE in a portal", 1, query("BEGIN"), bindPortal, sync, query("MOVE FORWARD 1 p"), fetch, fetch, sync, query("COMMIT"))
	c.sameTrace("FETCH from a portal", 1, query("BEGIN"), bindPortal, fetch,
		&pgproto3.Parse{Query: `fetch all from "p";`}, plain, describe, execute, fetch, sync, query("COMMIT"))
	c.sameTrace("closed portal", 1, bindPortal, fetch, &pgproto3.Close{ObjectType: 'P', Name: "p"}, fetch, sync)
	c.sameTrace("portal name in use", 2, bindPortal, bindPortal, fetch, sync)
	misspelt := &pgproto3.Parse{Query: strings.Replace(sql, "title", "nonsense", 1)}
	c.sameTrace("the search's own Parse fails", 1, misspelt, bind, describe, execute, sync, parse, bind, describe, execute, sync)
	c.sameTrace("and in a block", 1, query("BEGIN"), misspelt, bind, execute, sync, query("ROLLBACK"), parse, bind, execute, sync)
	c.sameTrace("error before", 1, bad, bindNamed, execute, sync, bindNamed, execute, sync)
	c.sameTrace("error after undoes the pipeline", 1, insert, plain, execute, bindNamed, execute, bad, sync, inserted)
	c.sameTrace("the pipeline commits", 1, insert, plain, execute, bindNamed, execute, sync, inserted)
	c.sameTrace("the unnamed statement survives", 1, insert, bindNamed, execute, plain, execute, sync, inserted)
	c.sameTrace("a simple search ends the unnamed statement", 1, insert, sync, simple, plain, sync)
	c.sameTrace("failed transaction", 1, query("BEGIN"), bad, sync, simple, bindNamed, execute, sync, query("ROLLBACK"), simple)
	c.sameTrace("a twin fails in a block", 0, query("BEGIN"),
		query("SELECT id FROM docs WHERE title::int > 0 ORDER BY sparse_ip(embedding, '"+string(text[0])+"') LIMIT 1"), query("ROLLBACK"))
	c.sameTrace("a Query follows a Bind", 1, bindNamed, inserted, sync)
	c.sameTrace("savepoints", 1, query("BEGIN; SAVEPOINT pgsindi; DELETE FROM log"), simple, query("ROLLBACK TO pgsindi; COMMIT"), inserted)
	c.sameTrace("wrong parameters", 0, &pgproto3.Bind{PreparedStatement: "s"}, execute, sync,
		&pgproto3.Bind{PreparedStatement: "s", Parameters: [][]byte{[]byte("{"), text[1]}}, execute, sync,
		&pgproto3.Bind{PreparedStatement: "s", Parameters: text, ResultFormatCodes: []int16{1, 1}}, execute, sync)
	c.sameTrace("another encoding and back", 1, query("SET client_encoding = latin1"), bindNamed, execute, sync,
		query("RESET client_encoding"), bindNamed, execute, sync)
	c.sameTrace("a name is reused", 0, query("DEALLOCATE s"), bindNamed, execute, sync,
		query("PREPARE s (text, int) AS SELECT $1, $2"), bindNamed, execute, sync)
	c.sameTrace("our statements are freed", 2, query("DEALLOCATE ALL"), simple, query("DISCARD ALL"), simple)

	want := map[string]paths{exact: {ordinary: 30}, nearlyExact: {shortCut: 8, ordinary: 22}}[recall]
	wantEqual(t, "the paths", s.link.paths(), want)
}

// In these cases the proxy cannot undo its own statement and leave the search to Postgres.
// The client then gets that statement's error, and must also get the notices that led up to it.
func TestNoticesBeforeAnError(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 1000)
	s.direct.exec(showRow + `; CREATE FUNCTION give_up(id int8, fails bool) RETURNS int8 STABLE COST 1000 LANGUAGE plpgsql
		AS $$BEGIN RAISE NOTICE 'row %', id; IF fails THEN RAISE serialization_failure; END IF; RETURN id; END$$`)
	c, vector := s.repeater(), newVectors(corpus.Sparsevec, 2).next(20)
	search := func(function, failingID string) script {
		return script{
			&pgproto3.Parse{Query: "SELECT " + function + "(id, id = $2) FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 3"},
			&pgproto3.Bind{Parameters: [][]byte{[]byte(vector), []byte(failingID)}}, &pgproto3.Execute{}, &pgproto3.Sync{},
		}
	}
	noticesAndErrors := func(replies []string) []string {
		return slices.DeleteFunc(replies, func(reply string) bool { return !strings.Contains(reply, "Severity") })
	}
	second := c.oracle.value("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 1 OFFSET 1", vector)
	earlier := script{&pgproto3.Parse{Query: "SELECT 1"}, &pgproto3.Bind{}, &pgproto3.Execute{}}
	c.warm(search("give_up", "0"))
	for _, step := range []struct {
		name     string
		messages script
		want     paths
	}{
		{"a serialization failure in the short cut", search("give_up", second), paths{failed: 1}},
		{"a serialization failure on the ordinary path", search("give_up", second), paths{ordinary: 1}},
		{"an error amid a pipeline", slices.Concat(earlier, search("show_row", second)), paths{ordinary: 1}},
	} {
		got, want := noticesAndErrors(c.trace(step.messages)), noticesAndErrors(c.oracle.trace(step.messages))
		wantEqual(t, step.name+": Postgres's notices and errors", len(want), 3)
		wantEqual(t, step.name+": the difference", difference(got, want), "")
		wantEqual(t, step.name+": the paths", c.link.paths(), step.want)
	}
}

func TestPreparedStarAfterAColumnIsAdded(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 100).serve()
	c := s.searcher()
	const sql = "SELECT * FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 2"
	bind := &pgproto3.Bind{PreparedStatement: "s"}
	c.sameTrace("before", 2, &pgproto3.Query{String: sql}, &pgproto3.Parse{Name: "s", Query: sql}, bind, &pgproto3.Execute{}, &pgproto3.Sync{})
	s.direct.exec("ALTER TABLE docs ADD more int")
	c.sameTrace("after", 1, &pgproto3.Query{String: sql}, bind, &pgproto3.Execute{}, &pgproto3.Sync{})
}
