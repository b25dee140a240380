package rewrite

import (
	"fmt"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/scope"
)

// A Writer writes one statement for a search. Its exported methods are named
// after the values of planner.RewriteKind, which describe the statements.
type Writer struct {
	*Search
	r      *Rewriter
	stmt   *pg.SelectStmt // the copy that replaces the SELECT
	key    []KeyColumn
	params Params
}

// Writer gives a search the order that all its statements share. The first sort
// key becomes the score plus zero, so that Postgres cannot use an HNSW index, which
// would lose rows. The table's key comes last, so that every page breaks ties alike.
func (r *Rewriter) Writer(s *Search, key []KeyColumn, params Params) *Writer {
	w := &Writer{s, r, edit(r, s.Stmt), key, params}
	var byKey []*pg.Node
	for _, column := range key {
		byKey = append(byKey, pg.MakeSortByNode(w.column(column.Name), pg.SortByDir_SORTBY_DEFAULT, pg.SortByNulls_SORTBY_NULLS_DEFAULT, 0))
	}
	if !s.SortedByRank {
		w.sortByScore(s.Stmt.GetSortClause()[0].GetSortBy())
	}
	for _, rank := range s.Ranks {
		w.sortByScore(rank.Window.GetOrderClause()[0].GetSortBy())
		// Row numbers must break ties by the key too, but ranks must not, so they cannot share a window.
		if rank.IsRowNumber() {
			window := ast.Shallow(rank.Window)
			window.Name, window.OrderClause = "", slices.Concat(window.GetOrderClause(), byKey)
			edit(r, rank.Call).Over = window
		}
	}
	w.stmt.SortClause = slices.Concat(s.Stmt.GetSortClause(), byKey)
	return w
}

// IsRowNumber reports whether the call is of row_number, for which each statement repeats the window.
func (r Rank) IsRowNumber() bool {
	_, name := ast.SplitName(r.Call.GetFuncname())
	return name == "row_number"
}

func (w *Writer) sortByScore(original *pg.SortBy) {
	key := edit(w.r, original)
	key.Node, key.SortbyDir, key.SortbyNulls = w.score(), pg.SortByDir_SORTBY_ASC, pg.SortByNulls_SORTBY_NULLS_LAST
	if w.Descending {
		key.SortbyDir = pg.SortByDir_SORTBY_DESC
	}
	if ast.NullsFirst(original) {
		key.SortbyNulls = pg.SortByNulls_SORTBY_NULLS_FIRST
	}
}

// Restricted returns the whole statement for the given keys, with the score as an extra column.
func (w *Writer) Restricted() string {
	w.stmt.WhereClause = w.whereGivenKeys()
	w.stmt.TargetList = append(slices.Clip(w.stmt.GetTargetList()), w.scoreTarget())
	return w.r.Statement()
}

// Unrestricted returns the whole statement for all rows. It keeps the client's first sort key, so that Postgres
// scores each row once, also if the select list shows the score. A unary plus keeps an HNSW index off the operator.
func (w *Writer) Unrestricted() string {
	if len(w.Ranks) > 0 {
		return w.r.Statement()
	}
	delete(w.r.replaced, w.Stmt.GetSortClause()[0].GetSortBy())
	for _, operator := range ast.OutsideSubqueries[*pg.A_Expr](slices.Concat(w.Stmt.GetTargetList(), w.Stmt.GetSortClause())...) {
		if _, isScore := ast.EqualButForParams(operator, w.Score.GetAExpr()); isScore {
			plus := withZero(nil, "+").GetAExpr()
			plus.Rexpr = &pg.Node{Node: &pg.Node_AExpr{AExpr: ast.Shallow(operator)}}
			w.r.replaced[operator] = plus
		}
	}
	return w.r.Statement()
}

// Best returns a query for the keys and scores of the best among the given keys.
func (w *Writer) Best() string { return w.keysAndScores(w.whereGivenKeys(), w.stmt.GetSortClause()) }

// Zeros returns a query for the keys and scores of the first rows that score zero.
func (w *Writer) Zeros() string { return w.tied(unindexed(withZero(w.score(), "="))) }

// Nulls returns a query for the keys and scores of the first rows without a vector.
func (w *Writer) Nulls() string {
	return w.tied(w.r.expression("%s IS NULL", ast.Quote(w.Table.Alias, w.Column)))
}

// tied returns a query for the first rows that meet a condition, all of which have the same score.
func (w *Writer) tied(condition *pg.Node) string {
	order := w.stmt.GetSortClause()
	if len(w.Ranks) == 0 {
		order = order[1:] // Without the score, an index may be able to give the order.
	}
	return w.keysAndScores(ast.And(append(ast.Conjuncts(w.Stmt.GetWhereClause()), condition)...), order)
}

// Passing returns a query for a limited number of the keys that pass the filter.
func (w *Writer) Passing() string {
	// A generic plan takes an unknown LIMIT for a tenth of the rows, and then prefers a table scan to the
	// filter's index. A subquery hides the LIMIT from custom plans too, so that the two are compared fairly.
	// Postgres would then plan joins to start fast, so a CTE makes it plan them for all their rows.
	passing := w.allPassing()
	sql := w.printAlone(passing)
	if len(w.Sources) > 1 || ast.Has[*pg.SubLink](passing) {
		sql = "WITH pgsindi_passing AS MATERIALIZED (" + sql + ") SELECT * FROM pgsindi_passing"
	}
	return fmt.Sprintf("%s LIMIT (SELECT $%d)", sql, w.params.Depth)
}

