package planner

import (
	"sort"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/planner/internal/scan"
)

// Each way to deepen a tree is refused in time, and the deepest that passes is safe to parse and to rewrite.
func TestDeepStatementsAreRefused(t *testing.T) {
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
			_, passed := scan.Read(nest(n))
			return !passed
		})
		plan, _ := New().Plan(nest(refused-1), false)
		if refused < 100 || refused > 1000 || plan == nil {
			t.Fatalf("%+v is refused from %d levels on; before that it is planned: %v", c, refused, plan != nil)
		}
		if sql, reason := plan.Draft().Pin(plan.Searches[0], idKey).SQL(); sql == "" && reason == nil {
			t.Errorf("%+v has neither a rewritten statement nor a reason", c)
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
