package planner

import (
	"cmp"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/scope"
)

// A query is a SELECT whose sort keys and windows can be resolved in constant time each.
type query struct {
	*scope.Select
	lookup *lookup // built on first use
}

type lookup struct {
	outputs map[string]*pg.Node // the select list's expressions, by name
	windows map[string]*pg.WindowDef
	// firstStar is the index of the first star in the select list, or else its length.
	// lastScore is the index of the last item with a score, if that follows the last star.
	firstStar, lastScore int
	scorings             map[*pg.Node][]scoring
}

func (q *query) index() *lookup {
	if q.lookup != nil {
		return q.lookup
	}
	targets := q.Stmt.GetTargetList()
	l := &lookup{outputs: map[string]*pg.Node{}, windows: map[string]*pg.WindowDef{}, firstStar: len(targets), scorings: map[*pg.Node][]scoring{}}
	// Going backward lets the first of two equal names win.
	for i, item := range slices.Backward(targets) {
		target := item.GetResTarget()
		if l.outputs[outputName(target)] = target.GetVal(); isStar(target) {
			l.firstStar = i
		} else if l.firstStar == len(targets) && l.lastScore == 0 && firstScorings(target.GetVal()) != nil {
			l.lastScore = i
		}
	}
	for _, item := range slices.Backward(q.Stmt.GetWindowClause()) {
		l.windows[item.GetWindowDef().GetName()] = item.GetWindowDef()
	}
	q.lookup = l
	return l
}

// scorings is firstScorings with a memory, since many sort keys may refer to one large expression.
func (q *query) scorings(expr *pg.Node) []scoring {
	found, known := q.index().scorings[expr]
	if !known {
		found = firstScorings(expr)
		q.lookup.scorings[expr] = found
	}
	return found
}

// sortExpression returns the expression that a sort key stands for. As in Postgres,
// a number is a position in the select list, and a bare name is looked up there first.
//
// Only the catalog knows what is at a position after a star. sortExpression assumes
// that it is the last score, and returns how many columns the SELECT must have for that to be true.
func (q *query) sortExpression(key *pg.Node) (expr *pg.Node, columns int) {
	l, targets, position := q.index(), q.Stmt.GetTargetList(), positionOf(key)
	switch name := bareName(key); {
	case name != "":
		return cmp.Or(l.outputs[name], key), 0
	case position > 0 && position <= l.firstStar:
		return targets[position-1].GetResTarget().GetVal(), 0
	case position > 0 && l.lastScore > l.firstStar:
		return targets[l.lastScore].GetResTarget().GetVal(), position + len(targets) - 1 - l.lastScore
	}
	return key, 0
}

func positionOf(key *pg.Node) int { return int(key.GetAConst().GetIval().GetIval()) }

// bareName returns the name of a column that has no qualifier, or "".
func bareName(key *pg.Node) string {
	if qualifier, name := ast.SplitName(key.GetColumnRef().GetFields()); qualifier == "" {
		return name
	}
	return ""
}

func isStar(target *pg.ResTarget) bool {
	value := target.GetVal()
	star := func(part *pg.Node) bool { return part.GetAStar() != nil }
	return slices.ContainsFunc(value.GetColumnRef().GetFields(), star) || slices.ContainsFunc(value.GetAIndirection().GetIndirection(), star)
}

// outputName returns the name of an item of the select list, if it has an alias or is a function call.
func outputName(target *pg.ResTarget) string {
	value := target.GetVal()
	for value.GetTypeCast() != nil {
		value = value.GetTypeCast().GetArg()
	}
	_, function := ast.SplitName(value.GetFuncCall().GetFuncname())
	return cmp.Or(target.GetName(), function)
}

// sortedScorings returns the scorings of the first score that the SELECT sorts by.
func (q *query) sortedScorings() []scoring {
	for _, key := range q.Stmt.GetSortClause() {
		expr, _ := q.sortExpression(key.GetSortBy().GetNode())
		if window := q.rankWindow(expr.GetFuncCall()); window != nil {
			expr = window.GetOrderClause()[0]
		}
		if found := q.scorings(expr); found != nil {
			return found
		}
	}
	return nil
}

// rankWindow returns the window that orders a call of rank, dense_rank or row_number,
// or nil for any other call. The value of these functions depends only on earlier rows.
func (q *query) rankWindow(call *pg.FuncCall) *pg.WindowDef {
	schema, name := ast.SplitName(call.GetFuncname())
	if schema != "" && schema != "pg_catalog" || name != "rank" && name != "dense_rank" && name != "row_number" {
		return nil
	}
	window := call.GetOver()
	if named := q.index().windows[cmp.Or(window.GetName(), window.GetRefname())]; named != nil {
		if window = named; window.GetRefname() != "" {
			return nil
		}
	}
	if len(window.GetOrderClause()) == 0 {
		return nil
	}
	return window
}
