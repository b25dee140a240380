package planner

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// wrapper is the alias of the subquery in which Citus puts FROM and WHERE, if
// they have an outer join or a subquery. The select list and the order stay outside.
const wrapper = "worker_subquery"

// unwrapCitus returns a statement that means the same without that subquery, or else root.
func unwrapCitus(root *pg.Node) *pg.Node {
	from := root.GetSelectStmt().GetFromClause()
	if len(from) != 1 || !proto.Equal(from[0].GetRangeSubselect().GetAlias(), &pg.Alias{Aliasname: wrapper}) {
		return root
	}
	inner, flat := from[0].GetRangeSubselect().GetSubquery().GetSelectStmt(), proto.CloneOf(root.GetSelectStmt())
	if !proto.Equal(inner, selection(&pg.SelectStmt{
		TargetList: inner.GetTargetList(), FromClause: inner.GetFromClause(), WhereClause: inner.GetWhereClause(),
	}).GetSelectStmt()) || !proto.Equal(flat, &pg.SelectStmt{
		TargetList: flat.GetTargetList(), FromClause: flat.GetFromClause(), SortClause: flat.GetSortClause(),
		LimitCount: flat.GetLimitCount(), LimitOffset: flat.GetLimitOffset(), LimitOption: flat.GetLimitOption(), Op: pg.SetOperation_SETOP_NONE,
	}) {
		return root
	}
	columns := map[string]*pg.ColumnRef{}
	for _, item := range inner.GetTargetList() {
		name, column := item.GetResTarget().GetName(), item.GetResTarget().GetVal().GetColumnRef()
		if qualifier, field := splitName(column.GetFields()); qualifier == "" || field == "" || columns[name] != nil {
			return root
		}
		columns[name] = column
	}
	if !substitute(flat, columns) {
		return root
	}
	flat.FromClause, flat.WhereClause = inner.GetFromClause(), inner.GetWhereClause()
	return &pg.Node{Node: &pg.Node_SelectStmt{SelectStmt: flat}}
}

// substitute replaces the wrapper's columns by what they stand for. It fails if
// a name could change its meaning, or if a column is unused: that still takes a privilege.
func substitute(stmt *pg.SelectStmt, columns map[string]*pg.ColumnRef) bool {
	outputs, parts := map[string]bool{}, list(stmt.GetLimitCount(), stmt.GetLimitOffset()).GetItems()
	for _, item := range stmt.GetTargetList() {
		name := item.GetResTarget().GetName()
		if name == "" {
			return false
		}
		outputs[name], parts = true, append(parts, item)
	}
	for _, key := range stmt.GetSortClause() {
		if qualifier, name := splitName(key.GetSortBy().GetNode().GetColumnRef().GetFields()); qualifier != "" || !outputs[name] {
			parts = append(parts, key)
		}
	}
	outermost, aliases, used := atThisLevel[*pg.ColumnRef](parts...), aliasesIn(list(parts...)), map[string]bool{}
	for _, column := range collect[*pg.ColumnRef](list(parts...)) {
		qualifier, name := splitName(column.GetFields())
		outer := slices.Contains(outermost, column)
		if !outer && qualifier != wrapper && aliases[qualifier] {
			continue
		}
		source, _ := splitName(columns[name].GetFields())
		if source == "" || aliases[source] || aliases[wrapper] || len(column.GetFields()) > 2 || qualifier != wrapper && (qualifier != "" || !outer) {
			return false
		}
		column.Fields, used[name] = columns[name].GetFields(), true
	}
	return len(used) == len(columns)
}
