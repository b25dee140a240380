// These tests count allocated bytes, which the race detector changes. make test runs them without it.

//go:build !race

package planner

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
)

const (
	byScore     = " ORDER BY sparse_ip(v, $1)"
	plainSearch = "SELECT id FROM docs" + byScore + " LIMIT 9"
)

// times repeats a text n times, with @ replaced by the number of the repetition and ~ by the number before it.
func times(n int, text string) string {
	var all strings.Builder
	for i := 1; i <= n; i++ {
		all.WriteString(strings.NewReplacer("@", fmt.Sprint(i), "~", fmt.Sprint(i-1)).Replace(text))
	}
	return all.String()
}

// A growth is one way in which a statement can grow. In its template, each part between « and » is repeated.
type growth struct {
	name, template string
	most           int    // the number of repetitions in the largest statement
	reason         string // why Postgres answers the last search of the largest statement, if it does
}

func (g growth) statement(n int) []byte {
	var sql string
	for part := range strings.SplitSeq(g.template, "»") {
		fixed, repeated, _ := strings.Cut(part, "«")
		sql += fixed + times(n, repeated)
	}
	return []byte(sql)
}

var growths = []growth{
	{"operators in the sort key", "SELECT id FROM docs" + byScore + "« + 1» LIMIT 9", 900, ""},
	{"score operators in the sort key", "SELECT id FROM docs ORDER BY 1« <#> 1» <#> v« <#> 1» LIMIT 9", 160, "sort_key"},
	{"operators in the filter", "SELECT id FROM docs WHERE 0 < a« + 1»" + byScore + " LIMIT 9", 900, ""},
	{"conditions", "SELECT id FROM docs WHERE true« AND (c@ = @)»" + byScore + " LIMIT 9", 400, ""},
	{"nested conditions", "SELECT id FROM docs WHERE «a AND (»true«)»" + byScore + " LIMIT 9", 300, ""},
	{"IN list", "SELECT id FROM docs WHERE id IN (0«,1»)" + byScore + " LIMIT 9", 8000, ""},
	{"IN list of expressions", "SELECT id FROM docs WHERE id IN (0«,-1»)" + byScore + " LIMIT 9", 900, ""},
	{"select list", "SELECT «f@(d.c@), »id FROM docs d" + byScore + " LIMIT 9", 1600, ""},
	{"sort keys", "SELECT «a AS c@, »id FROM docs" + byScore + "«, c@» LIMIT 9", 1600, ""},
	{"sort keys of one large item", "SELECT f(0«, @») AS x FROM docs" + byScore + "«, x» LIMIT 9", 1600, ""},
	{"sort keys before the score", "SELECT f(0«, @») AS x FROM docs ORDER BY «x, »v <#> $1 LIMIT 9", 1600, "sort_key"},
	{"positions after a star", "SELECT *«, a» FROM docs" + byScore + "«, @» LIMIT 9", 1600, ""},
	{"windows", "SELECT id«, rank() OVER w@» FROM docs WINDOW w AS ()«, w@ AS (ORDER BY v <#> $1)» ORDER BY v <#> $1 LIMIT 9", 400, ""},
	{"ranks of one large window", "SELECT id«, rank() OVER w» FROM docs WINDOW w AS (" + byScore + "«, c@»)" + byScore + "«, c@» LIMIT 9", 800, ""},
	{"row numbers of one large window", "SELECT id«, row_number() OVER w» FROM docs WINDOW w AS (" + byScore + "«, c@»)" + byScore + "«, c@» LIMIT 9", 800, "too_complex"},
	{"searches in a union", "(" + plainSearch + ")« UNION ALL (" + plainSearch + ")»", 31, ""},
	{"more searches in a union", "(" + plainSearch + ")« UNION ALL (" + plainSearch + ")»", 280, "too_many"},
	{"nested searches", "«SELECT id FROM docs WHERE id IN (»SELECT 1«)" + byScore + " LIMIT 9»", 60, "too_many"},
	{"searches of one large CTE", "WITH c AS (SELECT f(0«, 1, 2, 3, 4»)) SELECT 1" + times(32, ", (SELECT id FROM docs, c"+byScore+" LIMIT 1)"), 1600, "too_complex"},
	{"searches beside many functions", "SELECT 1«, f@()»" + times(32, ", ("+plainSearch+")"), 3200, "too_complex"},
	{"chain of CTEs", "WITH c0 AS (SELECT 1)«, c@ AS (TABLE c~)», c AS (SELECT 1«, (TABLE c@)») SELECT id FROM docs, c" + byScore + " LIMIT 9", 1200, ""},
	{"nested CTEs", "«WITH c@ AS (SELECT 1) SELECT * FROM (»SELECT id FROM docs WHERE f(0«, (TABLE c@)»)" + byScore + " LIMIT 9«) s»", 100, ""},
	{"nested subqueries", "SELECT id FROM docs WHERE «(SELECT »true«)»" + byScore + " LIMIT 9", 400, ""},
	{"nested functions in FROM", "SELECT (SELECT id FROM docs WHERE «(SELECT FROM f(»true«))»" + byScore + " LIMIT 9)", 160, ""},
	{"readers of one large CTE", "WITH c AS (SELECT f(0«, @») AS x FROM t«, t@») SELECT (" + plainSearch + ")«, (TABLE c ORDER BY x LIMIT 1)»", 1000, ""},
	{"joins", "SELECT FROM docs« JOIN t@ USING (c@)» ORDER BY docs.v <#> $1 LIMIT 9", 60, ""},
	{"more joins", "SELECT FROM docs« JOIN t@ USING (c@)» ORDER BY docs.v <#> $1 LIMIT 9", 240, "too_complex"},
	{"tables that may have the column", "SELECT FROM docs«, t@»" + byScore + " LIMIT 9", 4000, "too_many"},
	{"columns of a shard query", "SELECT «c@ AS o@, »c0 AS o FROM (SELECT «d.c AS c@, »d.v AS c0 FROM docs d) worker_subquery ORDER BY c0 <#> $1 LIMIT 9", 1600, ""},
	{"statements", "«SELECT @, id FROM docs" + byScore + ", id LIMIT 9; »", 800, ""},
}

