package planner

import (
	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/scope"
)

// wrapper is the alias of a subquery in Citus's queries to shards. If FROM and WHERE have an outer
// join or a subquery, Citus moves them into this subquery, and leaves the select list and the order outside.
const wrapper = "worker_subquery"

// unwrapCitus returns a statement that means the same without the wrapper, or root if it cannot.
func unwrapCitus(root *pg.Node) *pg.Node {
	from := root.GetSelectStmt().GetFromClause()
	if len(from) != 1 || !ast.Equal(from[0].GetRangeSubselect().GetAlias(), &pg.Alias{Aliasname: wrapper}) {
		return root
	}
	inner, flat := from[0].GetRangeSubselect().GetSubquery().GetSelectStmt(), root.GetSelectStmt()
	if !ast.Equal(inner, ast.Select(&pg.SelectStmt{
		TargetList: inner.GetTargetList(), FromClause: inner.GetFromClause(), WhereClause: inner.GetWhereClause(),
	}).GetSelectStmt()) || !ast.Equal(flat, &pg.SelectStmt{
		TargetList: flat.GetTargetList(), FromClause: flat.GetFromClause(), SortClause: flat.GetSortClause(),
		LimitCount: flat.GetLimitCount(), LimitOffset: flat.GetLimitOffset(), LimitOption: flat.GetLimitOption(), Op: pg.SetOperation_SETOP_NONE,
	}) {
		return root
	}
	columns := map[string]*pg.ColumnRef{}
	for _, item := range inner.GetTargetList() {
		name, column := item.GetResTarget().GetName(), item.GetResTarget().GetVal().GetColumnRef()
		if qualifier, field := ast.SplitName(column.GetFields()); qualifier == "" || field == "" || columns[name] != nil {
			return root
		}
		columns[name] = column
	}
	if flat = substitute(flat, columns); flat == nil {
		return root
	}
	flat = ast.Shallow(flat)
	flat.FromClause, flat.WhereClause = inner.GetFromClause(), inner.GetWhereClause()
	return &pg.Node{Node: &pg.Node_SelectStmt{SelectStmt: flat}}
}

// substitute returns stmt with the wrapper's columns replaced by the columns that they stand for. It returns
// nil if a name could change its meaning, or if a column is unused, since Postgres still checks the privilege on that.
func substitute(stmt *pg.SelectStmt, columns map[string]*pg.ColumnRef) *pg.SelectStmt {
	outputs, parts := map[string]bool{}, ast.List(stmt.GetLimitCount(), stmt.GetLimitOffset()).GetItems()
	for _, item := range stmt.GetTargetList() {
		name := item.GetResTarget().GetName()
		if name == "" {
			return nil
		}
		outputs[name], parts = true, append(parts, item)
	}
	for _, key := range stmt.GetSortClause() {
		if !outputs[bareName(key.GetSortBy().GetNode())] {
			parts = append(parts, key)
		}
	}
	outermost := map[*pg.ColumnRef]bool{}
	for _, column := range ast.OutsideSubqueries[*pg.ColumnRef](parts...) {
		outermost[column] = true
	}
	aliases, used, replaced := scope.Aliases(ast.List(parts...)), map[string]bool{}, map[proto.Message]proto.Message{}
	for _, column := range ast.All[*pg.ColumnRef](ast.List(parts...)) {
		qualifier, name := ast.SplitName(column.GetFields())
		outer := outermost[column]
		if !outer && qualifier != wrapper && aliases[qualifier] {
			continue
		}
		source, _ := ast.SplitName(columns[name].GetFields())
		if source == "" || aliases[source] || aliases[wrapper] || len(column.GetFields()) > 2 || qualifier != wrapper && (qualifier != "" || !outer) {
			return nil
		}
		replaced[column], used[name] = columns[name], true
	}
	if len(used) < len(columns) {
		return nil
	}
	return ast.Replace(stmt, func(node proto.Message) proto.Message { return replaced[node] })
}
