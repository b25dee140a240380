package planner

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

func (s *Search) readFilter() {
	s.Filters = len(s.sources) - 1
	s.Fallible = s.exposed || s.Query.Computed || slices.ContainsFunc(s.sources, func(from *source) bool { return from.table == nil })
	for _, join := range atThisLevel[*pg.JoinExpr](s.stmt.GetFromClause()...) {
		s.Fallible = s.Fallible || isFallible(join.GetQuals())
	}
	for _, condition := range conjuncts(s.stmt.GetWhereClause()) {
		s.Fallible = s.Fallible || isFallible(condition)
		if test := condition.GetNullTest(); test.GetNulltesttype() == pg.NullTestType_IS_NOT_NULL && s.columnOf(test.GetArg()) == s.Column {
			s.NoNulls = true
			continue
		}
		if condition.GetAConst().GetBoolval().GetBoolval() {
			continue
		}
		s.Filters++
		if equality := s.asEquality(condition); equality.Column != "" {
			s.Equalities = append(s.Equalities, equality)
		} else if threshold := s.asThreshold(condition.GetAExpr()); threshold != nil && s.Threshold == nil {
			s.Threshold, s.NoNulls = threshold, true
		}
	}
	for _, param := range collect[*pg.ParamRef](s.withQueries(append(conjuncts(s.stmt.GetWhereClause()), s.stmt.GetFromClause()...)...)) {
		if number := int(param.GetNumber()); number > 0 && number != s.Query.Param {
			s.FilterParams = append(s.FilterParams, number)
		}
	}
	s.NullsFirst, s.Nullable = s.NullsFirst && !s.NoNulls, s.Nullable && !s.NoNulls
}

// columnOf returns the name of a column that is the searched table's, if that has one of this name.
func (s *Search) columnOf(node *pg.Node) string {
	if name, ok := s.source.nameOf(node.GetColumnRef()); ok {
		return name
	}
	return ""
}

// labelTypes are those of the columns that an index can keep.
var labelTypes = []string{"int2", "int4", "int8", "text", "varchar", "uuid", "bool"}

// asEquality reads column = value, IN, = ANY and the tests of a boolean. It gives no Column for anything else.
func (s *Search) asEquality(condition *pg.Node) (e Equality) {
	is := func(node *pg.Node, value string) Equality {
		return Equality{Column: s.columnOf(node), Values: []Operand{{Text: value}}}
	}
	switch not, test := condition.GetBoolExpr(), condition.GetBooleanTest(); {
	case condition.GetColumnRef() != nil:
		return is(condition, "true")
	case not.GetBoolop() == pg.BoolExprType_NOT_EXPR:
		return is(not.GetArgs()[0], "false")
	case test.GetBooltesttype() == pg.BoolTestType_IS_TRUE:
		return is(test.GetArg(), "true")
	case test.GetBooltesttype() == pg.BoolTestType_IS_FALSE:
		return is(test.GetArg(), "false")
	}

	comparison := condition.GetAExpr()
	if builtInOperator(comparison) != "=" {
		return e
	}
	column, values := comparison.GetLexpr(), []*pg.Node{comparison.GetRexpr()}
	switch comparison.GetKind() {
	case pg.A_Expr_Kind_AEXPR_OP:
		if !has[*pg.ColumnRef](column) {
			column, values[0] = values[0], column
		}
	case pg.A_Expr_Kind_AEXPR_IN:
		values = values[0].GetList().GetItems()
	case pg.A_Expr_Kind_AEXPR_OP_ANY:
		values, e.Array = arrayValues(values[0])
	default:
		return e
	}
	for _, value := range values {
		if value.GetAConst().GetIsnull() {
			continue
		}
		operand, ok := asOperand(value, labelTypes)
		// A chain of casts could change the value.
		if !ok || value.GetTypeCast().GetArg().GetTypeCast() != nil {
			return Equality{}
		}
		e.Values = append(e.Values, operand)
	}
	if e.AsText = isType(column.GetTypeCast().GetTypeName(), "text"); e.AsText {
		column = column.GetTypeCast().GetArg()
	}
	e.Column = s.columnOf(column)
	return e
}

// arrayValues returns the elements of ARRAY[...], or else the array itself. A
// cast of the array is put on what it returns, as one to the element's type.
func arrayValues(array *pg.Node) (values []*pg.Node, whole bool) {
	cast := array.GetTypeCast()
	if cast != nil {
		array = cast.GetArg()
	}
	if values, whole = slices.Clone(array.GetAArrayExpr().GetElements()), array.GetAArrayExpr() == nil; whole {
		values = []*pg.Node{array}
	}
	for i := 0; cast != nil && i < len(values); i++ {
		element := &pg.TypeName{Names: cast.GetTypeName().GetNames(), Typmods: cast.GetTypeName().GetTypmods()}
		values[i] = &pg.Node{Node: &pg.Node_TypeCast{TypeCast: &pg.TypeCast{Arg: values[i], TypeName: element}}}
	}
	return values, whole
}

// asThreshold reads a comparison that only rows from some score up can pass.
func (s *Search) asThreshold(comparison *pg.A_Expr) *Threshold {
	direction := map[string]float64{">": 1, ">=": 1, "<": -1, "<=": -1}[builtInOperator(comparison)]
	if direction == 0 || comparison.GetKind() != pg.A_Expr_Kind_AEXPR_OP {
		return nil
	}
	score, bound := comparison.GetLexpr(), comparison.GetRexpr()
	if firstScorings(score) == nil {
		score, bound, direction = bound, score, -direction
	}
	f, isForm := s.scoring.form(score)
	value, isOperand := asOperand(bound, []string{"float8", "numeric"})
	if !isOperand {
		// SQLAlchemy casts a whole number, which the caller checks that it is.
		value, isOperand = asOperand(bound, integerTypes)
	}
	if !isForm || !isOperand || f.rounded || f.factor > 0 || f.sign != direction {
		return nil
	}
	return &Threshold{Value: value, Sign: f.sign, Strict: len(builtInOperator(comparison)) == 1, Same: f.same}
}

// isFallible reports whether a condition may raise an error on some rows and not on others.
func isFallible(condition *pg.Node) (fallible bool) {
	descend(list(condition), func(node proto.Message) bool {
		total := isTotal(node)
		fallible = fallible || !total && has[*pg.ColumnRef](node)
		return total
	})
	return fallible
}

// totalOperators have a result for every value. IN and IS DISTINCT FROM go by the name of =.
var totalOperators = []string{
	"=", "<>", "<", "<=", ">", ">=", "BETWEEN", "NOT BETWEEN", "~~", "!~~", "~~*", "!~~*",
	"@>", "<@", "&&", "?", "?|", "?&", "->", "->>", "#>", "#>>", "@@",
}

// isTotal reports whether a node raises no error of its own, whatever row it is given.
func isTotal(node proto.Message) bool {
	switch n := node.(type) {
	case *pg.ColumnRef, *pg.BoolExpr, *pg.NullTest, *pg.BooleanTest, *pg.List:
		return true
	case *pg.A_Expr:
		if _, name := splitName(n.GetName()); slices.Contains(totalOperators, name) {
			return true
		}
	}
	return asScorings(node) != nil
}
