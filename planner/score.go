package planner

import (
	"cmp"
	"math"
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

// asScorings returns a scoring for each side of a call that is a column.
func asScorings(node proto.Message) (found []scoring) {
	var score Score
	var args []*pg.Node
	switch n := node.(type) {
	case *pg.FuncCall:
		if score.Schema, score.Name = splitName(n.GetFuncname()); slices.Contains([]string{SparseIP, InnerProduct, Inlined}, score.Name) {
			args = n.GetArgs()
		}
	case *pg.A_Expr:
		if score.Schema, score.Name = splitName(n.GetName()); score.Name == Operator && n.GetKind() == pg.A_Expr_Kind_AEXPR_OP {
			args = []*pg.Node{n.GetLexpr(), n.GetRexpr()}
		}
	}
	if len(args) != 2 {
		return nil
	}
	// A score is symmetric, so the names of its arguments do not matter.
	plain := func(arg *pg.Node) *pg.Node { return cmp.Or(arg.GetNamedArgExpr().GetArg(), arg) }
	for i, arg := range args {
		// An HNSW index on a column without dimensions has its users cast the column.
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
func firstScorings(expr *pg.Node) []scoring {
	for _, node := range atThisLevel[proto.Message](expr) {
		if found := asScorings(node); found != nil {
			return found
		}
	}
	return nil
}

func (s scoring) expression() *pg.Node {
	if call, ok := s.node.(*pg.FuncCall); ok {
		return &pg.Node{Node: &pg.Node_FuncCall{FuncCall: call}}
	}
	return &pg.Node{Node: &pg.Node_AExpr{AExpr: s.node.(*pg.A_Expr)}}
}

// A form is an expression that rises or falls with the inner product.
type form struct {
	// sign is 1 if it rises and -1 if it falls, leaving out any factor.
	sign float64
	// rounded is set if it can make ties of scores that differ. If not, it is the product times its sign and its factor.
	rounded bool
	factor  int      // a parameter that it is multiplied by
	finite  []int    // parameters that are added to it
	same    [][2]int // its score is that of the scoring if these parameters are equal
}

var numberTypes = []string{"int2", "int4", "int8", "float4", "float8", "numeric"}

// builtInOperator returns the name of an operator, unless that is written with a schema of the user's.
func builtInOperator(operation *pg.A_Expr) string {
	if schema, name := splitName(operation.GetName()); schema == "" || schema == "pg_catalog" {
		return name
	}
	return ""
}

// asNumber reads a parameter or a constant. In -1::float8, the minus is no part of the constant.
func asNumber(node *pg.Node) (Operand, bool) {
	if builtInOperator(node.GetAExpr()) != "-" || node.GetAExpr().GetLexpr() != nil {
		return asOperand(node, numberTypes)
	}
	operand, ok := asOperand(node.GetAExpr().GetRexpr(), numberTypes)
	operand.Text = "-" + operand.Text
	return operand, ok && operand.Param == 0
}

// form reads an expression as a function of the scoring.
func (s scoring) form(expr *pg.Node) (f form, ok bool) {
	if same, ok := alike(expr, s.expression()); ok {
		return form{sign: s.score.Sign(), same: same}, true
	}
	if cast := expr.GetTypeCast(); isType(cast.GetTypeName(), "float8", "float4", "numeric") {
		f, ok = s.form(cast.GetArg())
		f.rounded = f.rounded || !isType(cast.GetTypeName(), "float8")
		return f, ok
	}
	operation := expr.GetAExpr()
	operator := builtInOperator(operation)
	if operator == "" || operation.GetKind() != pg.A_Expr_Kind_AEXPR_OP {
		return f, false
	}
	left, right := operation.GetLexpr(), operation.GetRexpr()
	if left == nil {
		left = pg.MakeAConstIntNode(0, 0)
	}
	if other, isOperand := asNumber(right); isOperand {
		f, ok = s.form(left)
		return f, ok && f.apply(operator, other)
	}
	other, isOperand := asNumber(left)
	if !isOperand || operator == "/" {
		return f, false
	}
	if f, ok = s.form(right); operator == "-" {
		f.sign = -f.sign
	}
	return f, ok && f.apply(operator, other)
}

// apply puts the form to the left of an operator, and reports whether that leaves a form.
func (f *form) apply(operator string, operand Operand) bool {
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

// alike reports whether two expressions are equal but for some parameters, which
// it returns in pairs. A driver may number each use of a value anew.
func alike(a, b *pg.Node) (pairs [][2]int, ok bool) {
	if proto.Equal(a, b) {
		return nil, true
	}
	left, right := collect[*pg.ParamRef](list(a)), collect[*pg.ParamRef](list(b))
	if len(left) != len(right) || len(left) == 0 {
		return nil, false
	}
	a = proto.CloneOf(a)
	for i, param := range collect[*pg.ParamRef](a) {
		if number := right[i].GetNumber(); param.GetNumber() != number {
			pairs = append(pairs, [2]int{int(param.GetNumber()), int(number)})
			param.Number = number
		}
	}
	return pairs, proto.Equal(a, b)
}
