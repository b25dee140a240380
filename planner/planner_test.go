package planner

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"
)

var (
	idKey        = []KeyColumn{{Name: "id", Equals: "OPERATOR(pg_catalog.=)"}}
	compositeKey = []KeyColumn{{Name: `a "b"`, Equals: "OPERATOR(public.=)", AsIndexed: `::text COLLATE "C"`}, {Name: "c", Equals: "OPERATOR(pg_catalog.=)", Cast: "integer[]"}}
)

// TestScripts runs testdata/*.txt; -rewrite records new results. Each line of
// a case is a statement, for one of the commands "plan" and "twins".
func TestScripts(t *testing.T) {
	for _, script := range []string{"answered", "declined", "twins"} {
		planner := New()
		datadriven.RunTest(t, "testdata/"+script+".txt", func(_ *testing.T, d *datadriven.TestData) string {
			var out []string
			for sql := range strings.SplitSeq(d.Input, "\n") {
				plan, literal := planner.Plan([]byte(sql))
				if d.Cmd == "twins" {
					out = append(out, twinsOf(plan)...)
				} else {
					out = append(out, describe(plan, literal))
				}
			}
			return strings.Join(out, "\n")
		})
	}
}

func describe(p *Plan, literal []byte) string {
	switch {
	case p == nil:
		return "relay"
	case p.Status:
		return "status"
	case p.Reason != nil:
		return p.Reason.Name + ": " + p.Reason.Cause
	}
	operand := func(o Operand) string {
		if o.Param > 0 {
			o.Text = fmt.Sprint("$", o.Param)
		}
		return strings.TrimSuffix(o.Text+"::"+o.Cast, "::")
	}
	text := fmt.Sprintf("%s.%s %s %s sign=%v limit=%s offset=%s", p.Table, p.Column,
		strings.TrimPrefix(p.Score.Schema+"."+p.Score.Name, "."), operand(p.Query), p.Sign, operand(p.Limit), operand(p.Offset))
	note := func(set bool, what string) {
		if set {
			text += " " + what
		}
	}
	note(p.Lifted, "lifted="+string(literal))
	note(p.Query.ViaText, "via-text")
	note(p.Filtered, "filtered")
	note(p.Fallible, "fallible")
	note(p.Contextual, "contextual")
	note(p.NullsFirst, "nulls-first")
	note(p.TieBreaker, "tie-breaker")
	note(len(p.Functions) > 0, fmt.Sprint("calls=", p.Functions))
	note(len(p.Fields) > 0, fmt.Sprint("fields=", p.Fields))
	note(len(p.Relations) > 0, fmt.Sprint("reads=", p.Relations))
	return text
}

func twinsOf(p *Plan) (twins []string) {
	add := func(sql string, reason *Reason) {
		if reason != nil {
			sql = reason.Name
		}
		twins = append(twins, sql)
	}
	add(p.Restricted(idKey))
	add(p.Restricted(compositeKey))
	add(p.Unrestricted())
	add(p.Passing(idKey))
	return twins
}

func TestStatementsThatDifferInTheirVectorShareAPlan(t *testing.T) {
	planner := New()
	first, _ := planner.Plan([]byte("SELECT id FROM docs ORDER BY v <#> '{1:1}/3' LIMIT 1"))
	second, literal := planner.Plan([]byte("SELECT id FROM docs ORDER BY v <#> '{2:5}/3' LIMIT 1"))
	if first == nil || first != second || string(literal) != "{2:5}/3" {
		t.Errorf("got plans %p and %p, and the literal %s", first, second, literal)
	}
}

func FuzzPlan(f *testing.F) {
	f.Add(`SELECT *, -sparse_ip(v, '{"a": 1}') AS s FROM t d WHERE a IN (SELECT 1) OR b ORDER BY s DESC, 1 LIMIT $1 OFFSET 2`)
	f.Add(`WITH t AS (SELECT 1) (SELECT (v <#> $1::text::sparsevec) * -1 FROM s.t, u ORDER BY 1 FETCH FIRST ROW ONLY);`)
	f.Add(`show sindi.status`)
	f.Fuzz(func(t *testing.T, sql string) {
		plan, _ := New().Plan([]byte(sql))
		if plan == nil || plan.Status || plan.Reason != nil {
			return
		}
		if plan.Sign*plan.Sign != 1 || max(plan.Query.Param, plan.Limit.Param, plan.Offset.Param) >= plan.firstAddedParam() {
			t.Errorf("inconsistent plan: %s", describe(plan, nil))
		}
		twinsOf(plan)
	})
}
