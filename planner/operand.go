package planner

import (
	"slices"
	"strconv"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/scope"
)

// An Operand is a parameter, a constant, or an expression for Postgres to compute.
type Operand struct {
	// Param is the parameter's number, if it is one.
	Param int
	// Text is the constant.
	Text string
	// Cast is the quoted name of the type of the outermost cast, if there is one.
	Cast string
	// Quoted is set if the constant was written as a string.
	Quoted bool
	// Computed is set for an expression.
	Computed bool
	// ViaText is set if the innermost cast is to text, varchar or json.
	ViaText bool

	viaInteger bool // some cast is to an integer
}

var (
	textTypes    = []string{"text", "varchar", "json"}
	vectorTypes  = append([]string{"sparsevec", "jsonb"}, textTypes...)
	integerTypes = []string{"int2", "int4", "int8"}
)

// isType reports whether a type has one of the given names, and no length that could truncate a value.
func isType(t *pg.TypeName, names ...string) bool {
	_, name := ast.SplitName(t.GetNames())
	return slices.Contains(names, name) && len(t.GetArrayBounds()) == 0 && (len(t.GetTypmods()) == 0 || name == "sparsevec")
}

// asOperand reads a parameter or a constant, which may be cast to any of the given types.
func asOperand(node *pg.Node, types []string) (operand Operand, ok bool) {
	for cast := node.GetTypeCast(); cast != nil; cast = node.GetTypeCast() {
		if !isType(cast.GetTypeName(), types...) {
			return Operand{}, false
		}
		if operand.Cast == "" {
			operand.Cast = ast.Quote(ast.SplitName(cast.GetTypeName().GetNames()))
		}
		operand.ViaText = isType(cast.GetTypeName(), textTypes...)
		operand.viaInteger = operand.viaInteger || isType(cast.GetTypeName(), integerTypes...)
		node = cast.GetArg()
	}
	constant := node.GetAConst()
	switch {
	case node.GetParamRef().GetNumber() > 0:
		operand.Param = int(node.GetParamRef().GetNumber())
	case constant.GetSval() != nil:
		operand.Text, operand.Quoted = constant.GetSval().GetSval(), true
	case constant.GetIval() != nil:
		operand.Text = strconv.Itoa(int(constant.GetIval().GetIval()))
	case constant.GetFval() != nil:
		operand.Text = constant.GetFval().GetFval()
	case constant.GetBoolval() != nil:
		operand.Text = strconv.FormatBool(constant.GetBoolval().GetBoolval())
	default:
		return Operand{}, false
	}
	return operand, true
}

// readPage reads LIMIT and OFFSET. It refuses subqueries and columns, whose values could differ between two statements.
func (s *search) readPage() *Reason {
	limit, offset := s.query.Stmt.GetLimitCount(), s.query.Stmt.GetLimitOffset()
	if both := ast.List(limit, offset); limit == nil || limit.GetAConst().GetIsnull() || ast.Has[*pg.SubLink](both) || ast.Has[*pg.ColumnRef](both) ||
		s.query.Stmt.GetLimitOption() == pg.LimitOption_LIMIT_OPTION_WITH_TIES {
		return ReasonLimit
	}
	read := func(node *pg.Node) Operand {
		operand, ok := asOperand(node, integerTypes)
		operand.Computed = !ok
		return operand
	}
	if s.Limit, s.Offset = read(limit), (Operand{Text: "0"}); offset != nil {
		s.Offset = read(offset)
	}
	return nil
}

// readQueryVector reads the query vector. An expression may refer to one other
// source in FROM, and the caller then has to check that this source has a single row.
func (s *search) readQueryVector() *Reason {
	var ok bool
	if s.Query, ok = asOperand(s.scoring.query, vectorTypes); ok {
		return nil
	}
	s.Query.Computed = true
	stmt := &pg.SelectStmt{TargetList: []*pg.Node{pg.MakeResTargetNodeWithNameAndVal("vector", s.scoring.query, 0)}}
	if columns := ast.OutsideSubqueries[*pg.ColumnRef](s.scoring.query); len(columns) > 0 {
		from := s.otherSourceOf(columns)
		if from == nil || from.Nullable || from.Renamed && from.Table != nil {
			return ReasonQuery
		}
		stmt.FromClause, stmt.WhereClause, stmt.LimitCount = []*pg.Node{from.Node}, s.conditionsOn(from), pg.MakeAConstIntNode(2, 0)
		// Without a condition of its own, a second mention of the searched table has all its rows.
		if from.Table.GetRelname() == s.parts.Table.Table.GetRelname() && stmt.GetWhereClause() == nil {
			return ReasonQuery
		}
	}
	s.parts.QuerySelect = ast.Select(stmt)
	if all, _ := s.query.WithCTEs(s.parts.QuerySelect); scope.RefersOutside(all) {
		return ReasonQuery
	}
	return nil
}

// otherSourceOf returns the one source, other than the searched table, that may have all the columns, or nil.
func (s *search) otherSourceOf(columns []*pg.ColumnRef) (found *scope.Source) {
	for _, from := range s.query.Sources {
		if from == s.parts.Table || slices.ContainsFunc(columns, func(column *pg.ColumnRef) bool { return from.ColumnName(column) == "" }) {
			continue
		}
		if found != nil {
			return nil
		}
		found = from
	}
	return found
}

// conditionsOn returns the conditions in WHERE, and in the ON of inner joins, that are about one source alone.
func (s *search) conditionsOn(from *scope.Source) *pg.Node {
	conditions := ast.Conjuncts(s.query.Stmt.GetWhereClause())
	for pending := slices.Clone(s.query.Stmt.GetFromClause()); len(pending) > 0; pending = pending[1:] {
		if join := pending[0].GetJoinExpr(); join.GetJointype() == pg.JoinType_JOIN_INNER {
			conditions, pending = append(conditions, ast.Conjuncts(join.GetQuals())...), append(pending, join.GetLarg(), join.GetRarg())
		}
	}
	return ast.And(slices.DeleteFunc(conditions, func(condition *pg.Node) bool { return !from.Owns(condition) })...)
}
