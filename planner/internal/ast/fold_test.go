package ast

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgsindi/pgsindi/planner/internal/scan"
)

// FuzzFold checks that folding changes neither whether a statement parses, nor its printed text, nor the values of a list.
func FuzzFold(f *testing.F) {
	for _, value := range []string{
		"0", "7", "007", "1_0", "1x", "0x1F", "-1", "1.5", "2147483648", "$2", "$02", "''", "'it''s, $1'", `'a\b'`, `E'\''`, "'é'",
		"1 /* ' */", "1 -- ,\n", "1;", "NULL", "1::int", "a", "1) OR b IN (2", "1]",
	} {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		list := strings.Repeat("1, ", 70) + value + strings.Repeat(",'x'", 70)
		sql := "SELECT a NOT IN (" + list + "), ARRAY[" + list + "]"
		if _, ok := scan.Read([]byte(sql)); !ok || !utf8.ValidString(sql) || strings.Contains(sql, "\x00") {
			return
		}
		plain, folded := Parse(sql), Parse(Fold(sql))
		if (plain == nil) != (folded == nil) {
			t.Fatalf("parses: %v, and when folded: %v", plain != nil, folded != nil)
		}
		if plain == nil {
			return
		}
		if got, want := Deparse(folded), Deparse(plain); got != want || !slices.Equal(Params(folded), Params(plain)) {
			t.Errorf("got %s with parameters %v, want %s with %v", got, Params(folded), want, Params(plain))
		}
		for i, array := range All[*pg.A_ArrayExpr](folded) {
			if want := All[*pg.A_ArrayExpr](plain)[i].GetElements(); len(Unfold(array.GetElements())) != len(want) ||
				len(want) > len(array.GetElements()) && !Equal(List(Unfold(array.GetElements())...), List(want...)) {
				t.Errorf("array %d unfolds to other values", i)
			}
		}
	})
}
