package test

import (
	"fmt"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// overtake has a change commit after the index has picked a search's rows, and
// before Postgres gets the statement that has the given text.
func (s *site) overtake(c *searcher, search, text, change string) string {
	s.t.Helper()
	reached, release := s.link.stopAt(text)
	c.exec("DEALLOCATE ALL") // so that the text is sent
	outcome := c.begin(search, simple)
	<-reached
	s.direct.exec(change)
	release()
	rows, err := outcome()
	must(s.t, err)
	return rows
}

func TestCandidateChangesBeforeTheFetch(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).linked().serve()
	c := s.searcher()
	for change, want := range map[string]string{
		"DELETE FROM docs WHERE id = 9":                                    "8",
		`UPDATE docs SET embedding = '{"w": 0.5}' WHERE id = 9`:            "8",
		"UPDATE docs SET embedding = NULL WHERE id IN (8, 9)":              "7",
		"UPDATE docs SET id = 1000 WHERE id = 9":                           "1000",
		"UPDATE docs SET embedding = '{}' WHERE id = 9; " + promote + "99": "99",
	} {
		s.direct.exec("DELETE FROM docs WHERE id IN (7, 8, 9, 1000); UPDATE docs SET embedding = '{}' WHERE id = 99; " +
			"INSERT INTO docs (id, embedding) SELECT n, jsonb_build_object('w', n) FROM generate_series(7, 9) n")
		c.finds(bestOfW, simple)
		before := c.answered()
		wantEqual(t, "the best row after "+change, s.overtake(c, bestOfW, "pgsindi_score", change), want)
		wantEqual(t, "searches that the index answered", c.answered()-before, 1)
	}
}

// Each change raises the candidates' scores, so that they pass the check, and makes another row the best.
func TestCommitCountsWholeOrNotAtAll(t *testing.T) {
	const (
		reset   = "UPDATE docs SET embedding = jsonb_build_object('w', id)"
		reverse = "UPDATE docs SET embedding = jsonb_build_object('w', 5000 - id)"
		nested  = "SELECT * FROM (" + bestOfW + ") best"
	)
	s := newSite(t).docs(corpus.JSONB, 300).linked().serve()
	c := s.searcher()
	for _, recall := range []string{"1", "0.99"} {
		c.exec("SET sindi.recall = " + recall)
		for _, step := range [][2]string{{bestOfW, "pgsindi_score"}, {nested, "pgsindi_score"}, {nested, "pgsindi_kept"}} {
			s.direct.exec(reset)
			c.finds(step[0], simple)
			before := c.answered()
			wantEqual(t, fmt.Sprint("the best row at recall ", recall, step), s.overtake(c, step[0], step[1], reverse), "1")
			wantEqual(t, "searches that the index answered", c.answered()-before, 1)
		}
	}

	// The page still ends on the same row.
	c.exec("SET sindi.recall = 1")
	s.direct.exec(reset)
	c.wantAnswers("a page that ends on the same row", 1, func() {
		got := s.overtake(c, topOfW, "pgsindi_score", `UPDATE docs SET embedding = jsonb_build_object('w', 1000 + id) WHERE id IN (1, 299)`)
		wantEqual(t, "the best rows", got, c.oracle.value(topOfW))
	})
}

func TestPartitionChangesBeforeTheFetch(t *testing.T) {
	s := newSite(t).partitioned().linked().serve()
	for _, change := range []string{
		"TRUNCATE low; INSERT INTO low SELECT jsonb_build_object('w', 1000 - n), 0, n FROM generate_series(1, 199) n",
		`ALTER TABLE low SET UNLOGGED; UPDATE low SET embedding = jsonb_build_object('w', 2000 + id); ALTER TABLE low SET LOGGED`,
	} {
		// The index picks candidates, or overtake would not return. The change then puts it out of date.
		c := s.searcher()
		before := c.searches("left to Postgres")
		got := s.overtake(c, topOfW, "pgsindi_score", change)
		wantEqual(t, "the best rows after "+change, got, c.oracle.value(topOfW))
		c.awaitReady(1)
		wantEqual(t, "searches left to Postgres after "+change, c.searches("left to Postgres")-before, 1)
	}
}
