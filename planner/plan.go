// Package planner finds the searches in the text of a statement. For each it
// gives the rewritten statements that answer it, or the reason why Postgres must.
//
// A search is a SELECT that sorts by a score and has a LIMIT. One without a Reason
// has this guarantee: if its SELECT, restricted to some rows of the table, returns
// a full page whose last row scores no worse than every row left out, then that
// page is a correct result of the unrestricted SELECT.
//
// A search that is the whole statement can run as Restricted, and have its page
// checked afterwards. Any other runs keys first: Best fetches the keys of its
// page, Draft.Pin restricts the search to them, and the statement then runs once.
//
// The package does no I/O and knows no catalog. A plan holds names as they were
// written, and the caller must ask the client's session what they mean. Work and
// memory are linear in the size of a statement; limits.go has the bounds.
package planner

// A Plan describes the text of a message. It is immutable and shared. Exactly one
// of Status, Script, Prepares, Execute and Searches is set.
//
// A plan holds no parse tree, and takes at most ten times the size of its text plus 32 KiB.
type Plan struct {
	// Status is set for SHOW sindi.status.
	Status bool
	// Script has the parts of a message that holds several statements.
	Script []Piece
	// Prepares is the name that a PREPARE gives to a statement with a search.
	Prepares string
	// Execute is set for an EXECUTE, whose statement only the session knows.
	Execute *Execute
	// Searches lists the searches, each after those that it may depend on.
	Searches []*Search

	// Outline is the statement without its constants and comments, for logs.
	Outline string
	// Explain is set if the statement is inside an EXPLAIN.
	Explain *Explain
	// Params is the number of the statement's own parameters.
	Params int
	// Lifted is set if the query vector of every search was a literal, which has been replaced by parameter Params+1.
	Lifted bool
	// NeedsBlock is set for a cursor that Postgres allows only inside BEGIN.
	NeedsBlock bool
	// Contextual is set if the text may mean something else when it is parsed
	// again, because Postgres resolves names and strings such as 'now' as it parses.
	Contextual bool

	planner *Planner
	input   input
	id      digest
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
	// Select numbers the search's SELECT. If the text does not show which table the
	// column belongs to, there is a Search for each, and at most one of them is right.
	Select int
	// Table is the table's name, quoted for to_regclass.
	Table string
	// Column is the name of the vector column, and Name is table.column, for messages.
	Column, Name string
	// Score is the function or operator that the SELECT sorts by.
	Score Score
	// Reason, if not nil, says why Postgres must answer. The fields below are then incomplete.
	Reason *Reason

	// Top is set if the SELECT is the whole statement.
	Top bool
	// Query, Limit and Offset say where to find the query vector, the LIMIT and the OFFSET.
	Query, Limit, Offset Operand
	// Assumed is what the planner took for granted, and the caller must check.
	Assumed Assumptions
	// NullsFirst is set if rows without a vector come first in the result.
	NullsFirst bool
	// NoNulls is set if the filter rejects rows without a vector.
	NoNulls bool
	// TieBreaker is set if more sort keys follow the score.
	TieBreaker bool
	// Nullable is set if an outer join can produce rows without a row of the table.
	Nullable bool

	// Filters counts the conditions and joins that may reject a row that has a vector.
	Filters int
	// FilterParams are the parameters in those conditions and joins, except the query vector.
	FilterParams []int
	// FilterColumns are the names of the columns, of any table, that those mention. It has "*" if a NATURAL join may use any column.
	FilterColumns []string
	// Equalities are the conditions that compare a column with values. They are left out if they have very many values.
	Equalities []Equality
	// Threshold is set if a condition rejects the rows below some score.
	Threshold *Threshold
	// Fallible is set if a rewritten statement may fail where the client's would not. It may
	// test other rows, on which a cast can fail, or it may lack the columns of an outer query.
	Fallible bool

	// Deciding has the names in the parts that choose and order the rows. Shown has those in
	// the rest of the select list, which the statements that return only keys do not compute.
	Deciding, Shown Names
	// Expanding has the functions in Shown that would multiply rows if they
	// returned sets. If one does, only Restricted and Unrestricted are correct.
	Expanding []string
	// Outside has the functions that the rest of the statement calls.
	Outside []string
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

// Sign is the factor that turns the score into the inner product.
func (s Score) Sign() float64 {
	if s.Name == InnerProduct {
		return 1
	}
	return -1
}

// Assumptions are facts that a search relies on, but that its text does not show.
type Assumptions struct {
	// Same has pairs of parameters that must have the same value.
	Same [][2]int
	// Factor, unless zero, is a parameter whose value must be FactorValue, which is 1 or -1.
	Factor      int
	FactorValue float64
	// Finite has parameters that must be finite numbers.
	Finite []int
	// Columns, unless zero, is the number of columns that the SELECT must have.
	Columns int
}

// An Equality is a condition that holds only for rows where Column equals one of Values.
type Equality struct {
	Column string
	Values []Operand
	// Array is set if Values has one item, which is an array of the values.
	Array bool
	// AsText is set if the column is cast to text, which is how Citus writes a varchar column.
	AsText bool
}

// A Threshold is a condition that holds only for rows whose inner product is at least Sign times Value.
type Threshold struct {
	Value Operand
	Sign  float64
	// Strict is set if a row whose product equals that bound does not pass.
	Strict bool
	// Same has pairs of parameters that must have the same value for the threshold to apply.
	Same [][2]int
}

// Names are what a part of a statement refers to. Only relations keep their schemas.
type Names struct {
	// Functions and Operators leave out the score, and Operators also the comparisons.
	Functions, Operators []string
	// Fields has the columns written as t.name, which Postgres may also read as a call of name(t).
	Fields []string
	// Relations are quoted for to_regclass. They leave out the searched table, unless it is mentioned again.
	Relations []string
	// Casts is set if something other than a constant or a parameter is cast.
	Casts bool
}
