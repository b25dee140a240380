package planner

import (
	"slices"
	"sort"
	"strings"
	"testing"
	"unicode/utf8"

	pg "github.com/pganalyze/pg_query_go/v6"
)

// Each way to deepen a tree is refused in time, and the deepest that passes is safe to parse and to rewrite.
func TestGuard(t *testing.T) {
	for _, c := range []struct{ open, core, close string }{
		{"", "1", "+1"},
		{"", "a", "::int"},
		{"", "a", " IS NULL"},
		{"", "a", " COLLATE c"},
		{"", "a", " AT TIME ZONE 'x'"},
		{"NOT ", "a", ""},
		{"- ", "a", ""},
		{"f(1, ", "a", ")"},
		{"ARRAY[1, ", "a", "]"},
		{"(SELECT ", "a", ")"},
		{"CASE WHEN a THEN ", "a", " END"},
		{"", "(SELECT 1, 2", " UNION SELECT 1, 2"},
		{"", "(SELECT FROM a", " JOIN b USING (x, y)"},
	} {
		nest := func(n int) []byte {
			filter := strings.Repeat(c.open, n) + c.core + strings.Repeat(c.close, n)
			if strings.HasPrefix(c.core, "(") {
				filter += ")"
			}
			return []byte("SELECT id FROM t WHERE " + filter + " ORDER BY v <#> $1 LIMIT 1")
		}
		refused := sort.Search(100_000, func(n int) bool {
			_, passed := scan(nest(n))
			return !passed
		})
		plan, _ := New().Plan(nest(refused-1), false)
		if refused < 100 || refused > maxDepth || plan == nil {
			t.Fatalf("%+v is refused from %d levels on; before that it is planned: %v", c, refused, plan != nil)
		}
		if sql, reason := plan.Draft().Settle(plan.Searches[0], idKey).SQL(); sql == "" && reason == nil {
			t.Errorf("%+v has neither a twin nor a reason", c)
		}
	}
}

func TestLongButShallowStatementsPass(t *testing.T) {
	for _, filter := range []string{"id IN (0" + strings.Repeat(", 1", 5000) + ")", "a = '" + strings.Repeat("(+1", 500_000) + "'"} {
		if plan, _ := New().Plan([]byte("SELECT id FROM t WHERE "+filter+" ORDER BY v <#> $1 LIMIT 1"), false); plan == nil {
			t.Errorf("no plan for %.30s...", filter)
		}
	}
}

// FuzzScan holds the lexer against Postgres's: what it passes may hide no bracket and no token inside a string or a comment.
func FuzzScan(f *testing.F) {
	f.Add(`SELECT 'a''(', E'\'(', $x$ ( $x$, "(""", U&'(', /* ( /* ( */ */ (1) -- (`)
	f.Add("SELECT e'a'\n'\\', (1), '', 1e'\\', a$b$, $1, b'1', 1.e'\\'")
	f.Add("SELECT 1 +-- (\n 2 */* ( */ (3)")
	f.Fuzz(func(t *testing.T, sql string) {
		ours, passed := scan([]byte(sql))
		if !passed || !utf8.ValidString(sql) || strings.Contains(sql, "\x00") {
			return
		}
		theirs, err := pg.Scan(sql)
		if err != nil {
			return
		}
		var want, got []int
		tokens := 0
		for _, token := range theirs.GetTokens() {
			switch token.GetToken() {
			case pg.Token_SQL_COMMENT, pg.Token_C_COMMENT, pg.Token_ASCII_59:
				continue
			case pg.Token_ASCII_40, pg.Token_ASCII_41, pg.Token_ASCII_44, pg.Token_ASCII_91, pg.Token_ASCII_93:
				want = append(want, int(token.GetStart()))
			}
			tokens++
		}
		for _, token := range ours.tokens {
			if ours.is(token, "(", ")", ",", "[", "]") {
				got = append(got, token.start)
			}
		}
		// A prefix such as the N of N'a' is a token of its own to Postgres.
		if !slices.Equal(got, want) || tokens > 2*len(ours.tokens) {
			t.Errorf("%d tokens with brackets and commas at %v; Postgres has %d and %v", len(ours.tokens), got, tokens, want)
		}
	})
}
