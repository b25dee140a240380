package rewrite

import (
	"fmt"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
)

// whereGivenKeys returns the WHERE clause, restricted to the keys in the parameters.
func (w *Writer) whereGivenKeys() *pg.Node {
	arrays := make([]string, len(w.key))
	for i := range arrays {
		arrays[i] = fmt.Sprint("$", w.params.Keys+i)
	}
	conditions := append(w.filter(), w.keyIn(arrays, ""))
	if w.QuerySelect != nil {
		// The keys were found for the vector that Postgres computed earlier, and are void if it has changed.
		unchanged := w.r.expression(`NULL::pg_catalog.text COLLATE pg_catalog."C" OPERATOR(pg_catalog.=) $%d`, w.params.Vector)
		unchanged.GetAExpr().GetLexpr().GetCollateClause().GetArg().GetTypeCast().Arg = w.Query
		conditions = append(conditions, unchanged)
	}
	return ast.And(conditions...)
}

// filter returns the conditions of the WHERE clause, with those on the searched
// table hidden from its indexes. Given a poor estimate, Postgres would otherwise
// scan the filter's index and compare each row there with every key. Conditions
// stay visible if they may become joins, or if they may prune partitions.
func (w *Writer) filter() []*pg.Node {
	conditions := ast.Conjuncts(w.Stmt.GetWhereClause())
	isOwn := func(condition *pg.Node) bool {
		return len(w.Sources) == 1 && !ast.Has[*pg.SubLink](condition) || w.Table.Owns(condition)
	}
	// Postgres carries a condition over a join, where it may prune the partitions of another table.
	pruning := ast.ColumnNames(append(slices.DeleteFunc(slices.Clone(conditions), isOwn), w.Stmt.GetFromClause()...)...)
	for _, column := range w.key {
		pruning[column.Name] = pruning[column.Name] || column.Partitions
	}
	for i, condition := range conditions {
		mayPrune := pruning[ast.AnyColumn]
		for name := range ast.ColumnNames(condition) {
			mayPrune = mayPrune || pruning[name]
		}
		if isOwn(condition) && !mayPrune {
			conditions[i] = unindexed(condition)
		}
	}
	return conditions
}

// unindexed returns COALESCE(condition, false), which passes the same rows but cannot use an index.
func unindexed(condition *pg.Node) *pg.Node {
	no := &pg.Node{Node: &pg.Node_AConst{AConst: &pg.A_Const{Val: &pg.A_Const_Boolval{Boolval: &pg.Boolean{}}}}}
	return &pg.Node{Node: &pg.Node_CoalesceExpr{CoalesceExpr: &pg.CoalesceExpr{Args: []*pg.Node{condition, no}}}}
}

// keyIn returns the condition that a row's key is in some arrays, one for each
// column of the key. The arrays are expressions over the FROM clause from, if any.
// A subquery hides them from Postgres's planner, which then always expects a few rows and fetches them by key.
func (w *Writer) keyIn(arrays []string, from string) *pg.Node {
	equals := func(c KeyColumn) string { return ast.Quote(w.Table.Alias, c.Name) + c.AsIndexed + " " + c.Equals }
	if len(w.key) == 1 && w.key[0].Cast == "" {
		// CASE makes ANY take the subquery's value as an array. Unlike COALESCE, it keeps the key's index usable under row security.
		return w.r.expression("%s ANY (CASE WHEN true THEN (SELECT %s%s) END)", equals(w.key[0]), arrays[0], from)
	}
	matches := make([]string, len(w.key))
	for i, column := range w.key {
		if matches[i] = fmt.Sprintf("%s pgsindi_keys.k%d", equals(column), i); column.Cast != "" {
			matches[i] += "::" + column.Cast
		}
	}
	return w.r.expression("EXISTS (SELECT FROM (SELECT %s FROM (SELECT %s%s OFFSET 0) AS pgsindi_arrays (%s)) AS pgsindi_keys WHERE %s)",
		w.perKeyColumn("pg_catalog.unnest(a%[1]d) AS k%[1]d"), strings.Join(arrays, ", "), from, w.perKeyColumn("a%d"), strings.Join(matches, " AND "))
}

// Pin restricts a search to at most limit keys from its parameters, in all that is printed afterwards.
func (r *Rewriter) Pin(s *Search, key []KeyColumn, params Params, limit int) {
	// Postgres inlines a CTE that has one reader. Pinning adds readers, which would make it compute all of the CTE's rows.
	for _, c := range s.CTEs {
		if c.Readers == 1 && c.Expr.GetCtematerialized() == pg.CTEMaterialize_CTEMaterializeDefault {
			edit(r, c.Expr).Ctematerialized = pg.CTEMaterialize_CTEMaterializeNever
		}
	}
	r.pending[s.Stmt] = func() {
		w := r.Writer(s, key, params)
		arrays := make([]string, len(key))
		for i, column := range key {
			if arrays[i] = fmt.Sprint("pgsindi_key", i, column.AsIndexed); column.Cast != "" {
				arrays[i] = "(" + arrays[i] + ")::pg_catalog.text"
			}
			arrays[i] = "pg_catalog.array_agg(" + arrays[i] + ")"
		}
		w.stmt.WhereClause = ast.And(append(w.filter(), w.keyIn(arrays, " FROM "+r.placeholder(w.guardedKeys(limit))+" AS pgsindi_pinned"))...)
	}
}

// guardedKeys returns a SELECT of the keys of a pinned search. A commit may have
// changed the rows since the keys were fetched, so a guard checks, in the statement's
// own snapshot, that they still fill a page that ends on the same score. If they
// do, the first branch of the UNION returns them. If not, the second searches all rows.
//
// The third branch returns nothing, but is estimated at so many rows that the
// LIMIT seems to need a tiny share of the work. Otherwise the cost of the second
// branch, which nearly never runs, would set off JIT compilation.
func (w *Writer) guardedKeys(limit int) string {
	noWorse, ifNull := "<=", fmt.Sprintf("$%d IS NULL", w.params.Last)
	if w.Descending {
		noWorse = ">="
	}
	if w.NullsFirst {
		ifNull = "pgsindi_score IS NULL"
	}
	keys, order := w.perKeyColumn("pgsindi_key%d"), w.stmt.GetSortClause()
	kept := fmt.Sprintf("SELECT %s, pgsindi_score FROM (%s) pgsindi_best WHERE COALESCE(pgsindi_score OPERATOR(pg_catalog.%s) $%d, %s)",
		keys, w.r.print(w.best(w.whereGivenKeys(), order)), noWorse, w.params.Last, ifNull)
	guard := fmt.Sprintf("(SELECT pg_catalog.count(*) OPERATOR(pg_catalog.>=) $%d AND "+
		"COALESCE(pg_catalog.bool_or(pgsindi_score OPERATOR(pg_catalog.=) $%d), true) FROM pgsindi_kept)", w.params.Rows, w.params.Last)
	return fmt.Sprintf("WITH pgsindi_kept AS MATERIALIZED (%[1]s) "+
		"(SELECT %[2]s FROM pgsindi_kept WHERE %[3]s "+
		"UNION ALL SELECT %[2]s FROM (%[4]s) pgsindi_best WHERE NOT %[3]s) "+
		"UNION ALL SELECT NULL%[5]s FROM pg_catalog.generate_series(1, 2000000000) WHERE (SELECT false) LIMIT %[6]d",
		kept, keys, guard, w.r.print(w.best(w.Stmt.GetWhereClause(), order)), strings.Repeat(", NULL", len(w.key)-1), limit)
}
