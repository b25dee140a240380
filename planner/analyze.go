package planner

import (
	"cmp"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// analyze plans a statement that the guard has passed. lifted counts the
// places where a literal has been replaced by parameter params+1; if one of
// them is not the query vector, there is no plan.
func analyze(sql string, params, lifted int) *Plan {
	root := parse(sql)
	if strings.EqualFold(root.GetVariableShowStmt().GetName(), "sindi.status") {
		return &Plan{Status: true}
	}
	top := root.GetSelectStmt()
	if top == nil {
		return nil
	}
	for _, stmt := range collect[*pg.SelectStmt](top) {
		s, table := findSearch(stmt)
		if table == nil {
			continue
		}
		_, column := splitName(s.column.GetFields())
		declined := &Plan{Table: quote(table.GetSchemaname(), table.GetRelname()), Column: column, Score: s.score}
		if declined.Reason = clauseReason(top, stmt); declined.Reason != nil {
			return declined
		}
		plan := &Plan{
			Table: declined.Table, Column: column, Score: s.score,
			Params: params, Lifted: lifted > 0, stmt: stmt, alias: aliasOf(table),
		}
		if declined.Reason = cmp.Or(plan.readOrder(s), plan.readOperands(s)); declined.Reason != nil {
			return declined
		}
		if plan.Lifted && !plan.liftedOnlyQuery(s, lifted) {
			return nil
		}
		plan.readFilter()
		plan.readNames()
		return plan
	}
	return nil
}

// findSearch returns the first score that stmt sorts by, and the table that its column seems to belong to.
func findSearch(stmt *pg.SelectStmt) (scoring, *pg.RangeVar) {
	for _, key := range stmt.GetSortClause() {
		for _, s := range scorings(sortExpression(stmt, key.GetSortBy().GetNode())) {
			qualifier, _ := splitName(s.column.GetFields())
			for _, table := range collect[*pg.RangeVar](&pg.List{Items: stmt.GetFromClause()}) {
				if qualifier == "" || qualifier == aliasOf(table) {
					return s, table
				}
			}
		}
	}
	return scoring{}, nil
}

func aliasOf(table *pg.RangeVar) string {
	return cmp.Or(table.GetAlias().GetAliasname(), table.GetRelname())
}

// clauseReason declines a statement whose result depends on more than its best rows.
func clauseReason(top, stmt *pg.SelectStmt) *Reason {
	table := stmt.GetFromClause()[0].GetRangeVar()
	switch {
	case stmt != top || stmt.GetWithClause() != nil:
		return reasonNested
	case len(stmt.GetFromClause()) > 1 || table == nil || len(table.GetAlias().GetColnames()) > 0:
		return reasonJoin
	case len(stmt.GetDistinctClause()) > 0 || len(stmt.GetGroupClause()) > 0 || stmt.GetHavingClause() != nil,
		len(collect[*pg.WindowDef](stmt)) > 0:
		return reasonAllRows
	case stmt.GetIntoClause() != nil || len(collect[*pg.LockingClause](stmt)) > 0:
		return reasonLocking
	}
	return nil
}

func (p *Plan) readOrder(s scoring) *Reason {
	first := p.stmt.GetSortClause()[0].GetSortBy()
	p.sortKey = sortExpression(p.stmt, first.GetNode())
	p.Sign = s.sign(p.sortKey)
	descending := first.GetSortbyDir() == pg.SortByDir_SORTBY_DESC
	switch {
	case p.Sign == 0 || first.GetSortbyDir() == pg.SortByDir_SORTBY_USING:
		return reasonSortKey
	case descending != (p.Sign > 0):
		return reasonWorstFirst
	}
	nulls := first.GetSortbyNulls()
	p.NullsFirst = nulls == pg.SortByNulls_SORTBY_NULLS_FIRST || descending && nulls != pg.SortByNulls_SORTBY_NULLS_LAST
	p.TieBreaker = len(p.stmt.GetSortClause()) > 1
	return nil
}

func (p *Plan) readOperands(s scoring) *Reason {
	var ok bool
	if p.Query, ok = asOperand(s.query, vectorTypes); !ok {
		return reasonQuery
	}
	p.Limit, ok = asOperand(p.stmt.GetLimitCount(), integerTypes)
	if !ok || p.stmt.GetLimitOption() == pg.LimitOption_LIMIT_OPTION_WITH_TIES {
		return reasonLimit
	}
	p.Offset = Operand{Text: "0"}
	if offset := p.stmt.GetLimitOffset(); offset != nil {
		if p.Offset, ok = asOperand(offset, integerTypes); !ok {
			return reasonLimit
		}
	}
	return nil
}

// liftedOnlyQuery reports whether each use of the added parameter is in a copy
// of the score, so that Postgres would have given each literal the same type.
func (p *Plan) liftedOnlyQuery(s scoring, uses int) bool {
	for _, other := range scorings(p.stmt) {
		if proto.Equal(other.node, s.node) {
			uses--
		}
	}
	return p.Query.Param == p.Params+1 && uses == 0
}
