package planner

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/cockroachdb/datadriven"
)

var (
	idKey        = []KeyColumn{{Name: "id", Equals: "OPERATOR(pg_catalog.=)"}}
	compositeKey = []KeyColumn{{Name: `a "b"`, Equals: "OPERATOR(public.=)", AsIndexed: `::text COLLATE "C"`}, {Name: "c", Equals: "OPERATOR(pg_catalog.=)", Cast: "integer[]"}}
)

// TestScripts runs testdata/*.txt; -rewrite records new results. Each line of
// a case is a message, for one of the commands "plan" and "rewrite".
func TestScripts(t *testing.T) {
	for _, script := range []string{"answered", "declined", "filters", "messages", "rewrites"} {
		planner := New()
		datadriven.RunTest(t, "testdata/"+script+".txt", func(_ *testing.T, d *datadriven.TestData) string {
			var out []string
			for sql := range strings.SplitSeq(d.Input, "\n") {
				plan, literal := planner.Plan([]byte(sql), true)
				if d.Cmd == "rewrite" {
					out = append(out, rewritesOf(plan)...)
				} else {
					out = append(out, describe(plan, sql, literal))
				}
			}
			return strings.Join(out, "\n")
		})
	}
}

// notes are the words that describe a plan.
type notes []string

func (n *notes) add(set bool, what ...any) {
	if set {
		*n = append(*n, fmt.Sprint(what...))
	}
}

func describe(p *Plan, sql string, literal []byte) string {
	if p == nil {
		return "relay"
	}
	var n notes
	n.add(p.Status, "status")
	n.add(p.Prepares != "", "prepares ", p.Prepares)
	for _, piece := range p.Script {
		n.add(true, []string{"other", "planned", "begin", "end", "savepoint"}[piece.Kind], fmt.Sprintf("[%.14s]", sql[piece.Start:piece.End]))
	}
	if p.Explain != nil {
		n.add(true, fmt.Sprintf("%+v", *p.Explain))
	}
	if p.Execute != nil {
		n.add(true, fmt.Sprintf("execute %s %q", p.Execute.Name, p.Execute.Args))
	}
	n.add(p.Lifted, "lifted=", string(literal))
	n.add(p.NeedsBlock, "needs-block")
	n.add(p.Contextual, "contextual")
	for _, s := range p.Searches {
		n.add(true, "#", s.Select, " ", describeSearch(s))
	}
	return strings.Join(n, " ")
}

func describeSearch(s *Search) string {
	if s.Reason != nil {
		return s.Name + " " + s.Reason.Name + ": " + s.Reason.Cause
	}
	n := notes{s.Table + "." + s.Column, strings.TrimPrefix(s.Score.Schema+"."+s.Score.Name, "."), s.Query.String(), "limit=" + s.Limit.String()}
	n.add(s.Offset.Text != "0", "offset=", s.Offset)
	n.add(!s.Top, "nested")
	n.add(s.Query.ViaText, "via-text")
	n.add(s.NullsFirst, "nulls-first")
	n.add(s.NoNulls, "no-nulls")
	n.add(s.TieBreaker, "tie-breaker")
	n.add(s.Nullable, "nullable")
	n.add(len(s.Assumed.Same) > 0, "same=", s.Assumed.Same)
	n.add(s.Assumed.Factor > 0, "$", s.Assumed.Factor, "=", s.Assumed.FactorValue)
	n.add(len(s.Assumed.Finite) > 0, "finite=", s.Assumed.Finite)
	n.add(s.Assumed.Columns > 0, "columns=", s.Assumed.Columns)
	n.add(s.Filters > 0, "filters=", s.Filters)
	for _, e := range s.Equalities {
		n.add(true, e.Column, map[bool]string{false: "=", true: "=any"}[e.Array], e.Values)
	}
	if t := s.Threshold; t != nil {
		n.add(true, "threshold=", t.Sign, "*", t.Value)
	}
	n.add(s.Fallible, "fallible")
	for i, names := range []Names{s.Deciding, s.Shown} {
		all := slices.Concat(names.Functions, names.Operators, names.Fields, names.Relations)
		n.add(len(all) > 0, []string{"deciding=", "shown="}[i], all)
	}
	return strings.Join(n, " ")
}

func (o Operand) String() string {
	switch {
	case o.Computed:
		return "computed"
	case o.Param > 0:
		o.Text = fmt.Sprint("$", o.Param)
	}
	return strings.TrimSuffix(o.Text+"::"+strings.NewReplacer(`"pg_catalog".`, "", `"`, "").Replace(o.Cast), "::")
}

