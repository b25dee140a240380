package planner

import (
	"slices"
	"strconv"

	pg "github.com/pganalyze/pg_query_go/v6"
)

// An Operand is a parameter, a constant, or an expression for Postgres to compute.
type Operand struct {
	// Param is the parameter's number, if it is one.
	Param int
	// Text is the constant, and Quoted says that it was written as a string.
	Text   string
	Quoted bool
	// Computed is set for an expression.
	Computed bool
	// Cast is the quoted name of the last type that it is cast to, if any.
	Cast string
	// ViaText is set if the first cast is to a type of text or to json.
	ViaText bool

	viaInteger bool // some cast is to an integer
}

var (
	textTypes    = []string{"text", "varchar", "json"}
	vectorTypes  = append([]string{"sparsevec", "jsonb"}, textTypes...)
	integerTypes = []string{"int2", "int4", "int8"}
)

// isType reports whether a type is one of the given names, with no length that could cut a value short.
func isType(t *pg.TypeName, names ...string) bool {
	_, name := splitName(t.GetNames())
	return slices.Contains(names, name) && len(t.GetArrayBounds()) == 0 && (len(t.GetTypmods()) == 0 || name == "sparsevec")
}

// asOperand reads a parameter or constant under casts to the given types.
func asOperand(node *pg.Node, types []string) (operand Operand, ok bool) {
	for cast := node.GetTypeCast(); cast != nil; cast = node.GetTypeCast() {
		if !isType(cast.GetTypeName(), types...) {
			return Operand{}, false
		}
		if operand.Cast == "" {
			operand.Cast = quote(splitName(cast.GetTypeName().GetNames()))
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

// readPage reads LIMIT and OFFSET. Without a subquery, they have the same value each time.
func (s *Search) readPage() *Reason {
	limit, offset := s.stmt.GetLimitCount(), s.stmt.GetLimitOffset()
	if both := list(limit, offset); limit == nil || limit.GetAConst().GetIsnull() || has[*pg.SubLink](both) || has[*pg.ColumnRef](both) ||
		s.stmt.GetLimitOption() == pg.LimitOption_LIMIT_OPTION_WITH_TIES {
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

// readQuery reads the query vector. If it is an expression, that may refer to
// one other source, which the caller will find to have one row.
func (s *Search) readQuery() *Reason {
	query := s.scoring.query
	var ok bool
	if s.Query, ok = asOperand(query, vectorTypes); ok {
		return nil
	}
	s.Query.Computed = true
	if columns := atThisLevel[*pg.ColumnRef](query); len(columns) > 0 {
		others := slices.DeleteFunc(slices.Clone(s.sources), func(other *source) bool {
			return other == s.source || slices.ContainsFunc(columns, func(column *pg.ColumnRef) bool {
				_, ok := other.nameOf(column)
				return !ok
			})
		})
		if len(others) != 1 || others[0].nullable || others[0].renamed && others[0].table != nil {
			return ReasonQuery
		}
		s.vectorSource = others[0]
	}
	vector := s.vectorSelect()
	if from := s.vectorSource; refersOutside(s.withQueries(vector)) ||
		from != nil && from.table != nil && s.source.table.GetRelname() == from.table.GetRelname() && vector.GetSelectStmt().GetWhereClause() == nil {
		return ReasonQuery
	}
	return nil
}

// vectorSelect returns a SELECT of the query vector, for at most two rows of its source.
func (s *Search) vectorSelect() *pg.Node {
	stmt := &pg.SelectStmt{TargetList: []*pg.Node{pg.MakeResTargetNodeWithNameAndVal("vector", s.scoring.query, 0)}}
	if s.vectorSource == nil {
		return selection(stmt)
	}
	conditions := conjuncts(s.stmt.GetWhereClause())
	// The ON of an inner join is as good as WHERE.
	for pending := slices.Clone(s.stmt.GetFromClause()); len(pending) > 0; pending = pending[1:] {
		if join := pending[0].GetJoinExpr(); join.GetJointype() == pg.JoinType_JOIN_INNER {
			conditions, pending = append(conditions, conjuncts(join.GetQuals())...), append(pending, join.GetLarg(), join.GetRarg())
		}
	}
	stmt.FromClause, stmt.LimitCount = []*pg.Node{s.vectorSource.node}, pg.MakeAConstIntNode(2, 0)
	stmt.WhereClause = and(slices.DeleteFunc(conditions, func(condition *pg.Node) bool { return !s.vectorSource.isAllOf(condition) })...)
	return selection(stmt)
}

// isAllOf reports whether a condition has columns, and each is qualified by the source's name.
func (s *source) isAllOf(condition *pg.Node) bool {
	columns := collect[*pg.ColumnRef](condition)
	return len(columns) > 0 && !has[*pg.SubLink](condition) && !slices.ContainsFunc(columns, func(column *pg.ColumnRef) bool {
		qualifier, _ := splitName(column.GetFields())
		return qualifier == "" || qualifier != s.alias
	})
}
