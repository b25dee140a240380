package protocol

import (
	wire "encoding/binary"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func words(values ...uint32) (encoded []byte) {
	for _, value := range values {
		encoded = wire.BigEndian.AppendUint32(encoded, value)
	}
	return encoded
}

func TestSameTraceAsPostgres(t *testing.T) {
	harness.EachKind(t, func(t *testing.T, kind corpus.Type) {
		harness.EachRecall(t, func(t *testing.T, recall string) { testSameTrace(t, kind, recall) })
	})
}

func testSameTrace(t *testing.T, kind corpus.Type, recall string) {
	s := harness.NewSite(t).Docs(kind, 500).Linked().Serve("--recall", recall)
	c := s.Searcher()
	c.Exec("RESET sindi.recall")
	const sql = "SELECT id, title, sparse_ip(embedding, $1) FROM docs ORDER BY 3 LIMIT $2"
	text := [][]byte{[]byte(harness.OneTerm(kind, 4, 2)), []byte("3")}
	binaryValues := [][]byte{words(harness.Dimensions, 1, 0, 4, math.Float32bits(2)), words(0, 3)}
	if kind == corpus.JSONB {
		binaryValues[0] = append([]byte{1}, text[0]...)
	}
	var (
		parse, named     = &pgproto3.Parse{Query: sql}, &pgproto3.Parse{Name: "s", Query: sql}
		bind, bindNamed  = &pgproto3.Bind{Parameters: text}, &pgproto3.Bind{PreparedStatement: "s", Parameters: text}
		bindPortal       = &pgproto3.Bind{DestinationPortal: "p", PreparedStatement: "s", Parameters: text}
		describe         = &pgproto3.Describe{ObjectType: 'P'}
		execute, fetch   = &pgproto3.Execute{}, &pgproto3.Execute{Portal: "p", MaxRows: 2}
		sync, simple     = &pgproto3.Sync{}, harness.Query(strings.NewReplacer("$1", "'"+string(text[0])+"'", "$2", "3").Replace(sql))
		bad, plain       = &pgproto3.Parse{Query: "SELECT nonsense"}, &pgproto3.Bind{}
		insert, inserted = &pgproto3.Parse{Query: "INSERT INTO log VALUES (1)"}, harness.Query("SELECT count(*) FROM log")
	)
	c.Both("CREATE TEMP TABLE log (n int)")

	c.SameTrace("simple", 2, simple, simple)
	c.SameTrace("unnamed", 2, parse, &pgproto3.Describe{ObjectType: 'S'}, bind, describe, execute, sync, bind, execute, execute, sync)
	c.SameTrace("binary", 2, parse,
		&pgproto3.Bind{Parameters: binaryValues, ParameterFormatCodes: []int16{1}, ResultFormatCodes: []int16{1}}, describe, execute,
		&pgproto3.Bind{Parameters: [][]byte{binaryValues[0], text[1]}, ParameterFormatCodes: []int16{1, 0}, ResultFormatCodes: []int16{1, 0, 1}},
		describe, execute, sync)
	c.SameTrace("named", 3, named, sync, bindNamed, execute, &pgproto3.Flush{}, bindNamed, execute, sync, bindNamed, sync)
	c.SameTrace("row limits", 2, harness.Query("BEGIN"), bindPortal, fetch, sync, simple, fetch, fetch, sync, harness.Query("COMMIT"), fetch, sync)
	c.SameTrace("MOVE in a portal", 1, harness.Query("BEGIN"), bindPortal, sync, harness.Query("MOVE FORWARD 1 p"), fetch, fetch, sync, harness.Query("COMMIT"))
	c.SameTrace("FETCH from a portal", 1, harness.Query("BEGIN"), bindPortal, fetch,
		&pgproto3.Parse{Query: `fetch all from "p";`}, plain, describe, execute, fetch, sync, harness.Query("COMMIT"))
	c.SameTrace("closed portal", 1, bindPortal, fetch, &pgproto3.Close{ObjectType: 'P', Name: "p"}, fetch, sync)
	c.SameTrace("portal name in use", 2, bindPortal, bindPortal, fetch, sync)
	misspelt := &pgproto3.Parse{Query: strings.Replace(sql, "title", "nonsense", 1)}
	c.SameTrace("the search's own Parse fails", 1, misspelt, bind, describe, execute, sync, parse, bind, describe, execute, sync)
	c.SameTrace("and in a block", 1, harness.Query("BEGIN"), misspelt, bind, execute, sync, harness.Query("ROLLBACK"), parse, bind, execute, sync)
	c.SameTrace("error before", 1, bad, bindNamed, execute, sync, bindNamed, execute, sync)
	c.SameTrace("error after undoes the pipeline", 1, insert, plain, execute, bindNamed, execute, bad, sync, inserted)
	c.SameTrace("the pipeline commits", 1, insert, plain, execute, bindNamed, execute, sync, inserted)
	c.SameTrace("the unnamed statement survives", 1, insert, bindNamed, execute, plain, execute, sync, inserted)
	c.SameTrace("a simple search ends the unnamed statement", 1, insert, sync, simple, plain, sync)
	c.SameTrace("failed transaction", 1, harness.Query("BEGIN"), bad, sync, simple, bindNamed, execute, sync, harness.Query("ROLLBACK"), simple)
	c.SameTrace("a rewritten statement fails in a block", 0, harness.Query("BEGIN"),
		harness.Query("SELECT id FROM docs WHERE title::int > 0 ORDER BY sparse_ip(embedding, '"+string(text[0])+"') LIMIT 1"), harness.Query("ROLLBACK"))
	c.SameTrace("a Query follows a Bind", 1, bindNamed, inserted, sync)
	c.SameTrace("savepoints", 1, harness.Query("BEGIN; SAVEPOINT pgsindi; DELETE FROM log"), simple, harness.Query("ROLLBACK TO pgsindi; COMMIT"), inserted)
	c.SameTrace("wrong parameters", 0, &pgproto3.Bind{PreparedStatement: "s"}, execute, sync,
		&pgproto3.Bind{PreparedStatement: "s", Parameters: [][]byte{[]byte("{"), text[1]}}, execute, sync,
		&pgproto3.Bind{PreparedStatement: "s", Parameters: text, ResultFormatCodes: []int16{1, 1}}, execute, sync)
	c.SameTrace("another encoding and back", 1, harness.Query("SET client_encoding = latin1"), bindNamed, execute, sync,
		harness.Query("RESET client_encoding"), bindNamed, execute, sync)
	c.SameTrace("a name is reused", 0, harness.Query("DEALLOCATE s"), bindNamed, execute, sync,
		harness.Query("PREPARE s (text, int) AS SELECT $1, $2"), bindNamed, execute, sync)
	c.SameTrace("our statements are freed", 2, harness.Query("DEALLOCATE ALL"), simple, harness.Query("DISCARD ALL"), simple)

	want := map[string]harness.Paths{harness.Exact: {Ordinary: 30}, harness.NearlyExact: {ShortCut: 8, Ordinary: 22}}[recall]
	harness.WantEqual(t, "the paths", s.Link.Paths(), want)
}

// In these cases the proxy cannot undo its own statement and leave the search to Postgres.
// The client then gets that statement's error, and must also get the notices that led up to it.
func TestNoticesBeforeAnError(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 1000)
	s.Direct.Exec(harness.ShowRow + `; CREATE FUNCTION give_up(id int8, fails bool) RETURNS int8 STABLE COST 1000 LANGUAGE plpgsql
		AS $$BEGIN RAISE NOTICE 'row %', id; IF fails THEN RAISE serialization_failure; END IF; RETURN id; END$$`)
	c, vector := s.Repeater(), harness.NewVectors(corpus.Sparsevec, 2).Next(20)
	search := func(function, failingID string) harness.Script {
		return harness.Script{
			&pgproto3.Parse{Query: "SELECT " + function + "(id, id = $2) FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 3"},
			&pgproto3.Bind{Parameters: [][]byte{[]byte(vector), []byte(failingID)}}, &pgproto3.Execute{}, &pgproto3.Sync{},
		}
	}
	noticesAndErrors := func(replies []string) []string {
		return slices.DeleteFunc(replies, func(reply string) bool { return !strings.Contains(reply, "Severity") })
	}
	second := c.Oracle.Value("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 1 OFFSET 1", vector)
	earlier := harness.Script{&pgproto3.Parse{Query: "SELECT 1"}, &pgproto3.Bind{}, &pgproto3.Execute{}}
	c.Warm(search("give_up", "0"))
	for _, step := range []struct {
		name     string
		messages harness.Script
		want     harness.Paths
	}{
		{"a serialization failure in the short cut", search("give_up", second), harness.Paths{Failed: 1}},
		{"a serialization failure on the ordinary path", search("give_up", second), harness.Paths{Ordinary: 1}},
		{"an error amid a pipeline", slices.Concat(earlier, search("show_row", second)), harness.Paths{Ordinary: 1}},
	} {
		got, want := noticesAndErrors(c.Trace(step.messages)), noticesAndErrors(c.Oracle.Trace(step.messages))
		harness.WantEqual(t, step.name+": Postgres's notices and errors", len(want), 3)
		harness.WantEqual(t, step.name+": the difference", harness.Difference(got, want), "")
		harness.WantEqual(t, step.name+": the paths", c.Link.Paths(), step.want)
	}
}

func TestPreparedStarAfterAColumnIsAdded(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 100).Serve()
	c := s.Searcher()
	const sql = "SELECT * FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300') LIMIT 2"
	bind := &pgproto3.Bind{PreparedStatement: "s"}
	c.SameTrace("before", 2, &pgproto3.Query{String: sql}, &pgproto3.Parse{Name: "s", Query: sql}, bind, &pgproto3.Execute{}, &pgproto3.Sync{})
	s.Direct.Exec("ALTER TABLE docs ADD more int")
	c.SameTrace("after", 1, &pgproto3.Query{String: sql}, bind, &pgproto3.Execute{}, &pgproto3.Sync{})
}
