package scope

import (
	"cmp"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
)

// A Source is a table, subquery or function in a FROM clause.
type Source struct {
	Node *pg.Node
	// Alias is the name that qualifies its columns.
	Alias string
	// Table is set for a table or a view, and Query for a subquery or a CTE.
	Table *pg.RangeVar
	Query *pg.SelectStmt
	// Nullable is set if an outer join can produce rows without a row of this source.
	Nullable bool
	// Renamed is set if an alias renames its columns, or if the alias of a join hides its name.
	Renamed bool

	natural bool   // it is part of a NATURAL join, which may merge any column
	using   *using // the columns that the joins around it merge
}

// using holds the names in a USING clause, and leads to the next such clause further out.
type using struct {
	names map[string]bool
	outer *using
}

// addSources adds the sources in an item of FROM. from has the properties that the joins around the item give them.
func (s *Select) addSources(item *pg.Node, from Source) {
	if join := item.GetJoinExpr(); join != nil {
		from.Renamed, from.natural = from.Renamed || join.GetAlias() != nil, from.natural || join.GetIsNatural()
		if len(join.GetUsingClause()) > 0 {
			from.using = &using{map[string]bool{}, from.using}
		}
		for _, name := range join.GetUsingClause() {
			from.using.names[name.GetString_().GetSval()] = true
		}
		left, right, kind := from, from, join.GetJointype()
		left.Nullable = from.Nullable || kind == pg.JoinType_JOIN_RIGHT || kind == pg.JoinType_JOIN_FULL
		right.Nullable = from.Nullable || kind == pg.JoinType_JOIN_LEFT || kind == pg.JoinType_JOIN_FULL
		s.addSources(join.GetLarg(), left)
		s.addSources(join.GetRarg(), right)
		return
	}
	from.Node, from.Query = item, item.GetRangeSubselect().GetSubquery().GetSelectStmt()
	from.Alias = cmp.Or(item.GetRangeSubselect().GetAlias(), item.GetRangeFunction().GetAlias()).GetAliasname()
	if relation := cmp.Or(item.GetRangeTableSample().GetRelation(), item).GetRangeVar(); relation != nil {
		from.Alias, from.Renamed = aliasOf(relation), from.Renamed || len(relation.GetAlias().GetColnames()) > 0
		if c := s.ctes[relation]; c != nil {
			from.Query = c.Expr.GetCtequery().GetSelectStmt()
		} else {
			from.Table = relation
		}
	}
	s.Sources = append(s.Sources, &from)
}

func aliasOf(table *pg.RangeVar) string {
	return cmp.Or(table.GetAlias().GetAliasname(), table.GetRelname())
}

// ColumnName returns the name of a column, provided that the reference means this source's
// column if the source has one of that name. Otherwise, as for a column that a join merges, it returns "".
func (s *Source) ColumnName(column *pg.ColumnRef) string {
	qualifier, name := ast.SplitName(column.GetFields())
	ours := qualifier == s.Alias
	if qualifier == "" {
		ours = !s.natural
		for u := s.using; ours && u != nil; u = u.outer {
			ours = !u.names[name]
		}
	}
	if !ours {
		return ""
	}
	return name
}

// Owns reports whether a condition is surely about this source alone: it has
// columns, all of them qualified by the source's alias, and no subquery.
func (s *Source) Owns(condition *pg.Node) bool {
	columns := ast.All[*pg.ColumnRef](condition)
	return len(columns) > 0 && !ast.Has[*pg.SubLink](condition) && !slices.ContainsFunc(columns, func(column *pg.ColumnRef) bool {
		qualifier, _ := ast.SplitName(column.GetFields())
		return qualifier == "" || qualifier != s.Alias
	})
}

// Aliases returns the names by which the FROM clauses in root can qualify a column.
func Aliases(root proto.Message) map[string]bool {
	aliases := map[string]bool{}
	var visit func(root proto.Message, inFrom bool)
	visit = func(root proto.Message, inFrom bool) {
		ast.Walk(root, func(node proto.Message) bool {
			switch n := node.(type) {
			case *pg.Alias:
				aliases[n.GetAliasname()] = true
			case *pg.RangeVar:
				aliases[aliasOf(n)] = true
			case *pg.FuncCall: // A function in FROM is its own alias.
				if _, name := ast.SplitName(n.GetFuncname()); inFrom {
					aliases[name] = true
				}
			case *pg.RangeFunction:
				if !inFrom {
					visit(n, true)
					return false
				}
			}
			return true
		})
	}
	visit(root, false)
	return aliases
}

// RefersOutside reports whether a column in root is qualified by a name that no FROM clause in root defines.
func RefersOutside(root proto.Message) bool {
	aliases := Aliases(root)
	return slices.ContainsFunc(ast.All[*pg.ColumnRef](root), func(column *pg.ColumnRef) bool {
		qualifier, _ := ast.SplitName(column.GetFields())
		return qualifier != "" && !aliases[qualifier]
	})
}
