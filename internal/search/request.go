package search

import (
	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/search/cost"
)

// A Request describes one SELECT that sorts by the score of an indexed column. A search does not change it.
type Request struct {
	Vector        index.Vector
	Limit, Offset int
	// Recall is the value of sindi.recall.
	Recall float64

	// Position has the session's snapshot and WAL positions at the time of the probe.
	Position mvcc.Position
	// NoRecheck is set if no concurrent commit can matter: the transaction has
	// one snapshot for all its statements, or sindi.consistency is eventual.
	NoRecheck bool

	// NullsFirst is set if rows without a vector lead the result, and NoNulls if the filter rejects them.
	NullsFirst, NoNulls bool
	// TieBreaker is set if more sort keys follow the score.
	TieBreaker bool
	// OuterJoin is set if the result can have rows that are not the table's.
	OuterJoin bool

	// Where has the conditions that the index applies by itself.
	Where []index.Condition
	// Threshold, if not nil, is a lower bound that the filter sets on the inner product.
	Threshold *Threshold
	// Filtered is set if Postgres may reject rows that Where and Threshold let through.
	Filtered bool
	// Joined is set if the filter reads other tables.
	Joined bool
	// RowLocal is set if nothing but a change to a row can change whether it passes.
	RowLocal bool
	// RowSecurity is set if policies may hide rows from the role.
	RowSecurity bool
	// FilterID names the filter's statistics, if Filtered is set.
	FilterID cost.FilterID

	// KeysFirst is set if the client's statement may run only once. The search then fetches just keys and scores.
	KeysFirst bool
	// CanFetchKeys is set if a statement that selects only keys has the same rows
	// as the client's. An outer join or a set-returning column breaks that.
	CanFetchKeys bool
	// CanRank is set if the strategy Rank is possible. It looks up keys from Postgres
	// in the index, so the session must print keys exactly as the index stores them.
	CanRank bool
	// MustRank is set if the search may not widen, because that would lock partitions which the filter rules out.
	MustRank bool
	// PlanOnly is set for EXPLAIN without ANALYZE. The search stops once it has chosen a strategy.
	PlanOnly bool

	// JSONB is set if the column has that type, which costs more to score than sparsevec.
	JSONB bool
	// Partitions counts the table's partitions, and Unpruned those that a statement has to visit.
	Partitions, Unpruned int
	// Previous says how this statement's last search in the session went.
	Previous Hint
}

// depth is how many rows that pass the filter make up the page and the pages before it.
func (r *Request) depth() int { return r.Limit + r.Offset }

// ordersTies reports whether it matters which of the rows that tie are on the page.
// In an exact search the table's key decides, so that consecutive pages fit together.
func (r *Request) ordersTies() bool { return r.TieBreaker || r.Recall == 1 }

// A Threshold rejects the rows whose inner product is below Product, or equal to it if Strict is set.
type Threshold struct {
	Product float64
	Strict  bool
}

// rejects reports whether no row passes whose inner product is at most the given one.
func (t *Threshold) rejects(product float64) bool {
	return t != nil && (product < t.Product || t.Strict && product == t.Product)
}

// A Hint carries over from one search of a statement to the next. A wrong hint costs time and nothing else.
type Hint struct {
	// FirstTry is set if the first page was final.
	FirstTry bool
	// Spread is how many candidates it took to find one that passes the filter.
	Spread float64
}

// An Outcome says how a search has ended.
type Outcome struct {
	Kind Kind
	// Page is the last page that was fetched, and Candidates has the keys that it was made from.
	Page       Page
	Candidates [][]byte
	// Fallback has the reason, if Kind is Fallback.
	Fallback *fallback.Error
	Report   Report
}

// A Kind tells the caller what to do with the client's statement.
type Kind int

const (
	// Fallback means that Postgres has to answer, for a reason that the user should hear of.
	Fallback Kind = iota
	// Answered means that the last page of rows is the result.
	Answered
	// Restrict means that the statement is to run restricted to the keys of the last page.
	Restrict
	// Scan means that the statement is to run on all rows, because that costs less than using the index.
	Scan
)

// A Report says what a search has done, for EXPLAIN.
type Report struct {
	Strategy Strategy
	// Rounds counts the pages fetched, and Candidates the keys of the last one.
	Rounds, Candidates int
	// Hint is for the statement's next search.
	Hint Hint
}

// A Strategy is a way to find candidates.
type Strategy int

const (
	// Top takes the index's best rows.
	Top Strategy = iota
	// Widen takes more and more of the best rows, until enough of them pass the filter.
	Widen
	// Rank fetches the keys of all rows that pass the filter, and searches among those.
	Rank
)

func (s Strategy) String() string { return [...]string{"top", "widen", "rank"}[s] }