// rewritesOf returns the rewritten statements of each search, and the statement with all searches pinned.
func rewritesOf(p *Plan) (statements []string) {
	add := func(name string) func(string, *Reason) {
		return func(sql string, reason *Reason) {
			if reason != nil {
				sql = reason.Name
			}
			statements = append(statements, name+": "+sql)
		}
	}
	draft := p.Draft()
	for _, s := range p.Searches {
		if s.Reason != nil {
			continue
		}
		key := idKey
		if s.Table == `"pairs"` {
			key = compositeKey
		}
		for kind, name := range []string{"restricted", "unrestricted", "best", "zeros", "nulls", "passing", "estimate", "vector", "page", "width"} {
			if kind := RewriteKind(kind); (s.Top || kind > Unrestricted) && (s.Query.Computed || kind != Vector) && (s.Limit.Computed || kind != Page) &&
				(s.Assumed.Columns > 0 || kind != Width) {
				add(name)(draft.Rewrite(kind, s, key))
			}
		}
		draft = draft.Pin(s, key)
	}
	add("pinned")(draft.SQL())
	return statements
}

func TestStatementsThatDifferInTheirVectorShareAPlan(t *testing.T) {
	planner := New()
	first, _ := planner.Plan([]byte("SELECT id FROM docs ORDER BY v <#> '{1:1}/3' LIMIT 1"), false)
	second, literal := planner.Plan([]byte("SELECT id FROM docs ORDER BY v <#> '{2:5}/3' LIMIT 1"), false)
	if first == nil || first != second || string(literal) != "{2:5}/3" {
		t.Errorf("got plans %p and %p, and the literal %s", first, second, literal)
	}
}

// Sessions share a plan's tree, so rewriting must leave it as it is.
func TestConcurrentRewritesOfOnePlan(t *testing.T) {
	sql := []byte("WITH c AS (TABLE t) SELECT row_number() OVER w FROM docs, c WINDOW w AS (ORDER BY docs.v <#> $1) ORDER BY docs.v <#> $1 LIMIT 1")
	pinnedIn := func(plan *Plan, schema string) string {
		text, _ := plan.Draft().Qualify(plan.Searches[0], schema).Pin(plan.Searches[0], idKey).SQL()
		return text
	}
	shared, _ := New().Plan(sql, false)
	var sessions sync.WaitGroup
	for _, schema := range []string{"a", "b", "c", "d"} {
		sessions.Go(func() {
			own, _ := New().Plan(sql, false)
			if got, want := pinnedIn(shared, schema), pinnedIn(own, schema); got != want || !strings.Contains(got, schema+".docs") {
				t.Errorf("got %s\nwant %s", got, want)
			}
		})
	}
	sessions.Wait()
}

func TestPreparedFindsItsStatementInAMessage(t *testing.T) {
	const message = `PREPARE a AS SELECT FROM docs ORDER BY v <#> $1 LIMIT 1; PREPARE "B" AS SELECT FROM other ORDER BY v <#> $1 LIMIT 2; PREPARE c AS SELECT`
	for name, want := range map[string]string{"a": `#0 "docs".v <#> $1 limit=1`, "B": `#0 "other".v <#> $1 limit=2`, "c": "relay", "d": "relay"} {
		if got := describe(New().Prepared([]byte(message), name, 1), "", nil); got != want {
			t.Errorf("%s is planned as %s, not %s", name, got, want)
		}
	}
}

func FuzzPlan(f *testing.F) {
	scripts, _ := filepath.Glob("testdata/*.txt")
	for _, script := range scripts {
		text, _ := os.ReadFile(script)
		for _, match := range regexp.MustCompile(`(?ms)^(?:plan|rewrite)\n(.*?)\n----`).FindAllSubmatch(text, -1) {
			for sql := range strings.SplitSeq(string(match[1]), "\n") {
				f.Add(sql)
			}
		}
	}
	f.Fuzz(func(t *testing.T, sql string) {
		plan, _ := New().Plan([]byte(sql), true)
		if plan == nil || plan.Searches == nil {
			return
		}
		for _, s := range plan.Searches {
			if most := slices.Max(append(s.FilterParams, s.Query.Param, s.Limit.Param, s.Offset.Param)); most > plan.Params+1 || most > plan.Params && !plan.Lifted {
				t.Errorf("inconsistent plan: %s", describe(plan, sql, nil))
			}
		}
		rewritesOf(plan)
	})
}
