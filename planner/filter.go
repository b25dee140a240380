package planner

import (
	"maps"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/scope"
)

// readFilter describes the joins and the WHERE clause.
func (s *search) readFilter() {
	s.Filters = len(s.query.Sources) - 1
	s.Fallible = s.query.SeesOuter || s.Query.Computed || slices.ContainsFunc(s.query.Sources, func(from *scope.Source) bool { return from.Table == nil })
	for _, join := range ast.OutsideSubqueries[*pg.JoinExpr](s.query.Stmt.GetFromClause()...) {
		s.Fallible = s.Fallible || isFallible(join.GetQuals())
	}
	for _, condition := range ast.Conjuncts(s.query.Stmt.GetWhereClause()) {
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
	filter, _ := s.query.WithCTEs(append(ast.Conjuncts(s.query.Stmt.GetWhereClause()), s.query.Stmt.GetFromClause()...)...)
	s.FilterParams = slices.DeleteFunc(ast.Params(filter), func(number int) bool { return number == s.Query.Param })
	s.FilterColumns = slices.Sorted(maps.Keys(ast.ColumnNames(append(ast.Conjuncts(s.query.Stmt.GetWhereClause()), s.query.Stmt.GetFromClause()...)...)))
	s.NullsFirst, s.Nullable = s.NullsFirst && !s.NoNulls, s.Nullable && !s.NoNulls
}

// columnOf returns the name of an expression that may be a column of the searched table, or "".
func (s *search) columnOf(node *pg.Node) string { return s.parts.Table.ColumnName(node.GetColumnRef()) }

// filterColumnTypes are the types of the columns that an index can filter by.
var filterColumnTypes = []string{"int2", "int4", "int8", "text", "varchar", "uuid", "bool"}

// asEquality reads column = value, IN, = ANY and the tests of a boolean. For anything else, the result has no Column.
func (s *search) asEquality(condition *pg.Node) (e Equality) {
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
		if !ast.Has[*pg.ColumnRef](column) {
			column, values[0] = values[0], column
		}
	case pg.A_Expr_Kind_AEXPR_IN:
		values = ast.Unfold(values[0].GetList().GetItems())
	case pg.A_Expr_Kind_AEXPR_OP_ANY:
		values, e.Array = arrayValues(values[0])
	default:
		return e
	}
	e.Values = slices.Grow(e.Values, len(values))
	for _, value := range values {
		if value.GetAConst().GetIsnull() {
			continue
		}
		operand, ok := asOperand(value, filterColumnTypes)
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

// arrayValues returns the elements of ARRAY[...], or else the array expression with whole set.
// If the array is cast, each value that it returns is cast to the type of the elements.
func arrayValues(array *pg.Node) (values []*pg.Node, whole bool) {
	cast := array.GetTypeCast()
	if cast != nil {
		array = cast.GetArg()
	}
	if values, whole = ast.Unfold(array.GetAArrayExpr().GetElements()), array.GetAArrayExpr() == nil; whole {
		values = []*pg.Node{array}
	}
	for i := 0; cast != nil && i < len(values); i++ {
		element := &pg.TypeName{Names: cast.GetTypeName().GetNames(), Typmods: cast.GetTypeName().GetTypmods()}
		values[i] = &pg.Node{Node: &pg.Node_TypeCast{TypeCast: &pg.TypeCast{Arg: values[i], TypeName: element}}}
	}
	return values, whole
}

// asThreshold reads a comparison that passes only the rows whose inner product is high enough.
func (s *search) asThreshold(comparison *pg.A_Expr) *Threshold {
	direction := map[string]float64{">": 1, ">=": 1, "<": -1, "<=": -1}[builtInOperator(comparison)]
	if direction == 0 || comparison.GetKind() != pg.A_Expr_Kind_AEXPR_OP {
		return nil
	}
	score, bound := comparison.GetLexpr(), comparison.GetRexpr()
	if firstScorings(score) == nil {
		score, bound, direction = bound, score, -direction
	}
	f, isMonotone := s.scoring.asMonotone(score)
	value, isOperand := asOperand(bound, []string{"float8", "numeric"})
	if !isOperand {
		// SQLAlchemy casts a whole number to an integer. The caller checks that the cast does not round.
		value, isOperand = asOperand(bound, integerTypes)
	}
	if !isMonotone || !isOperand || f.rounded || f.factor > 0 || f.sign != direction {
		return nil
	}
	return &Threshold{Value: value, Sign: f.sign, Strict: len(builtInOperator(comparison)) == 1, Same: f.same}
}

// isFallible reports whether a condition may raise an error on some rows and not on others.
func isFallible(condition *pg.Node) (fallible bool) {
	ast.Walk(condition, func(node proto.Message) bool {
		total := isTotal(node)
		fallible = fallible || !total && ast.Has[*pg.ColumnRef](node)
		return total
	})
	return fallible
}

// totalOperators raise no error for any value. The parser also names IN and IS DISTINCT FROM "=".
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
		if _, name := ast.SplitName(n.GetName()); slices.Contains(totalOperators, name) {
			return true
		}
	}
	return asScorings(node) != nil
}
