package planner

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

func (p *Plan) readFilter() {
	for _, condition := range conjuncts(p.stmt.GetWhereClause()) {
		test := condition.GetNullTest()
		qualifier, name := splitName(test.GetArg().GetColumnRef().GetFields())
		if test.GetNulltesttype() == pg.NullTestType_IS_NOT_NULL && name == p.Column && (qualifier == "" || qualifier == p.alias) {
			p.NullsFirst = false
		} else {
			p.Filtered = true
		}
		descend(condition, func(node proto.Message) bool {
			total := isTotal(node)
			p.Fallible = p.Fallible || !total && len(collect[*pg.ColumnRef](node)) > 0
			return total
		})
	}
}

// totalOperators have a result for every value. IN and IS DISTINCT FROM go by the name of =.
var totalOperators = []string{
	"=", "<>", "<", "<=", ">", ">=", "BETWEEN", "NOT BETWEEN", "~~", "!~~", "~~*", "!~~*",
	"@>", "<@", "&&", "?", "?|", "?&", "->", "->>", "#>", "#>>", "@@",
}

// isTotal reports whether a node raises no error of its own, whatever row it is given.
func isTotal(node proto.Message) bool {
	if _, isScore := asScoring(node); isScore {
		return true
	}
	switch n := node.(type) {
	case *pg.ColumnRef, *pg.BoolExpr, *pg.NullTest, *pg.BooleanTest, *pg.List:
		return true
	case *pg.A_Expr:
		_, name := splitName(n.GetName())
		return slices.Contains(totalOperators, name)
	}
	return false
}

func (p *Plan) readNames() {
	for _, call := range collect[*pg.FuncCall](p.stmt) {
		schema, name := splitName(call.GetFuncname())
		if (Score{schema, name}) != p.Score && !slices.Contains(p.Functions, name) {
			p.Functions = append(p.Functions, name)
		}
	}
	for _, column := range collect[*pg.ColumnRef](p.stmt) {
		qualifier, name := splitName(column.GetFields())
		if qualifier != "" && name != "" && name != p.Column && !slices.Contains(p.Fields, name) {
			p.Fields = append(p.Fields, name)
		}
	}
	searched := p.stmt.GetFromClause()[0].GetRangeVar()
	for _, table := range collect[*pg.RangeVar](p.stmt) {
		if table != searched {
			p.Relations = append(p.Relations, quote(table.GetSchemaname(), table.GetRelname()))
		}
	}
	p.Contextual = len(p.Functions)+len(p.Relations) > 0 ||
		slices.ContainsFunc(collect[*pg.A_Const](p.stmt), func(c *pg.A_Const) bool { return c.GetSval() != nil })
}
