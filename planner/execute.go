package planner

import (
	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
)

// An Execute is an EXECUTE of a statement that PREPARE made.
type Execute struct {
	Name string
	Args []Argument
	// Names are the names that the arguments refer to.
	Names Names
}

// An Argument is a string or NULL, which can be sent as a parameter, or else an expression for Postgres to compute.
type Argument struct {
	// Value is the string, or nil for NULL and for an expression.
	Value []byte
	// SQL computes the expression. It is a VALUES statement, which like EXECUTE refuses aggregates and window functions.
	SQL string
}

func planExecute(sql string) *Plan {
	root, explain := unwrapExplain(ast.Parse(sql))
	stmt := root.GetExecuteStmt()
	if stmt == nil || ast.Has[*pg.SubLink](stmt) || ast.Has[*pg.ParamRef](stmt) {
		return nil
	}
	// The arguments have no subquery, and so no relation that namesIn would look up in the search.
	names := (&search{Search: new(Search)}).namesIn(stmt)
	execute := &Execute{Name: stmt.GetName(), Args: make([]Argument, len(stmt.GetParams())), Names: names}
	for i, expr := range stmt.GetParams() {
		switch arg, constant := &execute.Args[i], expr.GetAConst(); {
		case constant.GetSval() != nil:
			arg.Value = append([]byte{}, constant.GetSval().GetSval()...)
		case !constant.GetIsnull():
			if arg.SQL = ast.Deparse(ast.Select(&pg.SelectStmt{ValuesLists: []*pg.Node{pg.MakeListNode([]*pg.Node{expr})}})); arg.SQL == "" {
				return nil
			}
		}
	}
	return &Plan{Execute: execute, Explain: explain}
}
