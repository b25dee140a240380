package harness

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// The proxy takes its short cut only below a recall of 1. The index searches exactly
// until its samples show that less work reaches the target, and it keeps too few to show
// that for NearlyExact. So at that recall a search takes the default path, and its
// result can still be compared with Postgres's.
const (
	Exact       = "1"
	NearlyExact = "0.99999"
)

// A Searcher searches through the proxy at recall 1, and compares each result with that of Postgres alone.
type Searcher struct {
	*Session
	Oracle  *Session
	Watcher *Session // reads the proxy's counts, outside the searcher's transactions
}

// Searcher returns a Searcher that is logged in as the owner. It first waits until all indexes are ready.
func (s *Site) Searcher() *Searcher {
	s.T.Helper()
	return s.SearcherAs(s.Owner)
}

// SearcherAs is like Site.Searcher, for another role than the owner.
func (s *Site) SearcherAs(role string) *Searcher {
	s.T.Helper()
	c := &Searcher{s.DialProxy(role), s.DialDirect(role), s.DialProxy(s.Owner)}
	c.Exec("SET sindi.recall = 1")
	c.Watcher.AwaitReady(c.Watcher.Number("SELECT count(*) FROM sindi.indexed_columns"))
	return c
}

// Both runs a statement in the searcher's session and in the oracle's.
func (c *Searcher) Both(sql string) {
	c.T.Helper()
	c.Exec(sql)
	c.Oracle.Exec(sql)
}

// Searches returns how many searches the status shows with an outcome, such as "answered".
// An index that is not ready shows none.
func (c *Searcher) Searches(outcome string) (total int) {
	c.T.Helper()
	count := regexp.MustCompile(`(\d+) ` + outcome)
	for _, status := range c.Watcher.Status() {
		_, counts, _ := strings.Cut(status.Detail, "searches: ")
		if match := count.FindStringSubmatch(counts); match != nil {
			n, _ := strconv.Atoi(match[1])
			total += n
		}
	}
	return total
}

// Answered returns how many searches the indexes have answered.
func (c *Searcher) Answered() int {
	c.T.Helper()
	return c.Searches("answered")
}

// Handled is like Answered, but also counts the searches for which the proxy chose a scan
// because a list of keys would save nothing.
func (c *Searcher) Handled() int {
	c.T.Helper()
	return c.Searches("answered") + c.Searches("scanned")
}

// WantAnswers checks how many searches the indexes answer while run runs. Only this count proves that an
// index was used: sindi.fallback = error raises nothing for a statement that the proxy fails to recognize.
func (c *Searcher) WantAnswers(what string, want int, run func()) {
	c.T.Helper()
	before := c.Answered()
	run()
	if got := c.Answered() - before; got != want {
		c.T.Errorf("%s: the index answered %d searches, want %d: %+v", what, got, want, c.Watcher.Status())
	}
}

// Agrees checks that the proxy returns what Postgres does, whoever answers.
func (c *Searcher) Agrees(sql string, args ...any) []string {
	c.T.Helper()
	state := c.Conn.PgConn().TxStatus()
	got := c.Rows(sql, args...)
	if after := c.Conn.PgConn().TxStatus(); after != state {
		c.T.Fatalf("%s: the transaction state went from %c to %c", sql, state, after)
	}
	want := c.Oracle.Rows(sql, args...)
	if !slices.Equal(got, want) {
		c.T.Errorf("%s %.200v:\n got %d rows %.300s\nwant %d rows %.300s", sql, args,
			len(got), strings.Join(got, " "), len(want), strings.Join(want, " "))
	}
	return got
}

// Finds checks that the index answers a search, and that the rows are those that Postgres returns.
func (c *Searcher) Finds(sql string, args ...any) (rows []string) {
	c.T.Helper()
	c.WantAnswers(sql, 1, func() { c.T.Helper(); rows = c.Agrees(sql, args...) })
	return rows
}

// Handles is like Finds, for a search that needs so many of its table's rows that the proxy may choose a scan.
func (c *Searcher) Handles(sql string, args ...any) []string {
	c.T.Helper()
	before := c.Handled()
	rows := c.Agrees(sql, args...)
	if c.Handled() != before+1 {
		c.T.Errorf("%s: the proxy left the search to Postgres: %+v", sql, c.Watcher.Status())
	}
	return rows
}

// Relays checks that the proxy leaves a statement to Postgres, and that the rows are right.
func (c *Searcher) Relays(sql string, args ...any) {
	c.T.Helper()
	c.WantAnswers(sql, 0, func() { c.T.Helper(); c.Agrees(sql, args...) })
}

// Reads returns how many rows of a table a statement makes Postgres read, by its own counters.
func (s *Session) Reads(table, sql string, args ...any) int {
	s.T.Helper()
	const counters = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relid = $1::text::regclass"
	s.Exec("BEGIN; SET LOCAL max_parallel_workers_per_gather = 0")
	defer s.Exec("COMMIT")
	before := s.Number(counters, table)
	s.Rows(sql, args...)
	return s.Number(counters, table) - before
}

// EachRecall runs a test on the path of exact searches, and on the default path.
func EachRecall(t *testing.T, test func(t *testing.T, recall string)) {
	t.Parallel()
	for _, recall := range []string{Exact, NearlyExact} {
		t.Run("recall "+recall, func(t *testing.T) { test(t, recall) })
	}
}

// Recovers checks that a search is right at once, and that the index then answers it again.
func (c *Searcher) Recovers(sql string) {
	c.T.Helper()
	c.Agrees(sql, Simple)
	c.AwaitReady(c.Number("SELECT count(*) FROM sindi.indexed_columns"))
	c.Finds(sql, Simple)
}
