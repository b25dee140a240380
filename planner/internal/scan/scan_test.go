package scan

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	pg "github.com/pganalyze/pg_query_go/v6"
)

// FuzzScan compares the lexer with Postgres's. In a text that it accepts, it must not mistake brackets or tokens for part of a string or a comment.
func FuzzScan(f *testing.F) {
	f.Add(`SELECT 'a''(', E'\'(', $x$ ( $x$, "(""", U&'(', /* ( /* ( */ */ (1) -- (`)
	f.Add("SELECT e'a'\n'\\', (1), '', 1e'\\', a$b$, $1, b'1', 1.e'\\'")
	f.Add("SELECT 1 +-- (\n 2 */* ( */ (3)")
	f.Fuzz(func(t *testing.T, sql string) {
		ours, passed := Read([]byte(sql))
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
