package planner

import (
	"cmp"
	"math"
	"slices"
	"strconv"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
)

// A scoring is a call of a score, with one argument taken as the searched column and the other as the query vector.
type scoring struct {
	call   proto.Message
	score  Score
	column *pg.ColumnRef
	query  *pg.Node
}

// asScorings returns a scoring for each argument of a call that is a column.
func asScorings(node proto.Message) (found []scoring) {
	var score Score
	var args []*pg.Node
	switch n := node.(type) {
	case *pg.FuncCall:
		if score.Schema, score.Name = ast.SplitName(n.GetFuncname()); slices.Contains([]string{SparseIP, InnerProduct, Inlined}, score.Name) {
			args = n.GetArgs()
		}
	case *pg.A_Expr:
		if score.Schema, score.Name = ast.SplitName(n.GetName()); score.Name == Operator && n.GetKind() == pg.A_Expr_Kind_AEXPR_OP {
			args = []*pg.Node{n.GetLexpr(), n.GetRexpr()}
		}
	}
	if len(args) != 2 {
		return nil
	}
	// A score is symmetric, so the names of its arguments do not matter.
	plain := func(arg *pg.Node) *pg.Node { return cmp.Or(arg.GetNamedArgExpr().GetArg(), arg) }
	for i, arg := range args {
		// Users cast the column in order to match an HNSW index on a column that has no dimensions.
		if arg = plain(arg); isType(arg.GetTypeCast().GetTypeName(), "sparsevec", "jsonb") {
			arg = arg.GetTypeCast().GetArg()
		}
		if column := arg.GetColumnRef(); column != nil && args[1-i] != nil {
			found = append(found, scoring{node, score, column, plain(args[1-i])})
		}
	}
	return found
}

// firstScorings returns the scorings of the first call of a score in an expression.
func firstScorings(expr *pg.Node) (found []scoring) {
	ast.Walk(expr, func(node proto.Message) bool {
		if found == nil {
			found = asScorings(node)
		}
		_, subquery := node.(*pg.SelectStmt)
		return found == nil && !subquery
	})
	return found
}

func (s scoring) expression() *pg.Node {
	if call, ok := s.call.(*pg.FuncCall); ok {
		return &pg.Node{Node: &pg.Node_FuncCall{FuncCall: call}}
	}
	return &pg.Node{Node: &pg.Node_AExpr{AExpr: s.call.(*pg.A_Expr)}}
}

// A monotone is an expression that only rises or only falls with the inner product.
type monotone struct {
	// sign is 1 if it rises and -1 if it falls, before it is multiplied by factor.
	sign float64
	// rounded is set if different scores can give the same value. Otherwise the
	// value is exactly the inner product times sign and factor.
	rounded bool
	factor  int      // a parameter that it is multiplied by, or 0
	finite  []int    // parameters that are added to it
	same    [][2]int // pairs of parameters that must be equal for its score to be the search's
}

var numberTypes = []string{"int2", "int4", "int8", "float4", "float8", "numeric"}

// builtInOperator returns the name of an operator, or "" if it is qualified by a schema other than pg_catalog.
func builtInOperator(operation *pg.A_Expr) string {
	if schema, name := ast.SplitName(operation.GetName()); schema == "" || schema == "pg_catalog" {
		return name
	}
	return ""
}

// asNumber reads a numeric parameter or constant. It allows for a minus sign, which in -1::float8 is an operator.
func asNumber(node *pg.Node) (Operand, bool) {
	if builtInOperator(node.GetAExpr()) != "-" || node.GetAExpr().GetLexpr() != nil {
		return asOperand(node, numberTypes)
	}
	operand, ok := asOperand(node.GetAExpr().GetRexpr(), numberTypes)
	operand.Text = "-" + operand.Text
	return operand, ok && operand.Param == 0
}

// asMonotone reads an expression as a monotone function of the scoring.
func (s scoring) asMonotone(expr *pg.Node) (f monotone, ok bool) {
	// A driver may give each use of one value a parameter of its own.
	if same, ok := ast.EqualButForParams(expr, s.expression()); ok {
		return monotone{sign: s.score.Sign(), same: same}, true
	}
	if cast := expr.GetTypeCast(); isType(cast.GetTypeName(), "float8", "float4", "numeric") {
		f, ok = s.asMonotone(cast.GetArg())
		f.rounded = f.rounded || !isType(cast.GetTypeName(), "float8")
		return f, ok
	}
	operation := expr.GetAExpr()
	operator := builtInOperator(operation)
	if !slices.Contains([]string{"+", "-", "*", "/"}, operator) || operation.GetKind() != pg.A_Expr_Kind_AEXPR_OP {
		return f, false
	}
	left, right := operation.GetLexpr(), operation.GetRexpr()
	if left == nil {
		left = pg.MakeAConstIntNode(0, 0)
	}
	if other, isOperand := asNumber(right); isOperand {
		f, ok = s.asMonotone(left)
		return f, ok && f.apply(operator, other)
	}
	other, isOperand := asNumber(left)
	if !isOperand || operator == "/" {
		return f, false
	}
	if f, ok = s.asMonotone(right); operator == "-" {
		f.sign = -f.sign
	}
	return f, ok && f.apply(operator, other)
}

// apply turns f into "f operator operand", and reports whether that is still monotone.
func (f *monotone) apply(operator string, operand Operand) bool {
	value, err := strconv.ParseFloat(operand.Text, 64)
	// A cast could round a fraction to zero.
	known := err == nil && math.Abs(value) < 1e30 && (!operand.viaInteger || value == math.Trunc(value))
	switch additive := operator == "+" || operator == "-"; {
	case additive && operand.Param > 0:
		f.rounded, f.finite = true, append(f.finite, operand.Param)
	case additive && known:
		f.rounded = f.rounded || value != 0
	case operator == "*" && operand.Param > 0 && f.factor == 0:
		f.factor = operand.Param
	case (operator == "*" || operator == "/") && known && math.Abs(value) > 1e-30:
		f.sign, f.rounded = f.sign*math.Copysign(1, value), f.rounded || math.Abs(value) != 1
	default:
		return false
	}
	return true
}
