// Package planner turns the text of a statement into the plan of a search, or
// into the reason why Postgres must answer it.
//
// It does no I/O and knows no catalog. A plan holds names as they were written,
// and it is for the caller to ask the client's session what they mean.
//
// A plan without a Reason guarantees this: if the statement, restricted to some
// rows, returns a full page whose last row scores no worse than every row left
// out, then that page is a result of the statement itself.
package planner

import (
	"sync/atomic"

	pg "github.com/pganalyze/pg_query_go/v6"
)

// A Plan describes a statement that sorts by the score of a column. It is
// immutable and shared.
type Plan struct {
	// Status is set, and nothing else is, for SHOW sindi.status.
	Status bool

	// Table is the table's name, quoted for to_regclass.
	Table string
	// Column is the name of the vector column.
	Column string
	// Score is the function or operator that is sorted by.
	Score Score
	// Reason, if not nil, says why restricting the rows could change the
	// result. The fields below are then unset.
	Reason *Reason

	// Params is the number of the statement's own parameters.
	Params int
	// Lifted says that the query vector, a literal in the text, has become parameter Params+1.
	Lifted bool
	// Query, Limit and Offset say where those values are.
	Query, Limit, Offset Operand
	// Sign is what the sort key is multiplied by to give the inner product.
	Sign float64
	// Filtered is set if WHERE may reject a row that has a vector.
	Filtered bool
	// Fallible is set if WHERE may raise an error on some row, as a cast can. A
	// twin tests other rows than the statement does, so it may fail alone.
	Fallible bool
	// NullsFirst is set if rows without a vector lead the result.
	NullsFirst bool
	// TieBreaker is set if more sort keys follow the score.
	TieBreaker bool
	// Functions names the other functions called, without schemas. The
	// statement may be repeated only if none is volatile.
	Functions []string
	// Fields names the columns written as t.name, which may also be calls of name(t).
	Fields []string
	// Relations holds the quoted names of those that subqueries read.
	Relations []string
	// Contextual is set if the text can mean something else when it is parsed
	// again: Postgres reads a string such as 'now', and resolves names, as it parses.
	Contextual bool

	stmt    *pg.SelectStmt
	sortKey *pg.Node
	alias   string // by which the statement refers to the table
	twins   [twinKinds]atomic.Pointer[twin]
}

// The names of the scores.
const (
	SparseIP     = "sparse_ip"
	InnerProduct = "inner_product"
	Operator     = "<#>"
)

// A Score is the name of a function or operator, as it was written.
type Score struct {
	Schema string // empty if the search path decides
	Name   string // SparseIP, InnerProduct or Operator
}

// An Operand is a parameter or a constant.
type Operand struct {
	// Param is the parameter's number, or 0 for a constant.
	Param int
	// Text is the constant.
	Text string
	// Cast is the quoted name of the last type that it is cast to, if any.
	Cast string
	// ViaText is set if the first cast is to a type of text or to json.
	ViaText bool
}

// A Reason says why Postgres answers a search.
type Reason struct {
	// Name identifies it in logs and metrics.
	Name string
	// Cause and Remedy are for the user.
	Cause, Remedy string
}

var (
	reasonNested = &Reason{"nested", "the search is part of a larger statement",
		"Send the search as a SELECT of its own."}
	reasonJoin = &Reason{"join", "the statement reads more than a plain table",
		"Search the table alone, and move conditions on other tables into subqueries in WHERE."}
	reasonAllRows = &Reason{"all_rows", "the statement groups rows, removes duplicates or uses a window function",
		"Search first, and compute these over its result."}
	reasonLocking = &Reason{"locking", "the statement locks rows or creates a table",
		"Search first, then use the keys that it returned."}
	reasonSortKey = &Reason{"sort_key", "the first sort key is not the plain score",
		"Start ORDER BY with the score, or with its negation."}
	reasonWorstFirst = &Reason{"worst_first", "the statement asks for the least similar rows",
		"Sort sparse_ip and <#> ascending, and inner_product descending."}
	reasonLimit = &Reason{"limit", "the statement has no plain LIMIT",
		"Give LIMIT and OFFSET as integers or parameters, without WITH TIES."}
	reasonQuery = &Reason{"query", "the query vector is not a constant or a parameter",
		"Fetch the vector first, and pass it as a parameter."}
	reasonRewrite = &Reason{"rewrite", "the statement cannot be rewritten faithfully",
		"Simplify its select list and WHERE clause."}
)
