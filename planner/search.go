package planner

import (
	"cmp"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/rewrite"
	"github.com/pgsindi/pgsindi/planner/internal/scope"
)

// A search is a Search under analysis. Its read methods each fill in some fields,
// or return the reason why restricting the SELECT's rows could change its result.
type search struct {
	*Search
	query   *query
	scoring scoring
	parts   rewrite.Search
}

// A finder finds and analyzes the searches in one statement, within the limits on work.
type finder struct {
	root    *pg.Node
	queries map[*pg.SelectStmt]*query
	weights map[*pg.SelectStmt]int // of the SELECTs with searches so far; see maxWeight
	weight  int                    // their sum
	work    int                    // what is left; see workFactor
	calls   map[string]int         // how often the statement calls each function
}

// findSearches returns the searches in a statement of the given ast.Size.
func findSearches(root *pg.Node, size int) (searches []*search) {
	f := finder{root: root, queries: map[*pg.SelectStmt]*query{}, weights: map[*pg.SelectStmt]int{}, work: workFactor*size + baseWork}
	selects := scope.Resolve(root)
	for _, s := range selects {
		f.queries[s.Stmt] = &query{Select: s}
	}
	var locking *Reason
	if ast.Has[*pg.LockingClause](root) {
		locking = reasonLocking
	}
	writes := slices.ContainsFunc(root.GetSelectStmt().GetWithClause().GetCtes(), func(cte *pg.Node) bool {
		return cte.GetCommonTableExpr().GetCtequery().GetSelectStmt() == nil
	})
	for _, sel := range selects {
		q := f.queries[sel.Stmt]
		found := q.searches()
		if len(found) == 0 {
			found = f.searchesThroughSubquery(q)
		}
		if len(found) == 0 {
			continue
		}
		number := len(f.weights)
		size := f.weigh(q)
		for _, s := range found {
			s.Select, s.Top = number, q.Stmt == root.GetSelectStmt() && q.Stmt.GetIntoClause() == nil && !writes
			if s.Reason = cmp.Or(s.Reason, locking); f.weight > maxWeight {
				s.Reason = reasonTooMany
			}
			if searches = append(searches, s); len(searches) > maxSearches {
				s.Reason = reasonTooMany
				return searches
			}
			if s.Reason == nil {
				s.Reason = f.read(s, size)
			}
		}
	}
	return searches
}

// weigh adds the weight of a SELECT that has searches. It returns the SELECT's size, with the CTEs that it reads.
func (f *finder) weigh(q *query) (size int) {
	weight := 1
	if f.weight <= maxWeight {
		all, _ := q.WithCTEs(&pg.Node{Node: &pg.Node_SelectStmt{SelectStmt: q.Stmt}})
		seen := map[*pg.SelectStmt]bool{} // The SELECT's own CTEs are listed twice.
		ast.Walk(all, func(node proto.Message) bool {
			if stmt, ok := node.(*pg.SelectStmt); ok {
				if seen[stmt] {
					return false
				}
				seen[stmt], weight = true, weight+2*f.weights[stmt]
			}
			size += ast.OwnSize(node)
			return true
		})
	}
	f.weights[q.Stmt], f.weight = min(weight, maxWeight), f.weight+weight
	return size
}

// read analyzes a search whose SELECT has the given size.
func (f *finder) read(s *search, size int) *Reason {
	stmt := s.query.Stmt
	if len(stmt.GetDistinctClause()) > 0 || len(stmt.GetGroupClause()) > 0 || stmt.GetHavingClause() != nil {
		return ReasonAllRows
	}
	if f.work -= size; f.work < 0 || len(s.query.Sources) > maxSources {
		return reasonTooComplex
	}
	for _, step := range []func() *Reason{s.readOrder, s.readWindows, s.readPage, s.readNames, s.readQueryVector} {
		if reason := step(); reason != nil {
			return reason
		}
	}
	if s.readFilter(); s.Nullable && (s.NullsFirst || !s.Top) {
		return ReasonOuterJoin
	}
	for _, rank := range s.parts.Ranks {
		if rank.IsRowNumber() {
			if f.work -= ast.Size(rank.Window); f.work < 0 {
				return reasonTooComplex
			}
		}
	}
	s.parts.NullsFirst, s.Outside = s.NullsFirst, f.callsOutside(stmt)
	return nil
}

// searches returns a search for each table that may have the column whose score the SELECT sorts by.
func (q *query) searches() (searches []*search) {
	for _, sc := range q.sortedScorings() {
		qualifier, _ := ast.SplitName(sc.column.GetFields())
		for _, from := range q.Sources {
			if from.Table == nil || qualifier != "" && qualifier != from.Alias || len(searches) > maxSearches {
				continue
			}
			s := newSearch(q, sc, from)
			sameAlias := slices.ContainsFunc(q.Sources, func(other *scope.Source) bool { return other != from && other.Alias == from.Alias })
			if s.Nullable = from.Nullable; from.ColumnName(sc.column) == "" || from.Renamed || sameAlias {
				s.Reason = reasonFrom
			}
			searches = append(searches, s)
		}
	}
	return searches
}

// searchesThroughSubquery finds searches that read the table in a subquery or a CTE, and have
// ORDER BY and LIMIT outside it. The index cannot answer them, but the user can be told why.
func (f *finder) searchesThroughSubquery(q *query) (searches []*search) {
	if q.Stmt.GetLimitCount() == nil || len(q.Stmt.GetSortClause()) == 0 {
		return nil
	}
	found := q.sortedScorings()
	key, _ := q.sortExpression(q.Stmt.GetSortClause()[0].GetSortBy().GetNode())
	_, name := ast.SplitName(key.GetColumnRef().GetFields())
	for _, from := range q.Sources {
		inner := f.queries[from.Query]
		if inner == nil || inner.Stmt.GetLimitCount() != nil || len(inner.Stmt.GetSortClause()) > 0 {
			continue
		}
		if name != "" {
			found = inner.scorings(inner.index().outputs[name])
		}
		for _, sc := range found {
			for _, source := range inner.Sources[:min(len(inner.Sources), maxSources)] {
				if source.Table != nil && len(searches) <= maxSearches {
					s := newSearch(q, sc, source)
					s.Reason, searches = reasonDerived, append(searches, s)
				}
			}
		}
	}
	return searches
}

func newSearch(q *query, sc scoring, from *scope.Source) *search {
	_, column := ast.SplitName(sc.column.GetFields())
	table := from.Table
	return &search{
		Search: &Search{Table: ast.Quote(table.GetSchemaname(), table.GetRelname()), Column: column, Name: table.GetRelname() + "." + column, Score: sc.score},
		query:  q, scoring: sc,
		parts: rewrite.Search{Select: q.Select, Table: from, Column: column, Score: sc.expression(), Query: sc.query, Descending: sc.score.Sign() > 0},
	}
}
