// Package planner turns the text of a statement into a plan of the searches in
// it, each with the statements that answer it or the reason why Postgres must.
//
// It does no I/O and knows no catalog. A plan holds names as they were written,
// and it is for the caller to ask the client's session what they mean.
//
// A search without a Reason guarantees this: if its SELECT, restricted to some
// rows of the table, returns a full page whose last row scores no worse than
// every row left out, then that page is a result of the SELECT itself.
package planner

import (
	lru "github.com/hashicorp/golang-lru/v2"
	pg "github.com/pganalyze/pg_query_go/v6"
)

// A Plan describes the text of a message. It is immutable and shared. Just one
// of Status, Script, Prepares, Execute and Searches is set.
type Plan struct {
	// Status is set for SHOW sindi.status.
	Status bool
	// Script has the parts of a message of several statements.
	Script []Piece
	// Prepares is the name that a PREPARE gives to a statement with a search.
	Prepares string
	// Execute is set for an EXECUTE, whose statement only the session knows.
	Execute *Execute
	// Searches has each after those that it may depend on.
	Searches []*Search

	// Outline is the statement without its constants and comments, for logs.
	Outline string
	// Explain is set if the statement is only to be explained.
	Explain *Explain
	// Params is the number of the statement's own parameters.
	Params int
	// Lifted says that the query vector of every search, a literal in the text, has become parameter Params+1.
	Lifted bool
	// NeedsBlock is set for a cursor that Postgres allows only inside BEGIN.
	NeedsBlock bool
	// Contextual is set if the text can mean something else when it is parsed
	// again: Postgres reads a string such as 'now', and resolves names, as it parses.
	Contextual bool

	root  *pg.Node
	twins *lru.Cache[string, string]
}

// An Explain has the options of an EXPLAIN.
type Explain struct {
	Analyze bool
	// Format is in lower case.
	Format string
	// Prefix is the text that goes before the statement.
	Prefix string
}

// A Search is a SELECT that sorts by the score of a column.
type Search struct {
	// Select numbers its SELECT. Searches with the same number are readings that
	// only the catalog can tell apart, and at most one of them is right.
	Select int
	// Table is the table's name, quoted for to_regclass.
	Table string
	// Column is the name of the vector column, and Name is table.column for people.
	Column, Name string
	// Score is the function or operator that is sorted by.
	Score Score
	// Reason, if not nil, says why restricting the rows could change the
	// result. The fields below are then incomplete.
	Reason *Reason

	// Top is set if the SELECT is the whole statement.
	Top bool
	// Query, Limit and Offset say where those values are.
	Query, Limit, Offset Operand
	// Assumed is what the plan took for granted, and the caller must check.
	Assumed Assumptions
	// NullsFirst is set if rows without a vector lead the result.
	NullsFirst bool
	// NoNulls is set if the filter rejects them.
	NoNulls bool
	// TieBreaker is set if more sort keys follow the score.
	TieBreaker bool
	// Nullable is set if an outer join can add rows that are not the table's.
	Nullable bool

	// Filters counts the conditions and the joins that may reject a row that has a vector.
	Filters int
	// FilterParams are the parameters in them, but for the query vector.
	FilterParams []int
	// Equalities are those of the conditions that compare a column with values.
	Equalities []Equality
	// Threshold is set if one of them rejects the rows below some score.
	Threshold *Threshold
	// Fallible is set if a twin may fail although the statement would not: it
	// tests other rows, on which a cast can fail, or it lacks an outer query's columns.
	Fallible bool

	// Deciding has the names in what chooses and orders the rows, and Shown those
	// in the rest of the select list. Only the twin Restricted repeats the latter.
	Deciding, Shown Names
	// Expanding has the functions of Shown that would multiply rows if they
	// returned sets. Only Restricted and Unrestricted are right then.
	Expanding []string
	// Outside has the functions that the rest of the statement calls.
	Outside []string

	reading
}

// The names of the scores.
const (
	SparseIP     = "sparse_ip"
	InnerProduct = "inner_product"
	// Inlined is the function behind Operator. Citus sends it to its workers in place of SparseIP.
	Inlined  = "sparsevec_negative_inner_product"
	Operator = "<#>"
)

// A Score is the name of a function or operator, as it was written.
type Score struct {
	Schema string // empty if the search path decides
	Name   string // one of the names above
}

// Sign is what the score is multiplied by to give the inner product.
func (s Score) Sign() float64 {
	if s.Name == InnerProduct {
		return 1
	}
	return -1
}

// Assumptions are about values that the text does not show.
type Assumptions struct {
	// Same has pairs of parameters with the same value.
	Same [][2]int
	// Factor, unless zero, is a parameter whose value is FactorValue, 1 or -1.
	Factor      int
	FactorValue float64
	// Finite has parameters that are numbers.
	Finite []int
	// Columns, unless zero, is how many the SELECT has.
	Columns int
}

// An Equality holds only for rows where Column equals one of Values.
type Equality struct {
	Column string
	Values []Operand
	// Array says that the one value is an array of them.
	Array bool
	// AsText says that the column is cast to text, as Citus writes one of type varchar.
	AsText bool
}

// A Threshold holds only for rows whose inner product is at least Sign times Value.
type Threshold struct {
	Value Operand
	Sign  float64
	// Strict is set if a row whose product equals that bound does not pass.
	Strict bool
	// Same is as in Assumptions.
	Same [][2]int
}

// Names are what a part of a statement refers to, without schemas but for relations.
type Names struct {
	// Functions leaves out the score, and Operators the comparisons.
	Functions, Operators []string
	// Fields has the columns written as t.name, which may also be calls of name(t).
	Fields []string
	// Relations are quoted for to_regclass. They leave out the searched table's own mention.
	Relations []string
	// Casts is set if there is one, other than of a constant or a parameter.
	Casts bool
}
