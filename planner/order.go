package planner

import (
	"cmp"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// sortExpression returns what a sort key stands for. As in Postgres, a number
// is a position in the select list, and a bare name is looked up there first.
//
// Behind a star a position depends on the catalog. It is taken for that of the
// last score, which is right if the SELECT has so many columns.
func sortExpression(stmt *pg.SelectStmt, key *pg.Node) (expr *pg.Node, columns int) {
	position, targets := int(key.GetAConst().GetIval().GetIval()), stmt.GetTargetList()
	qualifier, name := splitName(key.GetColumnRef().GetFields())
	for i, item := range targets {
		target := item.GetResTarget()
		if position > 0 && isStar(target) {
			for j := len(targets) - 1; !isStar(targets[j].GetResTarget()); j-- {
				if value := targets[j].GetResTarget().GetVal(); firstScorings(value) != nil {
					return value, position + len(targets) - 1 - j
				}
			}
			break
		}
		if position == i+1 || qualifier == "" && name != "" && name == outputName(target) {
			return target.GetVal(), 0
		}
	}
	return key, 0
}

func isStar(target *pg.ResTarget) bool {
	value := target.GetVal()
	return slices.ContainsFunc(slices.Concat(value.GetColumnRef().GetFields(), value.GetAIndirection().GetIndirection()),
		func(part *pg.Node) bool { return part.GetAStar() != nil })
}

// outputName returns a target's name, if it has an alias or is a call.
func outputName(target *pg.ResTarget) string {
	value := target.GetVal()
	for value.GetTypeCast() != nil {
		value = value.GetTypeCast().GetArg()
	}
	_, function := splitName(value.GetFuncCall().GetFuncname())
	return cmp.Or(target.GetName(), function)
}

// sortedScorings returns the scorings of the first score that the SELECT sorts by.
func (at *site) sortedScorings() []scoring {
	for _, key := range at.stmt.GetSortClause() {
		expr, _ := sortExpression(at.stmt, key.GetSortBy().GetNode())
		if window := at.rankWindow(expr.GetFuncCall()); window != nil {
			expr = window.GetOrderClause()[0]
		}
		if found := firstScorings(expr); found != nil {
			return found
		}
	}
	return nil
}

// rankWindow returns the window that gives the order of a call whose value depends only on the rows before it.
func (at *site) rankWindow(call *pg.FuncCall) *pg.WindowDef {
	schema, name := splitName(call.GetFuncname())
	if schema != "" && schema != "pg_catalog" || name != "rank" && name != "dense_rank" && name != "row_number" {
		return nil
	}
	window := call.GetOver()
	for _, named := range at.stmt.GetWindowClause() {
		if name := named.GetWindowDef().GetName(); name == window.GetName() || name == window.GetRefname() {
			if window = named.GetWindowDef(); window.GetRefname() != "" {
				return nil
			}
			break
		}
	}
	if len(window.GetOrderClause()) == 0 {
		return nil
	}
	return window
}

// keys returns the order of the result, with an expression for each key.
func (s *Search) keys() (keys []*pg.SortBy) {
	for i, item := range s.stmt.GetSortClause() {
		key := proto.CloneOf(item.GetSortBy())
		key.Node, _ = sortExpression(s.stmt, item.GetSortBy().GetNode())
		if i > 0 || !s.ranked {
			keys = append(keys, key)
			continue
		}
		for _, windowKey := range s.rankWindow(key.GetNode().GetFuncCall()).GetOrderClause() {
			keys = append(keys, windowKey.GetSortBy())
		}
	}
	return keys
}

func descending(key *pg.SortBy) bool { return key.GetSortbyDir() == pg.SortByDir_SORTBY_DESC }

func nullsFirst(key *pg.SortBy) bool {
	nulls := key.GetSortbyNulls()
	return nulls == pg.SortByNulls_SORTBY_NULLS_FIRST || descending(key) && nulls != pg.SortByNulls_SORTBY_NULLS_LAST
}

func (s *Search) readOrder() *Reason {
	first := s.stmt.GetSortClause()[0].GetSortBy()
	expr, columns := sortExpression(s.stmt, first.GetNode())
	window := s.rankWindow(expr.GetFuncCall())
	if s.ranked = window != nil; s.ranked && (descending(first) || len(first.GetUseOp()) > 0 || len(window.GetPartitionClause()) > 0) {
		return ReasonSortKey
	}
	keys := s.keys()
	s.NullsFirst, s.TieBreaker, s.Assumed.Columns = nullsFirst(keys[0]), len(keys) > 1, columns
	f, reason := s.bestFirst(keys[0])
	// The score's own order is one that rounded scores allow, unless something else is to settle their ties.
	if reason == nil && f.rounded && s.TieBreaker {
		return ReasonSortKey
	}
	return reason
}

// bestFirst checks that a key sorts the best scores first.
func (s *Search) bestFirst(key *pg.SortBy) (form, *Reason) {
	f, ok := s.scoring.form(key.GetNode())
	if !ok || len(key.GetUseOp()) > 0 {
		return f, ReasonSortKey
	}
	factor := -f.sign
	if descending(key) {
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

// readWindows allows just ranks in the order of the result, or in a coarser
// one. The rows that such a rank counts are all on the page or before it.
func (s *Search) readWindows() *Reason {
	keys := s.keys()
	for _, key := range keys[1:] {
		// Behind a star, a position could be a window's.
		if len(atThisLevel[*pg.WindowDef](key.GetNode())) > 0 ||
			key.GetNode().GetAConst() != nil && len(atThisLevel[*pg.WindowDef](s.stmt.GetTargetList()...)) > 0 {
			return ReasonAllRows
		}
	}
	clauses := slices.Concat(s.stmt.GetTargetList(), s.stmt.GetSortClause())
	calls := slices.DeleteFunc(atThisLevel[*pg.FuncCall](clauses...), func(call *pg.FuncCall) bool { return call.GetOver() == nil })
	if len(calls) != len(atThisLevel[*pg.WindowDef](clauses...)) {
		return ReasonAllRows // such as JSON_ARRAYAGG
	}
	for _, call := range calls {
		window := s.rankWindow(call)
		if window == nil || !s.leads(window.GetOrderClause(), keys) {
			return ReasonAllRows
		}
		s.ranks = append(s.ranks, call)
	}
	return nil
}

// leads reports whether an order is the start of the result's.
func (s *Search) leads(order []*pg.Node, keys []*pg.SortBy) bool {
	if len(order) > len(keys) {
		return false
	}
	for i, item := range order {
		key := item.GetSortBy()
		if nullsFirst(key) != nullsFirst(keys[i]) {
			return false
		}
		if i == 0 {
			if f, reason := s.bestFirst(key); reason != nil || f.rounded {
				return false
			}
		} else if !proto.Equal(key.GetNode(), keys[i].GetNode()) || descending(key) != descending(keys[i]) ||
			len(key.GetUseOp())+len(keys[i].GetUseOp()) > 0 {
			return false
		}
	}
	return true
}

// maySortBy reports whether a sort key that the twins keep may refer to target number i.
func (s *Search) maySortBy(i int) bool {
	targets, keys := s.stmt.GetTargetList(), s.stmt.GetSortClause()
	if !s.ranked {
		keys = keys[1:]
	}
	target := targets[i].GetResTarget()
	behindStar := slices.ContainsFunc(targets[:i], func(before *pg.Node) bool { return isStar(before.GetResTarget()) })
	return slices.ContainsFunc(keys, func(item *pg.Node) bool {
		key := item.GetSortBy().GetNode()
		if position := int(key.GetAConst().GetIval().GetIval()); position > 0 {
			return position == i+1 || behindStar
		}
		qualifier, name := splitName(key.GetColumnRef().GetFields())
		if known := outputName(target); qualifier != "" || name == "" || known != "" {
			return qualifier == "" && name != "" && name == known
		}
		// Postgres has many rules for the name of an expression, and only these two are plain.
		_, column := splitName(target.GetVal().GetColumnRef().GetFields())
		return column == name || column == "" && target.GetVal().GetAExpr().GetKind() != pg.A_Expr_Kind_AEXPR_OP
	})
}
