package planner

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/rewrite"
)

// sortKeys returns the order of the result, with positions and names replaced
// by their expressions, and a leading rank by the keys of its window.
func (s *search) sortKeys() (keys []*pg.SortBy) {
	for i, item := range s.query.Stmt.GetSortClause() {
		key := ast.Shallow(item.GetSortBy())
		if key.Node, _ = s.query.sortExpression(key.GetNode()); i > 0 || !s.parts.SortedByRank {
			keys = append(keys, key)
			continue
		}
		for _, windowKey := range s.query.rankWindow(key.GetNode().GetFuncCall()).GetOrderClause() {
			keys = append(keys, windowKey.GetSortBy())
		}
	}
	return keys
}

func (s *search) readOrder() *Reason {
	first := s.query.Stmt.GetSortClause()[0].GetSortBy()
	expr, columns := s.query.sortExpression(first.GetNode())
	if window := s.query.rankWindow(expr.GetFuncCall()); window != nil {
		if ast.Descending(first) || len(first.GetUseOp()) > 0 || len(window.GetPartitionClause()) > 0 {
			return ReasonSortKey
		}
		s.parts.SortedByRank = true
	}
	keys := s.sortKeys()
	s.NullsFirst, s.TieBreaker, s.Assumed.Columns = ast.NullsFirst(keys[0]), len(keys) > 1, columns
	f, reason := s.checkBestFirst(keys[0])
	// Sorting by the exact score is a valid order for a rounded one, unless later keys must break the ties that rounding makes.
	if reason == nil && f.rounded && s.TieBreaker {
		return ReasonSortKey
	}
	return reason
}

// checkBestFirst checks that a key sorts the best scores first, and records what it assumes about parameters.
func (s *search) checkBestFirst(key *pg.SortBy) (monotone, *Reason) {
	f, ok := s.scoring.asMonotone(key.GetNode())
	if !ok || len(key.GetUseOp()) > 0 {
		return f, ReasonSortKey
	}
	factor := -f.sign // what the key must be multiplied by to sort the best first
	if ast.Descending(key) {
		factor = f.sign
	}
	switch assumed := &s.Assumed; {
	case f.factor == 0 && factor < 0:
		return f, ReasonWorstFirst
	case f.factor > 0 && assumed.Factor > 0 && assumed.FactorValue != factor:
		return f, ReasonSortKey
	case f.factor > 0 && assumed.Factor > 0:
		assumed.Same = append(assumed.Same, [2]int{assumed.Factor, f.factor})
	case f.factor > 0:
		assumed.Factor, assumed.FactorValue = f.factor, factor
	}
	s.Assumed.Same, s.Assumed.Finite = append(s.Assumed.Same, f.same...), append(s.Assumed.Finite, f.finite...)
	return f, nil
}

// readWindows allows only ranks whose order is a prefix of the result's. All the rows
// that such a rank counts are on the page or before it, so the restriction keeps them.
func (s *search) readWindows() *Reason {
	stmt, keys := s.query.Stmt, s.sortKeys()
	clauses := slices.Concat(stmt.GetTargetList(), stmt.GetSortClause())
	windows := ast.OutsideSubqueries[*pg.WindowDef](clauses...)
	if len(windows) == 0 {
		return nil
	}
	// No later sort key may depend on a window. A position after a star might.
	inTargets, checked := len(ast.OutsideSubqueries[*pg.WindowDef](stmt.GetTargetList()...)) > 0, map[any]bool{}
	for _, key := range keys[1:] {
		expr := key.GetNode()
		if !checked[expr] && len(ast.OutsideSubqueries[*pg.WindowDef](expr)) > 0 || expr.GetAConst() != nil && inTargets {
			return ReasonAllRows
		}
		checked[expr] = true
	}
	calls := slices.DeleteFunc(ast.OutsideSubqueries[*pg.FuncCall](clauses...), func(call *pg.FuncCall) bool { return call.GetOver() == nil })
	if len(calls) != len(windows) {
		return ReasonAllRows // A window belongs to special syntax, such as JSON_ARRAYAGG.
	}
	for _, call := range calls {
		window := s.query.rankWindow(call)
		if window == nil || !checked[window] && !s.isPrefix(window.GetOrderClause(), keys) {
			return ReasonAllRows
		}
		checked[window], s.parts.Ranks = true, append(s.parts.Ranks, rewrite.Rank{Call: call, Window: window})
	}
	return nil
}

// isPrefix reports whether a window's order is a prefix of keys.
func (s *search) isPrefix(order []*pg.Node, keys []*pg.SortBy) bool {
	if len(order) > len(keys) {
		return false
	}
	for i, item := range order {
		key := item.GetSortBy()
		if ast.NullsFirst(key) != ast.NullsFirst(keys[i]) {
			return false
		}
		if i == 0 {
			if f, reason := s.checkBestFirst(key); reason != nil || f.rounded {
				return false
			}
		} else if !ast.Equal(key.GetNode(), keys[i].GetNode()) || ast.Descending(key) != ast.Descending(keys[i]) ||
			len(key.GetUseOp())+len(keys[i].GetUseOp()) > 0 {
			return false
		}
	}
	return true
}

// onlyShown reports, for each item of the select list, whether it can be replaced by
// NULL without changing the order. Stars cannot, nor items that a sort key may refer to.
func (s *search) onlyShown() (shown []bool) {
	keys := s.query.Stmt.GetSortClause()
	if !s.parts.SortedByRank {
		keys = keys[1:] // The first is replaced by the score.
	}
	positions, names := map[int]bool{}, map[string]bool{}
	for _, item := range keys {
		if key := item.GetSortBy().GetNode(); positionOf(key) > 0 {
			positions[positionOf(key)] = true
		} else if name := bareName(key); name != "" {
			names[name] = true
		}
	}
	for i, item := range s.query.Stmt.GetTargetList() {
		target := item.GetResTarget()
		name := outputName(target)
		if name == "" {
			_, name = ast.SplitName(target.GetVal().GetColumnRef().GetFields())
		}
		// Postgres has many rules for naming other expressions, so any but an operator's may have any name.
		byName := names[name] || name == "" && len(names) > 0 && target.GetVal().GetAExpr().GetKind() != pg.A_Expr_Kind_AEXPR_OP
		byPosition := positions[i+1] || len(positions) > 0 && i > s.query.index().firstStar
		shown = append(shown, !isStar(target) && !byName && !byPosition)
	}
	return shown
}
