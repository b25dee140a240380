package planner

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// readNames parts the SELECT into what decides its rows and what only shows them.
func (s *Search) readNames() *Reason {
	stmt := s.stmt
	deciding := slices.Concat(stmt.GetFromClause(), stmt.GetSortClause(), stmt.GetWindowClause(),
		[]*pg.Node{stmt.GetWhereClause(), stmt.GetLimitCount(), stmt.GetLimitOffset(), s.scoring.expression()})
	var shown []*pg.Node
	for i, target := range stmt.GetTargetList() {
		if s.shown = append(s.shown, !isStar(target.GetResTarget()) && !s.maySortBy(i)); s.shown[i] {
			shown = append(shown, target)
		} else {
			deciding = append(deciding, target)
		}
	}
	s.needs = s.needed(deciding...)
	for _, c := range s.needs {
		if c.query().GetSelectStmt() == nil {
			return reasonWrites
		}
		if slices.Contains(collect[*pg.SelectStmt](c.query()), stmt) {
			return ReasonCorrelated // by recursion
		}
	}
	all := s.withQueries(deciding...)
	switch {
	case has[*pg.RangeTableSample](all):
		return reasonFrom
	case s.exposed && refersOutside(all):
		return ReasonCorrelated
	}
	s.Deciding, s.Shown = s.namesIn(all), s.namesIn(s.withQueries(shown...))
	for _, call := range atThisLevel[*pg.FuncCall](shown...) {
		_, name := splitName(call.GetFuncname())
		s.Expanding = append(s.Expanding, name)
	}
	return nil
}

func (s *Search) callsOutside(root *pg.Node) (names []string) {
	descend(root, func(node proto.Message) bool {
		if call, ok := node.(*pg.FuncCall); ok && asScorings(call) == nil {
			_, name := splitName(call.GetFuncname())
			names = append(names, name)
		}
		return node != proto.Message(s.stmt)
	})
	return slices.Compact(slices.Sorted(slices.Values(names)))
}

func (s *Search) namesIn(root proto.Message) (n Names) {
	add := func(names *[]string, name string) {
		if !slices.Contains(*names, name) {
			*names = append(*names, name)
		}
	}
	walk(root, func(node proto.Message) {
		switch node := node.(type) {
		case *pg.FuncCall:
			if schema, name := splitName(node.GetFuncname()); (Score{schema, name}) != s.Score {
				add(&n.Functions, name)
			}
		case *pg.A_Expr:
			if schema, name := splitName(node.GetName()); (Score{schema, name}) != s.Score && !slices.Contains(plainOperators, name) {
				add(&n.Operators, name)
			}
		case *pg.ColumnRef:
			if qualifier, name := splitName(node.GetFields()); qualifier != "" && name != "" && name != s.Column {
				add(&n.Fields, name)
			}
		case *pg.RangeVar:
			if node != s.source.table && s.named[node] == nil {
				add(&n.Relations, quote(node.GetSchemaname(), node.GetRelname()))
			}
		case *pg.TypeCast:
			n.Casts = n.Casts || node.GetArg().GetAConst() == nil && node.GetArg().GetParamRef() == nil
		}
	})
	return n
}

// plainOperators are those that nobody gives a side effect.
var plainOperators = []string{"=", "<>", "<", "<=", ">", ">=", "BETWEEN", "NOT BETWEEN", "-", "*"}

// isContextual reports whether a statement may mean something else if it is parsed later.
func isContextual(root *pg.Node) (contextual bool) {
	descend(root, func(node proto.Message) bool {
		switch n := node.(type) {
		case *pg.FuncCall:
			contextual = contextual || asScorings(n) == nil
		case *pg.A_Const:
			contextual = contextual || n.GetSval() != nil
		case *pg.TypeCast: // Citus quotes its numbers
			schema, _ := splitName(n.GetTypeName().GetNames())
			return n.GetArg().GetAConst() == nil || schema != "pg_catalog" || !isType(n.GetTypeName(), numberTypes...)
		}
		return true
	})
	return contextual || len(collect[*pg.RangeVar](root)) > 1
}
