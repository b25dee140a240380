package consistency

import (
	"fmt"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestCandidateChangesBeforeTheFetch(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Linked().Serve()
	c := s.Searcher()
	for change, want := range map[string]string{
		"DELETE FROM docs WHERE id = 9":                                            "8",
		`UPDATE docs SET embedding = '{"w": 0.5}' WHERE id = 9`:                    "8",
		"UPDATE docs SET embedding = NULL WHERE id IN (8, 9)":                      "7",
		"UPDATE docs SET id = 1000 WHERE id = 9":                                   "1000",
		"UPDATE docs SET embedding = '{}' WHERE id = 9; " + harness.Promote + "99": "99",
	} {
		s.Direct.Exec("DELETE FROM docs WHERE id IN (7, 8, 9, 1000); UPDATE docs SET embedding = '{}' WHERE id = 99; " +
			"INSERT INTO docs (id, embedding) SELECT n, jsonb_build_object('w', n) FROM generate_series(7, 9) n")
		c.Finds(harness.BestOfW, harness.Simple)
		before := c.Answered()
		harness.WantEqual(t, "the best row after "+change, s.CommitDuringSearch(c, harness.BestOfW, "pgsindi_score", change), want)
		harness.WantEqual(t, "searches that the index answered", c.Answered()-before, 1)
	}
}

// Each change raises the candidates' scores, so that they pass the check, and makes another row the best.
func TestCommitCountsWholeOrNotAtAll(t *testing.T) {
	const (
		reset   = "UPDATE docs SET embedding = jsonb_build_object('w', id)"
		reverse = "UPDATE docs SET embedding = jsonb_build_object('w', 5000 - id)"
		nested  = "SELECT * FROM (" + harness.BestOfW + ") best"
	)
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Linked().Serve()
	c := s.Searcher()
	for _, recall := range []string{"1", "0.99"} {
		c.Exec("SET sindi.recall = " + recall)
		for _, step := range [][2]string{{harness.BestOfW, "pgsindi_score"}, {nested, "pgsindi_score"}, {nested, "pgsindi_kept"}} {
			s.Direct.Exec(reset)
			c.Finds(step[0], harness.Simple)
			before := c.Answered()
			harness.WantEqual(t, fmt.Sprint("the best row at recall ", recall, step), s.CommitDuringSearch(c, step[0], step[1], reverse), "1")
			harness.WantEqual(t, "searches that the index answered", c.Answered()-before, 1)
		}
	}

	// The page still ends on the same row.
	c.Exec("SET sindi.recall = 1")
	s.Direct.Exec(reset)
	c.WantAnswers("a page that ends on the same row", 1, func() {
		got := s.CommitDuringSearch(c, harness.TopOfW, "pgsindi_score", `UPDATE docs SET embedding = jsonb_build_object('w', 1000 + id) WHERE id IN (1, 299)`)
		harness.WantEqual(t, "the best rows", got, c.Oracle.Value(harness.TopOfW))
	})
}

func TestPartitionChangesBeforeTheFetch(t *testing.T) {
	s := harness.NewSite(t).Partitioned().Linked().Serve()
	for _, change := range []string{
		"TRUNCATE low; INSERT INTO low SELECT jsonb_build_object('w', 1000 - n), 0, n FROM generate_series(1, 199) n",
		`ALTER TABLE low SET UNLOGGED; UPDATE low SET embedding = jsonb_build_object('w', 2000 + id); ALTER TABLE low SET LOGGED`,
	} {
		// The index picks candidates, or CommitDuringSearch would not return. The change then puts it out of date.
		c := s.Searcher()
		before := c.Searches("left to Postgres")
		got := s.CommitDuringSearch(c, harness.TopOfW, "pgsindi_score", change)
		harness.WantEqual(t, "the best rows after "+change, got, c.Oracle.Value(harness.TopOfW))
		c.AwaitReady(1)
		harness.WantEqual(t, "searches left to Postgres after "+change, c.Searches("left to Postgres")-before, 1)
	}
}

func TestCommitToATableOfTheFilter(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 3000)
	s.Direct.Exec("UPDATE docs SET embedding = jsonb_build_object('w', id); CREATE TABLE allowed AS SELECT generate_series(1, 10) AS id; ANALYZE")
	c := s.Linked().Serve().Searcher()
	const sql = `SELECT id FROM docs WHERE id IN (SELECT id FROM allowed) ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`
	c.Finds(sql, harness.Simple)
	harness.WantEqual(t, "the best row", s.CommitDuringSearch(c, sql, "pgsindi_score", "UPDATE allowed SET id = 2000 WHERE id = 10"), "2000")
}
