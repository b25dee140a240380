package planner

import (
	"cmp"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
)

// A source is an item of FROM that is no join.
type source struct {
	node  *pg.Node
	alias string
	table *pg.RangeVar   // if it is one
	query *pg.SelectStmt // if it is a subquery or a CTE

	nullable bool // an outer join can add rows without it
	renamed  bool // the names of its columns, or its own, are not those that the SELECT uses
	// A column without a qualifier may stand for one that a join has merged: any, or one of these.
	natural bool
	using   []string
}

func aliasOf(table *pg.RangeVar) string {
	return cmp.Or(table.GetAlias().GetAliasname(), table.GetRelname())
}

// flatten returns the sources of a FROM clause. Each starts as a copy of around.
func (at *site) flatten(from []*pg.Node, around source) (sources []*source) {
	for _, node := range from {
		s := around
		if join := node.GetJoinExpr(); join != nil {
			s.renamed, s.natural = s.renamed || join.GetAlias() != nil, s.natural || join.GetIsNatural()
			for _, name := range join.GetUsingClause() {
				s.using = append(slices.Clip(s.using), name.GetString_().GetSval())
			}
			left, right, kind := s, s, join.GetJointype()
			left.nullable = s.nullable || kind == pg.JoinType_JOIN_RIGHT || kind == pg.JoinType_JOIN_FULL
			right.nullable = s.nullable || kind == pg.JoinType_JOIN_LEFT || kind == pg.JoinType_JOIN_FULL
			sources = slices.Concat(sources, at.flatten([]*pg.Node{join.GetLarg()}, left), at.flatten([]*pg.Node{join.GetRarg()}, right))
			continue
		}
		s.node, s.query = node, node.GetRangeSubselect().GetSubquery().GetSelectStmt()
		s.alias = cmp.Or(node.GetRangeSubselect().GetAlias(), node.GetRangeFunction().GetAlias()).GetAliasname()
		if relation := cmp.Or(node.GetRangeTableSample().GetRelation(), node).GetRangeVar(); relation != nil {
			s.alias, s.renamed = aliasOf(relation), s.renamed || len(relation.GetAlias().GetColnames()) > 0
			if c := at.named[relation]; c != nil {
				s.query = c.query().GetSelectStmt()
			} else {
				s.table = relation
			}
		}
		sources = append(sources, &s)
	}
	return sources
}

// mayHave reports whether a column can be the source's.
func (s *source) mayHave(column *pg.ColumnRef) bool {
	qualifier, _ := splitName(column.GetFields())
	return qualifier == "" || qualifier == s.alias
}

// nameOf returns the name of a column that is the source's, if that has one of this name.
func (s *source) nameOf(column *pg.ColumnRef) (name string, ok bool) {
	qualifier, name := splitName(column.GetFields())
	if qualifier == "" {
		return name, name != "" && !s.natural && !slices.Contains(s.using, name)
	}
	return name, name != "" && qualifier == s.alias
}

// readings returns a search for each column that the SELECT's first score may be of.
func (at *site) readings() (searches []*Search) {
	sources := at.flatten(at.stmt.GetFromClause(), source{})
	for _, sc := range at.sortedScorings() {
		for _, from := range sources {
			if from.table == nil || !from.mayHave(sc.column) {
				continue
			}
			s := newSearch(sc, from.table)
			s.site, s.source, s.sources, s.Nullable = at, from, sources, from.nullable
			namesake := slices.ContainsFunc(sources, func(other *source) bool { return other != from && other.alias == from.alias })
			if _, ok := from.nameOf(sc.column); !ok || from.renamed || namesake {
				s.Reason = reasonFrom
			}
			searches = append(searches, s)
		}
	}
	if len(searches) == 0 && at.stmt.GetLimitCount() != nil && len(at.stmt.GetSortClause()) > 0 {
		for _, from := range sources {
			searches = append(searches, at.readingsThrough(from)...)
		}
	}
	return searches
}

func newSearch(sc scoring, table *pg.RangeVar) *Search {
	_, column := splitName(sc.column.GetFields())
	return &Search{
		Table: quote(table.GetSchemaname(), table.GetRelname()), Column: column, Name: table.GetRelname() + "." + column,
		Score: sc.score, reading: reading{scoring: sc},
	}
}

// readingsThrough finds a search that has the table in a subquery, and ORDER BY
// and LIMIT outside. It cannot be answered, but its user can be told why.
func (at *site) readingsThrough(from *source) (searches []*Search) {
	if from.query == nil || from.query.GetLimitCount() != nil || len(from.query.GetSortClause()) > 0 {
		return nil
	}
	found := at.sortedScorings()
	key, _ := sortExpression(at.stmt, at.stmt.GetSortClause()[0].GetSortBy().GetNode())
	if _, name := splitName(key.GetColumnRef().GetFields()); name != "" {
		inner, _ := sortExpression(from.query, pg.MakeColumnRefNode([]*pg.Node{pg.MakeStrNode(name)}, 0))
		found = firstScorings(inner)
	}
	for _, sc := range found {
		for _, inner := range at.flatten(from.query.GetFromClause(), source{}) {
			if inner.table != nil {
				s := newSearch(sc, inner.table)
				s.site, s.Reason = at, reasonDerived
				searches = append(searches, s)
			}
		}
	}
	return searches
}
