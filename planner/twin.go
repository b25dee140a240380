package planner

import (
	"fmt"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// MaxSettled is the greatest ParamDepth of a settled search.
const MaxSettled = 100_000

// A writer derives statements from a search, whose tree it may change.
type writer struct {
	*Search
	key    []KeyColumn
	param  int  // the number of ParamVector
	failed bool // some text did not parse, or not back to its tree
}

// newWriter gives the SELECT the order that all its twins share. The first key
// is the score plus zero, which no HNSW index can serve: that would lose rows.
// The table's key comes last, so that every page has ties in the same order.
func newWriter(s *Search, key []KeyColumn, param int) *writer {
	w := &writer{Search: s, key: key, param: param}
	sortByScore := func(by *pg.SortBy) {
		nulls := pg.SortByNulls_SORTBY_NULLS_LAST
		if nullsFirst(by) {
			nulls = pg.SortByNulls_SORTBY_NULLS_FIRST
		}
		if by.Node, by.SortbyDir, by.SortbyNulls = w.score(), pg.SortByDir_SORTBY_ASC, nulls; s.Score.Sign() > 0 {
			by.SortbyDir = pg.SortByDir_SORTBY_DESC
		}
	}
	if !s.ranked {
		sortByScore(s.stmt.GetSortClause()[0].GetSortBy())
	}
	var byKey []*pg.Node
	for _, column := range key {
		byKey = append(byKey,
			pg.MakeSortByNode(w.expression("%s", w.column(column)), pg.SortByDir_SORTBY_DEFAULT, pg.SortByNulls_SORTBY_NULLS_DEFAULT, 0))
	}
	for _, call := range s.ranks {
		window := s.rankWindow(call)
		sortByScore(window.GetOrderClause()[0].GetSortBy())
		// Row numbers follow that order too, in a window that no rank shares.
		if _, name := splitName(call.GetFuncname()); name == "row_number" {
			call.Over = proto.CloneOf(window)
			call.Over.Name, call.Over.OrderClause = "", append(call.Over.OrderClause, byKey...)
		}
	}
	s.stmt.SortClause = append(s.stmt.SortClause, byKey...)
	return w
}

func (w *writer) twin(kind Twin, root *pg.Node) string {
	switch kind {
	case Restricted:
		w.stmt.WhereClause = w.restricted()
		w.stmt.TargetList = append(w.stmt.TargetList, w.scoreTarget())
		return w.text(root)
	case Unrestricted:
		return w.text(root)
	case Best:
		return w.keysAndScores(w.best(w.restricted(), w.stmt.GetSortClause()))
	case Zeros, Nulls:
		order := w.stmt.GetSortClause()
		if len(w.ranks) == 0 {
			order = order[1:] // so that an index can serve the rest
		}
		tied := w.expression("%s IS NULL", quote(w.source.alias, w.Column))
		if kind == Zeros {
			tied = unindexed(pg.MakeAExprNode(pg.A_Expr_Kind_AEXPR_OP, catalogName("="), w.score(), pg.MakeAConstIntNode(0, 0), 0))
		}
		return w.keysAndScores(w.best(and(append(conjuncts(w.stmt.GetWhereClause()), tied)...), order))
	case Passing, Estimate:
		stmt := &pg.SelectStmt{TargetList: w.keyTargets(), FromClause: w.stmt.GetFromClause(), WhereClause: w.stmt.GetWhereClause()}
		passing := w.text(inScope(selection(stmt), w.needs))
		if kind == Estimate {
			return "EXPLAIN " + passing
		}
		// Postgres takes an unknown LIMIT for a tenth of the rows. If only its generic plan did, a scan
		// of the table would beat the filter's index, so a subquery hides the LIMIT from every plan.
		// Joins would then be planned to start fast, so a CTE has them planned for all their rows.
		if len(w.sources) > 1 || has[*pg.SubLink](selection(stmt)) {
			passing = "WITH pgsindi_passing AS MATERIALIZED (" + passing + ") SELECT * FROM pgsindi_passing"
		}
		return fmt.Sprintf("%s LIMIT (SELECT $%d)", passing, w.param+ParamDepth)
	case Width:
		var where *pg.Node
		if slices.ContainsFunc(w.key, func(c KeyColumn) bool { return c.Partitions }) {
			where = w.stmt.GetWhereClause() // No row is read, but Postgres locks the partitions that it cannot rule out.
		}
		return fmt.Sprintf("SELECT * FROM (SELECT) AS pgsindi_one LEFT JOIN (%s) AS pgsindi_best ON false",
			w.text(inScope(w.best(where, nil), w.needs)))
	case Vector:
		vector := w.vectorSelect()
		return fmt.Sprintf("SELECT vector::pg_catalog.text, pg_catalog.pg_typeof(vector)::pg_catalog.oid FROM (%s OFFSET 0) AS pgsindi_query",
			w.text(inScope(vector, w.needed(vector))))
	}
	offset := "0"
	if node := w.stmt.GetLimitOffset(); node != nil {
		offset = w.scalar(node)
	}
	return fmt.Sprintf("SELECT %s::pg_catalog.int8, %s::pg_catalog.int8", w.scalar(w.stmt.GetLimitCount()), offset)
}

// best returns a SELECT of the rows on the page and before it, with their keys
// and scores. It keeps the select list, which sort keys may refer to, but
// computes nothing that is only shown.
func (w *writer) best(where *pg.Node, order []*pg.Node) *pg.Node {
	targets := slices.Clone(w.stmt.GetTargetList())
	for i, shown := range w.shown {
		if shown {
			targets[i] = pg.MakeResTargetNodeWithVal(w.expression("NULL"), 0)
		}
	}
	return selection(&pg.SelectStmt{
		TargetList: slices.Concat(targets, w.keyTargets(), []*pg.Node{w.scoreTarget()}), FromClause: w.stmt.GetFromClause(),
		WhereClause: where, WindowClause: w.stmt.GetWindowClause(), SortClause: order, LimitCount: w.parameter(ParamDepth),
	})
}

func (w *writer) keysAndScores(best *pg.Node) string {
	return fmt.Sprintf("SELECT %s, pgsindi_score FROM (%s) AS pgsindi_best",
		w.each("pgsindi_key%d"), w.text(inScope(best, w.needs)))
}

// settle restricts the SELECT itself, behind a guard that Postgres evaluates in
// the statement's own snapshot: the keys stand if they still give a page that ends
// on the same score, and otherwise it finds the best keys among all rows.
//
// The last branch has no rows. It makes Postgres expect that the LIMIT takes a
// tiny share of the work, so that the cost of the full scan, which nearly never
// runs, does not set off JIT compilation.
func (w *writer) settle() {
	for _, c := range w.needs {
		w.keepInline(c)
	}
	noWorse, orNull := "<=", fmt.Sprintf("$%d IS NULL", w.param+ParamLast)
	if w.Score.Sign() > 0 {
		noWorse = ">="
	}
	if w.NullsFirst {
		orNull = "pgsindi_score IS NULL"
	}
	keys, order := w.each("pgsindi_key%d"), w.stmt.GetSortClause()
	enough := fmt.Sprintf(`(SELECT pg_catalog.count(*) OPERATOR(pg_catalog.>=) $%d
		AND COALESCE(pg_catalog.bool_or(pgsindi_score OPERATOR(pg_catalog.=) $%d), true) FROM pgsindi_kept)`, w.param+ParamRows, w.param+ParamLast)
	rows := fmt.Sprintf(`WITH pgsindi_kept AS MATERIALIZED (
			SELECT %[1]s, pgsindi_score FROM (%[2]s) AS pgsindi_best WHERE COALESCE(pgsindi_score OPERATOR(pg_catalog.%[3]s) $%[4]d, %[5]s))
		SELECT %[1]s FROM pgsindi_kept WHERE %[6]s
		UNION ALL SELECT %[1]s FROM (%[7]s) AS pgsindi_best WHERE NOT %[6]s
		UNION ALL SELECT NULL%[8]s FROM pg_catalog.generate_series(1, 2000000000) WHERE (SELECT false)
		LIMIT %[9]d`,
		keys, w.text(w.best(w.restricted(), order)), noWorse, w.param+ParamLast, orNull,
		enough, w.text(w.best(w.stmt.GetWhereClause(), order)), strings.Repeat(", NULL", len(w.key)-1), MaxSettled)

	arrays := make([]string, len(w.key))
	for i, column := range w.key {
		if arrays[i] = fmt.Sprint("pgsindi_key", i, column.AsIndexed); column.Cast != "" {
			arrays[i] = "(" + arrays[i] + ")::pg_catalog.text"
		}
		arrays[i] = "pg_catalog.array_agg(" + arrays[i] + ")"
	}
	w.stmt.WhereClause = w.restriction(arrays, " FROM ("+rows+") AS pgsindi_settled")
}

// restricted returns the WHERE clause for the keys in the parameters.
func (w *writer) restricted() *pg.Node {
	arrays := make([]string, len(w.key))
	for i := range arrays {
		arrays[i] = fmt.Sprint("$", w.param+ParamKeys+i)
	}
	where := w.restriction(arrays, "")
	if !w.Query.Computed {
		return where
	}
	same := w.expression(`NULL::pg_catalog.text COLLATE pg_catalog."C" OPERATOR(pg_catalog.=) $%d`, w.param+ParamVector)
	if !w.failed {
		same.GetAExpr().GetLexpr().GetCollateClause().GetArg().GetTypeCast().Arg = w.scoring.query
	}
	return and(append(conjuncts(where), same)...)
}

// restriction returns the WHERE clause for the keys in some arrays, which a
// SELECT with this FROM gives. Subqueries hide the arrays from Postgres's
// planner, which then expects a few rows, whatever their number and whenever it plans.
func (w *writer) restriction(arrays []string, from string) *pg.Node {
	conditions := conjuncts(w.stmt.GetWhereClause())
	for i, condition := range conditions {
		// Those with a subquery or another source are left to become joins.
		if (len(w.sources) == 1 && !has[*pg.SubLink](condition) || w.source.isAllOf(condition)) && !w.mayPrune(condition) {
			conditions[i] = unindexed(condition)
		}
	}
	equals := func(column KeyColumn) string { return w.column(column) + column.AsIndexed + " " + column.Equals }
	if len(w.key) == 1 && w.key[0].Cast == "" {
		// CASE makes ANY take the subquery for an array. Unlike COALESCE, it leaves the key's index usable under row security.
		return and(append(conditions, w.expression("%s ANY (CASE WHEN true THEN (SELECT %s%s) END)", equals(w.key[0]), arrays[0], from))...)
	}
	var matches []string
	for i, column := range w.key {
		if matches = append(matches, fmt.Sprintf("%s pgsindi_keys.k%d", equals(column), i)); column.Cast != "" {
			matches[i] += "::" + column.Cast
		}
	}
	return and(append(conditions, w.expression(
		"EXISTS (SELECT FROM (SELECT %s FROM (SELECT %s%s OFFSET 0) AS pgsindi_arrays (%s)) AS pgsindi_keys WHERE %s)",
		w.each("pg_catalog.unnest(a%[1]d) AS k%[1]d"), strings.Join(arrays, ", "), from, w.each("a%d"), strings.Join(matches, " AND ")))...)
}

// mayPrune reports whether a condition mentions a column by which the table may be partitioned.
func (w *writer) mayPrune(condition *pg.Node) bool {
	return slices.ContainsFunc(collect[*pg.ColumnRef](condition), func(column *pg.ColumnRef) bool {
		_, name := splitName(column.GetFields())
		return slices.ContainsFunc(w.key, func(c KeyColumn) bool { return c.Partitions && c.Name == name })
	})
}

// unindexed returns a condition that means the same, but that no index can
// serve. Given a poor estimate, Postgres would otherwise scan a filter's index
// and compare each row there with every key.
func unindexed(condition *pg.Node) *pg.Node {
	no := &pg.Node{Node: &pg.Node_AConst{AConst: &pg.A_Const{Val: &pg.A_Const_Boolval{Boolval: &pg.Boolean{}}}}}
	return &pg.Node{Node: &pg.Node_CoalesceExpr{CoalesceExpr: &pg.CoalesceExpr{Args: []*pg.Node{condition, no}}}}
}

func catalogName(name string) []*pg.Node {
	return []*pg.Node{pg.MakeStrNode("pg_catalog"), pg.MakeStrNode(name)}
}

func (w *writer) score() *pg.Node {
	return pg.MakeAExprNode(pg.A_Expr_Kind_AEXPR_OP, catalogName("+"), w.scoring.expression(), pg.MakeAConstIntNode(0, 0), 0)
}

func (w *writer) scoreTarget() *pg.Node {
	return pg.MakeResTargetNodeWithNameAndVal("pgsindi_score", w.score(), 0)
}

func (w *writer) keyTargets() (targets []*pg.Node) {
	for i, column := range w.key {
		targets = append(targets, pg.MakeResTargetNodeWithNameAndVal(fmt.Sprint("pgsindi_key", i), w.expression("%s", w.column(column)), 0))
	}
	return targets
}

func (w *writer) column(c KeyColumn) string { return quote(w.source.alias, c.Name) }

func (w *writer) parameter(which int) *pg.Node { return pg.MakeParamRefNode(int32(w.param+which), 0) }

// each returns a list with an item for each column of the key, by its number.
func (w *writer) each(format string) string {
	items := make([]string, len(w.key))
	for i := range items {
		items[i] = fmt.Sprintf(format, i)
	}
	return strings.Join(items, ", ")
}

func (w *writer) expression(format string, args ...any) *pg.Node {
	if !w.failed {
		if node := parse("SELECT WHERE " + fmt.Sprintf(format, args...)).GetSelectStmt().GetWhereClause(); node != nil {
			return node
		}
	}
	w.failed = true
	return pg.MakeAConstIntNode(0, 0)
}

// scalar returns the text of a subquery for an expression's value.
func (w *writer) scalar(expr *pg.Node) string {
	return "(" + w.text(selection(&pg.SelectStmt{TargetList: []*pg.Node{pg.MakeResTargetNodeWithVal(expr, 0)}})) + ")"
}

func (w *writer) text(stmt *pg.Node) string {
	if w.failed {
		return ""
	}
	sql := deparse(stmt)
	w.failed = sql == ""
	return sql
}