// planAndRewrite does what the proxy does for a statement that it has not seen, with every search run keys first.
// It returns the plan and the length of all that Postgres would be sent.
func planAndRewrite(tb testing.TB, planner *Planner, sql []byte) (plan *Plan, sent int) {
	if plan, _ = planner.Plan(sql, false); plan == nil {
		tb.Fatalf("no plan for %.200s", sql)
	}
	send := func(sql string, reason *Reason) {
		if sent += len(sql); reason != nil {
			tb.Fatalf("%s: %.200s", reason.Cause, plan.Outline)
		}
	}
	draft := plan.Draft()
	for _, s := range plan.Searches {
		if s.Reason == nil {
			if s.Filters > 0 {
				send(draft.Rewrite(Estimate, s, idKey))
			}
			send(draft.Rewrite(Best, s, idKey))
			draft = draft.Pin(s, idKey)
		}
	}
	if draft.Pinned() > 0 {
		send(draft.SQL())
	}
	return plan, sent
}

// liveBytes collects garbage twice, because a sync.Pool keeps its contents through one collection.
func liveBytes() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

var kindsOfWork = [...]string{"nodes visited", "bytes allocated", "bytes of SQL for Postgres"}

func measure(t *testing.T, planner *Planner, sql []byte) (*Plan, [len(kindsOfWork)]int) {
	var before, after runtime.MemStats
	steps := 0
	ast.Steps = &steps
	defer func() { ast.Steps = nil }()
	runtime.ReadMemStats(&before)
	plan, sent := planAndRewrite(t, planner, sql)
	runtime.ReadMemStats(&after)
	return plan, [...]int{steps, int(after.TotalAlloc - before.TotalAlloc), sent}
}

