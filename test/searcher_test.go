package test

import (
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/corpus"
)

// The proxy takes its short cut only below a recall of 1. The index searches exactly
// until its samples show that less work reaches the target, and it keeps too few to show
// that for nearlyExact. So at that recall a search takes the default path, and its
// result can still be compared with Postgres's.
const (
	exact       = "1"
	nearlyExact = "0.99999"
)

// A searcher searches exactly through the proxy, and holds each result against Postgres's own.
type searcher struct {
	*session
	oracle  *session
	watcher *session // reads the proxy's counts, outside the searcher's transactions
}

// searcher returns once the site's indexes are ready.
func (s *site) searcher() *searcher {
	s.t.Helper()
	return s.searcherAs(s.owner)
}

func (s *site) searcherAs(role string) *searcher {
	s.t.Helper()
	c := &searcher{s.dialProxy(role), s.dialDirect(role), s.dialProxy(s.owner)}
	c.exec("SET sindi.recall = 1")
	c.watcher.awaitReady(c.watcher.number("SELECT count(*) FROM sindi.indexed_columns"))
	return c
}

// both runs a statement in the searcher's session and in the oracle's.
func (c *searcher) both(sql string) {
	c.t.Helper()
	c.exec(sql)
	c.oracle.exec(sql)
}

// searches returns how many searches the status shows with an outcome, such as "answered".
// An index that is not ready shows none.
func (c *searcher) searches(outcome string) (total int) {
	c.t.Helper()
	count := regexp.MustCompile(`(\d+) ` + outcome)
	for _, status := range c.watcher.status() {
		_, counts, _ := strings.Cut(status.Detail, "searches: ")
		if match := count.FindStringSubmatch(counts); match != nil {
			n, _ := strconv.Atoi(match[1])
			total += n
		}
	}
	return total
}

// answered returns how many searches the indexes have answered.
func (c *searcher) answered() int {
	c.t.Helper()
	return c.searches("answered")
}

// handled also counts the searches for which the proxy chose a scan, because a list of keys would save nothing.
func (c *searcher) handled() int {
	c.t.Helper()
	return c.searches("answered") + c.searches("scanned")
}

// wantAnswers checks how many searches the indexes answer while run runs. It takes this count to prove
// the use of an index: sindi.fallback = error raises nothing for a statement that the proxy fails to recognize.
func (c *searcher) wantAnswers(what string, want int, run func()) {
	c.t.Helper()
	before := c.answered()
	run()
	if got := c.answered() - before; got != want {
		c.t.Errorf("%s: the index answered %d searches, want %d: %+v", what, got, want, c.watcher.status())
	}
}

// agrees checks that the proxy returns what Postgres does, whoever answers.
func (c *searcher) agrees(sql string, args ...any) []string {
	c.t.Helper()
	state := c.conn.PgConn().TxStatus()
	got := c.rows(sql, args...)
	if after := c.conn.PgConn().TxStatus(); after != state {
		c.t.Fatalf("%s: the transaction state went from %c to %c", sql, state, after)
	}
	want := c.oracle.rows(sql, args...)
	if !slices.Equal(got, want) {
		c.t.Errorf("%s %.200v:\n got %d rows %.300s\nwant %d rows %.300s", sql, args,
			len(got), strings.Join(got, " "), len(want), strings.Join(want, " "))
	}
	return got
}

// finds checks that the index answers, with what Postgres would.
func (c *searcher) finds(sql string, args ...any) (rows []string) {
	c.t.Helper()
	c.wantAnswers(sql, 1, func() { c.t.Helper(); rows = c.agrees(sql, args...) })
	return rows
}

// handles is finds for a search that needs most of its table's rows, so that the proxy may choose a scan.
func (c *searcher) handles(sql string, args ...any) []string {
	c.t.Helper()
	before := c.handled()
	rows := c.agrees(sql, args...)
	if c.handled() != before+1 {
		c.t.Errorf("%s: the proxy left the search to Postgres: %+v", sql, c.watcher.status())
	}
	return rows
}

// relays checks that Postgres answers.
func (c *searcher) relays(sql string, args ...any) {
	c.t.Helper()
	c.wantAnswers(sql, 0, func() { c.t.Helper(); c.agrees(sql, args...) })
}

// reads returns how many rows of a table a statement makes Postgres read, by its own counters.
func (s *session) reads(table, sql string, args ...any) int {
	s.t.Helper()
	const counters = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relid = $1::text::regclass"
	s.exec("BEGIN; SET LOCAL max_parallel_workers_per_gather = 0")
	defer s.exec("COMMIT")
	before := s.number(counters, table)
	s.rows(sql, args...)
	return s.number(counters, table) - before
}

const dimensions = 300

// A vectors makes seeded random vectors, a tenth of whose weights are negative.
type vectors struct {
	*rand.Rand
	kind corpus.Type
}

func newVectors(kind corpus.Type, seed uint64) vectors {
	return vectors{rand.New(rand.NewPCG(seed, 0)), kind}
}

func (v vectors) next(entries int) string {
	terms := v.Perm(dimensions)[:entries]
	slices.Sort(terms)
	var vector bigann.Vector
	for _, term := range terms {
		vector.Terms, vector.Weights = append(vector.Terms, int32(term)), append(vector.Weights, v.Float32()*2-0.2)
	}
	return v.kind.Literal(vector, dimensions)
}

// one returns a vector with a single term.
func one(kind corpus.Type, term int32, weight float32) string {
	return kind.Literal(bigann.Vector{Terms: []int32{term}, Weights: []float32{weight}}, dimensions)
}

// docs makes and indexes the table docs. Every fiftieth row has no vector.
func (s *site) docs(kind corpus.Type, rows int) *site {
	s.t.Helper()
	source, embeddings := newVectors(kind, 1), make([]string, rows)
	for i := range embeddings {
		embeddings[i] = source.next(15)
	}
	s.direct.exec("CREATE TABLE docs (id bigint PRIMARY KEY, tenant_id int, title text, tags text[], embedding " + string(kind) + ")")
	s.direct.exec(`INSERT INTO docs SELECT n, n % 20, 'title ' || n, ARRAY['t' || n % 7], CASE WHEN n % 50 > 0 THEN v::`+string(kind)+` END
		FROM unnest($1::text[]) WITH ORDINALITY AS e (v, n)`, embeddings)
	s.direct.exec("ANALYZE docs; SELECT sindi.create_index('docs', 'embedding')")
	return s
}

func eachKind(t *testing.T, test func(*testing.T, corpus.Type)) {
	t.Parallel()
	for _, kind := range []corpus.Type{corpus.Sparsevec, corpus.JSONB} {
		t.Run(string(kind), func(t *testing.T) { test(t, kind) })
	}
}

// eachRecall runs a test on the path of exact searches, and on the default path.
func eachRecall(t *testing.T, test func(t *testing.T, recall string)) {
	t.Parallel()
	for _, recall := range []string{exact, nearlyExact} {
		t.Run("recall "+recall, func(t *testing.T) { test(t, recall) })
	}
}

// top is the plain search. Its tie-breaker makes the right result unique.
const top = "SELECT id, sparse_ip(embedding, $1) FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 10"
