package planner

import (
	"fmt"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// A twin is a statement derived from the client's. It has the client's
// parameters, then the lifted one if there is one, and then its own.
type twin struct {
	key []KeyColumn
	sql string // empty if it could not be derived
}

const (
	twinRestricted = iota
	twinUnrestricted
	twinPassing
	twinKinds
)

// A KeyColumn is a column of the table's key.
type KeyColumn struct {
	Name string
	// Equals is the equality of the key's index, as SQL: OPERATOR(pg_catalog.=).
	Equals string
	// AsIndexed follows the column, as SQL, if it takes a cast or a collation to match the key's index.
	AsIndexed string
	// Cast is set, to the column's type as SQL, if its values come in an array of text.
	Cast string
}

// Restricted returns the statement for just some rows, with its sort key as an
// added last column. Each key column adds a parameter, an array of its values.
func (p *Plan) Restricted(key []KeyColumn) (string, *Reason) {
	return p.twin(twinRestricted, key, func() *pg.SelectStmt {
		part := parse("SELECT WHERE " + p.restriction(key)).GetSelectStmt()
		if part == nil {
			return nil
		}
		stmt := p.scored()
		stmt.WhereClause = and(unindexed(conjuncts(stmt.GetWhereClause())), part.GetWhereClause())
		return stmt
	})
}

// Unrestricted returns the statement with its sort key as an added last column.
func (p *Plan) Unrestricted() (string, *Reason) {
	return p.twin(twinUnrestricted, nil, p.scored)
}

// Passing returns a statement for the keys of the rows that have a vector and
// pass the filter. It adds a parameter, the most rows to return.
func (p *Plan) Passing(key []KeyColumn) (string, *Reason) {
	return p.twin(twinPassing, key, func() *pg.SelectStmt {
		columns := make([]string, len(key))
		for i, column := range key {
			columns[i] = quote(p.alias, column.Name)
		}
		stmt := parse(fmt.Sprintf("SELECT %s WHERE %s IS NOT NULL LIMIT $%d",
			strings.Join(columns, ", "), quote(p.alias, p.Column), p.firstAddedParam())).GetSelectStmt()
		if stmt != nil {
			stmt.FromClause = p.stmt.GetFromClause()
			stmt.WhereClause = and(conjuncts(p.stmt.GetWhereClause()), stmt.GetWhereClause())
		}
		return stmt
	})
}

func (p *Plan) twin(kind int, key []KeyColumn, derive func() *pg.SelectStmt) (string, *Reason) {
	t := p.twins[kind].Load()
	if t == nil || !slices.Equal(t.key, key) {
		t = &twin{key, deparse(derive())}
		p.twins[kind].Store(t)
	}
	if t.sql == "" {
		return "", reasonRewrite
	}
	return t.sql, nil
}

func (p *Plan) firstAddedParam() int {
	if p.Lifted {
		return p.Params + 2
	}
	return p.Params + 1
}

// scored returns a copy of the statement that also selects its sort key. Adding
// zero to that key keeps Postgres from sorting by an HNSW index, which loses rows.
func (p *Plan) scored() *pg.SelectStmt {
	stmt := proto.CloneOf(p.stmt)
	plus := []*pg.Node{pg.MakeStrNode("pg_catalog"), pg.MakeStrNode("+")}
	key := pg.MakeAExprNode(pg.A_Expr_Kind_AEXPR_OP, plus, p.sortKey, pg.MakeAConstIntNode(0, 0), 0)
	stmt.GetSortClause()[0].GetSortBy().Node = key
	stmt.TargetList = append(stmt.TargetList, pg.MakeResTargetNodeWithNameAndVal("pgsindi_score", key, 0))
	return stmt
}

// restriction returns the condition on the keys. Subqueries hide the arrays
// from Postgres's planner, which then expects a few rows, whatever their number
// and whenever it plans.
func (p *Plan) restriction(key []KeyColumn) string {
	param := p.firstAddedParam()
	equals := func(column KeyColumn) string {
		return quote(p.alias, column.Name) + column.AsIndexed + " " + column.Equals
	}
	if len(key) == 1 && key[0].Cast == "" {
		return fmt.Sprintf("%s ANY (COALESCE((SELECT $%d)))", equals(key[0]), param)
	}
	var arrays, matches []string
	for i, column := range key {
		value := fmt.Sprintf("pgsindi_keys.k%d", i)
		if column.Cast != "" {
			value += "::" + column.Cast
		}
		arrays = append(arrays, fmt.Sprintf("pg_catalog.unnest((SELECT $%d)) AS k%d", param+i, i))
		matches = append(matches, equals(column)+" "+value)
	}
	return fmt.Sprintf("EXISTS (SELECT FROM (SELECT %s) AS pgsindi_keys WHERE %s)",
		strings.Join(arrays, ", "), strings.Join(matches, " AND "))
}

// unindexed returns conditions that mean the same, but that no index can serve.
// Given a poor estimate, Postgres would otherwise scan a filter's index and
// compare each row there with every key. Those with a subquery are left to become joins.
func unindexed(conditions []*pg.Node) []*pg.Node {
	conditions = slices.Clone(conditions)
	no := &pg.Node{Node: &pg.Node_AConst{AConst: &pg.A_Const{Val: &pg.A_Const_Boolval{Boolval: &pg.Boolean{}}}}}
	for i, condition := range conditions {
		if len(collect[*pg.SubLink](condition)) == 0 {
			conditions[i] = &pg.Node{Node: &pg.Node_CoalesceExpr{CoalesceExpr: &pg.CoalesceExpr{Args: []*pg.Node{condition, no}}}}
		}
	}
	return conditions
}

func and(conditions []*pg.Node, last *pg.Node) *pg.Node {
	if len(conditions) == 0 {
		return last
	}
	return pg.MakeBoolExprNode(pg.BoolExprType_AND_EXPR, append(slices.Clip(conditions), last), 0)
}

// deparse returns the text of stmt, or "" unless that text parses back to the same tree.
func deparse(stmt *pg.SelectStmt) string {
	if stmt == nil {
		return ""
	}
	root := &pg.Node{Node: &pg.Node_SelectStmt{SelectStmt: stmt}}
	sql, err := pg.Deparse(&pg.ParseResult{Version: treeVersion(), Stmts: []*pg.RawStmt{{Stmt: root}}})
	if err != nil || !proto.Equal(parse(sql), root) {
		return ""
	}
	return sql
}
