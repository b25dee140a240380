package planner

import (
	"cmp"
	"slices"
	"strconv"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// A scoring is a call of a score, with a column on one side.
type scoring struct {
	node   proto.Message
	score  Score
	column *pg.ColumnRef
	query  *pg.Node
}

func asScoring(node proto.Message) (s scoring, ok bool) {
	var args []*pg.Node
	switch n := node.(type) {
	case *pg.FuncCall:
		s.score.Schema, s.score.Name = splitName(n.GetFuncname())
		args, ok = n.GetArgs(), s.score.Name == SparseIP || s.score.Name == InnerProduct
	case *pg.A_Expr:
		s.score.Schema, s.score.Name = splitName(n.GetName())
		args, ok = []*pg.Node{n.GetLexpr(), n.GetRexpr()}, s.score.Name == Operator && n.GetKind() == pg.A_Expr_Kind_AEXPR_OP
	}
	if !ok || len(args) != 2 {
		return s, false
	}
	// A score is symmetric, so the names of its arguments do not matter.
	left, right := cmp.Or(args[0].GetNamedArgExpr().GetArg(), args[0]), cmp.Or(args[1].GetNamedArgExpr().GetArg(), args[1])
	s.node, s.column, s.query = node, left.GetColumnRef(), right
	if s.column == nil {
		s.column, s.query = right.GetColumnRef(), left
	}
	return s, s.column != nil
}

// scorings returns every call of a score in and below root.
func scorings(root proto.Message) (found []scoring) {
	walk(root, func(node proto.Message) {
		if s, ok := asScoring(node); ok {
			found = append(found, s)
		}
	})
	return found
}

// sign returns what expr is multiplied by to give the inner product of s, or
// 0 if it is not s under negations, which are exact and so keep ties as they are.
func (s scoring) sign(expr *pg.Node) float64 {
	operation := expr.GetAExpr()
	if s.node == proto.Message(operation) || s.node == proto.Message(expr.GetFuncCall()) {
		if s.score.Name == InnerProduct {
			return 1
		}
		return -1
	}
	if cast := expr.GetTypeCast(); isType(cast.GetTypeName(), "float8") {
		return s.sign(cast.GetArg())
	}
	schema, operator := splitName(operation.GetName())
	left, right := operation.GetLexpr(), operation.GetRexpr()
	switch {
	case schema != "" || operation.GetKind() != pg.A_Expr_Kind_AEXPR_OP:
		return 0
	case operator == "-" && left == nil, operator == "*" && isMinusOne(left):
		return -s.sign(right)
	case operator == "*" && isMinusOne(right):
		return -s.sign(left)
	}
	return 0
}

func isMinusOne(node *pg.Node) bool {
	constant := node.GetAConst()
	return constant.GetIval().GetIval() == -1 || constant.GetFval().GetFval() == "-1.0"
}

// isType reports whether a type is one of the given names, with no length that could cut a value short.
func isType(t *pg.TypeName, names ...string) bool {
	_, name := splitName(t.GetNames())
	return slices.Contains(names, name) && len(t.GetArrayBounds()) == 0 && (len(t.GetTypmods()) == 0 || name == "sparsevec")
}

var (
	textTypes    = []string{"text", "varchar", "json"}
	vectorTypes  = append([]string{"sparsevec", "jsonb"}, textTypes...)
	integerTypes = []string{"int2", "int4", "int8"}
)

// asOperand reads a parameter or constant under casts to the given types.
func asOperand(node *pg.Node, types []string) (operand Operand, ok bool) {
	for cast := node.GetTypeCast(); cast != nil; cast = node.GetTypeCast() {
		if !isType(cast.GetTypeName(), types...) {
			return operand, false
		}
		if operand.Cast == "" {
			operand.Cast = quote(splitName(cast.GetTypeName().GetNames()))
		}
		operand.ViaText = isType(cast.GetTypeName(), textTypes...)
		node = cast.GetArg()
	}
	constant := node.GetAConst()
	switch {
	case node.GetParamRef() != nil:
		operand.Param = int(node.GetParamRef().GetNumber())
		return operand, operand.Param > 0
	case constant.GetSval() != nil:
		operand.Text = constant.GetSval().GetSval()
	case constant.GetIval() != nil:
		operand.Text = strconv.Itoa(int(constant.GetIval().GetIval()))
	case constant.GetFval() != nil:
		operand.Text = constant.GetFval().GetFval()
	default:
		return operand, false
	}
	return operand, true
}

// sortExpression returns what a sort key stands for. As in Postgres, a number
// is a position in the select list, and a bare name is looked up there first.
func sortExpression(stmt *pg.SelectStmt, key *pg.Node) *pg.Node {
	position := int(key.GetAConst().GetIval().GetIval())
	qualifier, name := splitName(key.GetColumnRef().GetFields())
	for i, item := range stmt.GetTargetList() {
		target := item.GetResTarget()
		if position > 0 && isStar(target.GetVal()) {
			break
		}
		if position == i+1 || qualifier == "" && name != "" && name == outputName(target) {
			return target.GetVal()
		}
	}
	return key
}

func isStar(node *pg.Node) bool {
	return slices.ContainsFunc(slices.Concat(node.GetColumnRef().GetFields(), node.GetAIndirection().GetIndirection()),
		func(part *pg.Node) bool { return part.GetAStar() != nil })
}

func outputName(target *pg.ResTarget) string {
	if target.GetName() != "" {
		return target.GetName()
	}
	_, function := splitName(target.GetVal().GetFuncCall().GetFuncname())
	return function
}