// Estimate returns an EXPLAIN of fetching all keys that pass the filter.
func (w *Writer) Estimate() string { return "EXPLAIN " + w.printAlone(w.allPassing()) }

func (w *Writer) allPassing() *pg.Node {
	return ast.Select(&pg.SelectStmt{TargetList: w.keyTargets(), FromClause: w.Stmt.GetFromClause(), WhereClause: w.Stmt.GetWhereClause()})
}

// Width returns a query whose one row shows how many columns the SELECT has.
func (w *Writer) Width() string {
	var where *pg.Node
	if slices.ContainsFunc(w.key, func(c KeyColumn) bool { return c.Partitions }) {
		where = w.Stmt.GetWhereClause() // No row is read, but Postgres locks the partitions that it cannot rule out.
	}
	return "SELECT * FROM (SELECT) AS pgsindi_one LEFT JOIN (" + w.printAlone(w.best(where, nil)) + ") AS pgsindi_best ON false"
}

// Vector returns a query for the text and the type of a computed query vector.
func (w *Writer) Vector() string {
	query := w.QuerySelect
	if query == nil {
		query = ast.Select(&pg.SelectStmt{TargetList: []*pg.Node{pg.MakeResTargetNodeWithNameAndVal("vector", w.Query, 0)}})
	}
	_, ctes := w.WithCTEs(query)
	return fmt.Sprintf("SELECT vector::pg_catalog.text, pg_catalog.pg_typeof(vector)::pg_catalog.oid FROM (%s OFFSET 0) AS pgsindi_query",
		w.r.print(scope.Standalone(query, ctes)))
}

// Page returns a query for the values of LIMIT and OFFSET.
func (w *Writer) Page() string {
	value := func(expr *pg.Node) string {
		if expr == nil {
			return "0"
		}
		return "(" + w.r.print(ast.Select(&pg.SelectStmt{TargetList: []*pg.Node{pg.MakeResTargetNodeWithVal(expr, 0)}})) + ")"
	}
	return fmt.Sprintf("SELECT %s::pg_catalog.int8, %s::pg_catalog.int8", value(w.Stmt.GetLimitCount()), value(w.Stmt.GetLimitOffset()))
}

// best returns a SELECT of the rows up to the end of the page, with their keys and
// scores. It keeps the select list, because sort keys may refer to it by name or
// position, but has NULL in place of the items that are only shown.
func (w *Writer) best(where *pg.Node, order []*pg.Node) *pg.Node {
	targets := slices.Clone(w.Stmt.GetTargetList())
	null := pg.MakeResTargetNodeWithVal(&pg.Node{Node: &pg.Node_AConst{AConst: &pg.A_Const{Isnull: true}}}, 0)
	for i, shown := range w.Shown {
		if shown {
			targets[i] = null
		}
	}
	return ast.Select(&pg.SelectStmt{
		TargetList: slices.Concat(targets, w.keyTargets(), []*pg.Node{w.scoreTarget()}), FromClause: w.Stmt.GetFromClause(),
		WhereClause: where, WindowClause: w.Stmt.GetWindowClause(), SortClause: order, LimitCount: pg.MakeParamRefNode(int32(w.params.Depth), 0),
	})
}

func (w *Writer) keysAndScores(where *pg.Node, order []*pg.Node) string {
	return fmt.Sprintf("SELECT %s, pgsindi_score FROM (%s) AS pgsindi_best", w.perKeyColumn("pgsindi_key%d"), w.printAlone(w.best(where, order)))
}

// printAlone returns the text of a SELECT made from the search's parts, with the CTEs that those read.
func (w *Writer) printAlone(query *pg.Node) string { return w.r.print(scope.Standalone(query, w.CTEs)) }

// withZero applies a built-in operator to an expression and 0.
func withZero(expr *pg.Node, operator string) *pg.Node {
	name := []*pg.Node{pg.MakeStrNode("pg_catalog"), pg.MakeStrNode(operator)}
	return pg.MakeAExprNode(pg.A_Expr_Kind_AEXPR_OP, name, expr, pg.MakeAConstIntNode(0, 0), 0)
}

func (w *Writer) score() *pg.Node { return withZero(w.Score, "+") }

func (w *Writer) scoreTarget() *pg.Node {
	return pg.MakeResTargetNodeWithNameAndVal("pgsindi_score", w.score(), 0)
}

func (w *Writer) keyTargets() (targets []*pg.Node) {
	for i, column := range w.key {
		targets = append(targets, pg.MakeResTargetNodeWithNameAndVal(fmt.Sprint("pgsindi_key", i), w.column(column.Name), 0))
	}
	return targets
}

func (w *Writer) column(name string) *pg.Node {
	return pg.MakeColumnRefNode([]*pg.Node{pg.MakeStrNode(w.Table.Alias), pg.MakeStrNode(name)}, 0)
}

// perKeyColumn formats the number of each column of the key, and joins the results with commas.
func (w *Writer) perKeyColumn(format string) string {
	items := make([]string, len(w.key))
	for i := range items {
		items[i] = fmt.Sprintf(format, i)
	}
	return strings.Join(items, ", ")
}
