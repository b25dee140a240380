package planner

// A Reason says why Postgres answers a search.
type Reason struct {
	// Name identifies it in logs and metrics.
	Name string
	// Cause tells the user what happened, and Remedy what to change.
	Cause, Remedy string
}

// These reasons are exported because the caller can also arrive at them, from parameters or from the catalog.
var (
	ReasonSortKey = &Reason{"sort_key", "the first sort key is not the plain score",
		"Start ORDER BY with the score, or with its negation."}
	ReasonWorstFirst = &Reason{"worst_first", "the statement asks for the least similar rows",
		"Sort sparse_ip and <#> ascending, and inner_product descending."}
	ReasonLimit = &Reason{"limit", "the search has no plain LIMIT",
		"Give it a LIMIT that is not NULL, without WITH TIES, a column or a subquery."}
	ReasonQuery = &Reason{"query", "the query vector is not the same for every row",
		"Give it as a parameter, or as a subquery that does not refer to the searched rows."}
	ReasonCorrelated = &Reason{"correlated", "the search refers to the rows of an outer query",
		"Send a search for each of those rows, or join them with UNION ALL."}
	ReasonAllRows = &Reason{"all_rows", "the search groups rows, removes duplicates or has a window over other rows",
		"Search in a subquery with its own LIMIT, and group or rank its rows outside it."}
	ReasonOuterJoin = &Reason{"outer_join", "an outer join can add rows without a vector to the result",
		"Use an inner join, or put the searched table on the preserved side."}
)

var (
	reasonFrom = &Reason{"from", "the search samples a table, renames its columns or its join, or has two tables of one name",
		"Name the table plainly in FROM, with an alias of its own."}
	reasonDerived = &Reason{"derived", "the search reads the table through a subquery or a CTE",
		"Move ORDER BY and LIMIT into the SELECT that reads the table."}
	reasonLocking = &Reason{"locking", "the statement locks rows",
		"Search first, then lock the rows by their keys."}
	reasonWrites = &Reason{"writes", "the search reads what a part of its statement writes",
		"Write first, and search in a statement of its own."}
	reasonTooMany = &Reason{"too_many", "the statement has more than 32 searches, or nests them too deeply",
		"Send them as several statements."}
	reasonTooComplex = &Reason{"too_complex", "the statement is too complex to rewrite quickly",
		"Search in a statement of its own, or in a subquery with few tables and CTEs."}
	reasonRewrite = &Reason{"rewrite", "the statement cannot be rewritten faithfully",
		"Simplify its select list and WHERE clause."}
)
