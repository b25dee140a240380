package planner

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/scope"
)

// readNames divides the SELECT into the parts that decide its rows and those that are only shown, and lists the names in each.
func (s *search) readNames() *Reason {
	stmt := s.query.Stmt
	deciding := slices.Concat(stmt.GetFromClause(), stmt.GetSortClause(), stmt.GetWindowClause(),
		[]*pg.Node{stmt.GetWhereClause(), stmt.GetLimitCount(), stmt.GetLimitOffset(), s.parts.Score})
	var shown []*pg.Node
	s.parts.Shown = s.onlyShown()
	for i, target := range stmt.GetTargetList() {
		if s.parts.Shown[i] {
			shown = append(shown, target)
		} else {
			deciding = append(deciding, target)
		}
	}
	allDeciding, ctes := s.query.WithCTEs(deciding...)
	for _, c := range ctes {
		if c.Expr.GetCtequery().GetSelectStmt() == nil {
			return reasonWrites
		}
		if slices.Contains(ast.All[*pg.SelectStmt](c.Expr), stmt) {
			return ReasonCorrelated // The search is part of a recursive CTE that it reads.
		}
	}
	switch {
	case ast.Has[*pg.RangeTableSample](allDeciding):
		return reasonFrom
	case s.query.SeesOuter && scope.RefersOutside(allDeciding):
		return ReasonCorrelated
	}
	allShown, _ := s.query.WithCTEs(shown...)
	s.parts.CTEs, s.Deciding, s.Shown = ctes, s.namesIn(allDeciding), s.namesIn(allShown)
	for _, call := range ast.OutsideSubqueries[*pg.FuncCall](shown...) {
		_, name := ast.SplitName(call.GetFuncname())
		s.Expanding = append(s.Expanding, name)
	}
	return nil
}

// harmlessOperators are those that nobody would give a side effect.
var harmlessOperators = []string{"=", "<>", "<", "<=", ">", ">=", "BETWEEN", "NOT BETWEEN", "-", "*"}

func (s *search) namesIn(root proto.Message) Names {
	var n Names
	type entry struct {
		list *[]string
		name string
	}
	seen := map[entry]bool{}
	add := func(list *[]string, name string) {
		if e := (entry{list, name}); !seen[e] {
			seen[e], *list = true, append(*list, name)
		}
	}
	ast.Walk(root, func(node proto.Message) bool {
		switch node := node.(type) {
		case *pg.FuncCall:
			if schema, name := ast.SplitName(node.GetFuncname()); (Score{schema, name}) != s.Score {
				add(&n.Functions, name)
			}
		case *pg.A_Expr:
			if schema, name := ast.SplitName(node.GetName()); (Score{schema, name}) != s.Score && !slices.Contains(harmlessOperators, name) {
				add(&n.Operators, name)
			}
		case *pg.ColumnRef:
			if qualifier, name := ast.SplitName(node.GetFields()); qualifier != "" && name != "" && name != s.Column {
				add(&n.Fields, name)
			}
		case *pg.RangeVar:
			if node != s.parts.Table.Table && !s.query.IsCTE(node) {
				add(&n.Relations, ast.Quote(node.GetSchemaname(), node.GetRelname()))
			}
		case *pg.TypeCast:
			n.Casts = n.Casts || node.GetArg().GetAConst() == nil && node.GetArg().GetParamRef() == nil
		}
		return true
	})
	return n
}

// callsOutside returns the sorted names of the functions that the statement calls outside a SELECT.
func (f *finder) callsOutside(stmt *pg.SelectStmt) (names []string) {
	if f.calls == nil {
		f.calls = countCalls(f.root)
	}
	inside := countCalls(stmt)
	for name, calls := range f.calls {
		if calls > inside[name] {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// countCalls counts the calls of each function other than the scores.
func countCalls(root proto.Message) map[string]int {
	calls := map[string]int{}
	for _, call := range ast.All[*pg.FuncCall](root) {
		if _, name := ast.SplitName(call.GetFuncname()); asScorings(call) == nil {
			calls[name]++
		}
	}
	return calls
}
