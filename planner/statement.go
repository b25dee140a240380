package planner

import (
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/rewrite"
)

// A tree is what it takes to rewrite a plan's statement. It is immutable and shared.
type tree struct {
	root     *pg.Node
	searches []rewrite.Search // in the order of Plan.Searches
	bytes    int
}

// analyze returns the plan of a statement, or nil if there is nothing to do for it.
// It returns a tree if the plan has searches.
func analyze(root *pg.Node, in input) (*Plan, *tree) {
	if strings.EqualFold(root.GetVariableShowStmt().GetName(), "sindi.status") {
		return &Plan{Status: true}, nil
	}
	if prepare := root.GetPrepareStmt(); prepare != nil {
		if in.lifted > 0 {
			return nil, nil
		}
		if plan, _ := analyze(prepare.GetQuery(), in); plan == nil {
			return nil, nil
		}
		return &Plan{Prepares: prepare.GetName()}, nil
	}
	plan := &Plan{Params: in.params, Lifted: in.lifted > 0}
	if root, plan.Explain = unwrapExplain(root); !runsItsSelects(root) {
		return nil, nil
	}
	root = unwrapCitus(root)
	size := ast.Size(root)
	searches := findSearches(root, size)
	if len(searches) == 0 || plan.Lifted && !liftedOnlyQueries(searches, in) {
		return nil, nil
	}
	parsed := &tree{root: root, bytes: size * nodeBytes}
	for _, s := range searches {
		plan.Searches, parsed.searches = append(plan.Searches, s.Search), append(parsed.searches, s.parts)
	}
	const withHold = 0x20 // CURSOR_OPT_HOLD
	cursor := root.GetDeclareCursorStmt()
	plan.NeedsBlock = cursor != nil && cursor.GetOptions()&withHold == 0 && plan.Explain == nil
	plan.Contextual = isContextual(root)
	return plan, parsed
}

// runsItsSelects reports whether a statement accepts parameters and runs its SELECTs at once, which CREATE VIEW does not.
func runsItsSelects(root *pg.Node) bool {
	switch n := root.GetNode().(type) {
	case *pg.Node_SelectStmt, *pg.Node_InsertStmt, *pg.Node_UpdateStmt, *pg.Node_DeleteStmt, *pg.Node_MergeStmt, *pg.Node_DeclareCursorStmt:
		return true
	case *pg.Node_CreateTableAsStmt:
		return n.CreateTableAsStmt.GetObjtype() == pg.ObjectType_OBJECT_TABLE
	}
	return false
}

// unwrapExplain returns the statement inside an EXPLAIN, and its options. Any other statement is returned as it is.
func unwrapExplain(root *pg.Node) (*pg.Node, *Explain) {
	stmt := root.GetExplainStmt()
	if stmt == nil {
		return root, nil
	}
	explain := &Explain{Format: "text"}
	for _, option := range stmt.GetOptions() {
		switch value := option.GetDefElem().GetArg(); option.GetDefElem().GetDefname() {
		case "analyze":
			explain.Analyze = value == nil || value.GetInteger().GetIval() == 1 || value.GetBoolean().GetBoolval() ||
				slices.Contains([]string{"true", "on"}, strings.ToLower(value.GetString_().GetSval()))
		case "format":
			explain.Format = strings.ToLower(value.GetString_().GetSval())
		}
	}
	empty := &pg.ExplainStmt{Options: stmt.GetOptions(), Query: ast.Select(&pg.SelectStmt{})}
	var ok bool
	if explain.Prefix, ok = strings.CutSuffix(ast.Deparse(&pg.Node{Node: &pg.Node_ExplainStmt{ExplainStmt: empty}}), "SELECT"); !ok {
		return nil, nil
	}
	return stmt.GetQuery(), explain
}

// liftedOnlyQueries reports whether the lifted parameter is used only as the query
// vector of one and the same column. A parameter has one type, and only then
// would Postgres have given all the literals that it replaced the same type.
func liftedOnlyQueries(searches []*search, in input) bool {
	first, uses := searches[0], 0
	for i, s := range searches {
		if query, _ := asOperand(s.scoring.query, vectorTypes); query.Param != in.params+1 || !ast.Equal(s.scoring.query, first.scoring.query) ||
			s.Select != first.Select && (s.Table != first.Table || s.Column != first.Column) {
			return false
		}
		if i > 0 && s.Select == searches[i-1].Select {
			continue
		}
		stmt := s.query.Stmt
		clauses := slices.Concat(stmt.GetTargetList(), stmt.GetSortClause(), stmt.GetWindowClause(), []*pg.Node{stmt.GetWhereClause()})
		for _, node := range ast.OutsideSubqueries[proto.Message](clauses...) {
			if ast.Equal(node, s.scoring.call) {
				uses++
			}
		}
	}
	return uses == in.lifted
}

// isContextual computes Plan.Contextual.
func isContextual(root *pg.Node) (contextual bool) {
	ast.Walk(root, func(node proto.Message) bool {
		switch n := node.(type) {
		case *pg.FuncCall:
			contextual = contextual || asScorings(n) == nil
		case *pg.A_Const:
			values, folded := ast.FoldedText(n)
			contextual = contextual || n.GetSval() != nil && (!folded || strings.Contains(values, "'"))
		case *pg.TypeCast: // Citus writes numbers as strings with a cast, and those always mean the same.
			schema, _ := ast.SplitName(n.GetTypeName().GetNames())
			return n.GetArg().GetAConst() == nil || schema != "pg_catalog" || !isType(n.GetTypeName(), numberTypes...)
		}
		return !contextual
	})
	return contextual || len(ast.All[*pg.RangeVar](root)) > 1
}