func TestWorkAndMemoryAreLinear(t *testing.T) {
	for _, g := range growths {
		t.Run(g.name, func(t *testing.T) {
			planner, sql := New(), g.statement(g.most)
			_, small := measure(t, New(), g.statement(g.most/4))
			plan, large := measure(t, planner, sql)
			for i, what := range kindsOfWork {
				if large[i] > 6*small[i] { // Quadratic work would grow sixteen times.
					t.Errorf("for a statement of four times the size, the %s grew from %d to %d", what, small[i], large[i])
				}
			}
			if plan.Script != nil {
				return
			}
			if got := cmp.Or(plan.Searches[len(plan.Searches)-1].Reason, new(Reason)).Name; got != g.reason {
				t.Errorf("the last search has the reason %q, not %q", got, g.reason)
			}
			if _, again := measure(t, planner, sql); again[0] > 0 {
				t.Errorf("%d nodes were visited when the statement came again", again[0])
			}

			// A client's prepared statement keeps its plan after the caches have let go of it.
			*planner = *New()
			withPlan := liveBytes()
			runtime.KeepAlive(plan)
			if kept := withPlan - liveBytes(); kept > 10*len(sql)+32<<10 {
				t.Errorf("the plan keeps %d bytes for a text of %d", kept, len(sql))
			}
			runtime.KeepAlive(planner)
			runtime.KeepAlive(sql)
		})
	}
}

func TestCachesAreBoundedByBytes(t *testing.T) {
	planner, before := New(), liveBytes()
	first, _ := planner.Plan([]byte(plainSearch), false)
	want := rewritesOf(first)
	for i := range 60 {
		filter := fmt.Sprintf("a = '%d%s' AND f(0%s)", i, strings.Repeat("x", 150_000), strings.Repeat(", a", 300))
		plan, _ := planner.Plan([]byte("SELECT id FROM docs WHERE "+filter+byScore+" LIMIT 9"), false)
		if _, reason := plan.Draft().Pin(plan.Searches[0], idKey).SQL(); reason != nil {
			t.Fatal(reason.Cause)
		}
	}
	if kept := liveBytes() - before; kept > planCacheBytes+textCacheBytes+treeCacheBytes {
		t.Errorf("the planner keeps %d bytes", kept)
	}
	if again, _ := planner.Plan([]byte(plainSearch), false); again == first {
		t.Error("the first plan is still cached")
	}
	*planner = *New()
	if got := rewritesOf(first); !slices.Equal(got, want) {
		t.Errorf("a plan that has left the caches gives\n%q, not\n%q", got, want)
	}
}

func TestLongListsAreNotParsedValueByValue(t *testing.T) {
	plan, work := measure(t, New(), []byte("SELECT id FROM docs WHERE a = ANY (ARRAY[0"+times(5000, ", 1000@")+"])"+byScore+" LIMIT 9"))
	if values := plan.Searches[0].Equalities[0].Values; len(values) != 5001 || values[5000].Text != "10005000" || work[0] > 5000 {
		t.Errorf("%d nodes were visited, and %d values found", work[0], len(values))
	}
}

func TestLongLiteralInADeepTreeIsRefused(t *testing.T) {
	literal := "'" + strings.Repeat("x", 1<<20) + "'"
	if plan, _ := New().Plan([]byte("SELECT "+literal+times(900, " + 1")+" FROM docs"+byScore+" LIMIT 9"), false); plan != nil {
		t.Error("the statement was parsed")
	}
}

// BenchmarkFirstUse times the planner's whole work on a statement that it has not seen.
func BenchmarkFirstUse(b *testing.B) {
	for _, g := range slices.Concat([]growth{{name: "plain", template: plainSearch}}, growths) {
		b.Run(g.name, func(b *testing.B) {
			sql := g.statement(g.most)
			b.SetBytes(int64(len(sql)))
			for b.Loop() {
				planAndRewrite(b, New(), sql)
			}
		})
	}
}

// BenchmarkRepeatedUse times it on a statement that differs from an earlier one only in its vector.
func BenchmarkRepeatedUse(b *testing.B) {
	planner, sql := New(), []byte("SELECT id FROM docs ORDER BY v <#> '{1:1}/3' LIMIT 9")
	for b.Loop() {
		planAndRewrite(b, planner, sql)
	}
}
