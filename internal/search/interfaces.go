package search

import (
	"context"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/search/cost"
)

// A Session runs statements that are derived from the client's, on the client's own connection.
type Session interface {
	// Fetch runs the search in Postgres.
	Fetch(Fetch) (Page, error)
	// Estimate asks Postgres's planner about the rows that pass the filter.
	Estimate() (cost.Estimate, error)
	// TiesNeedSort reports whether a fetch of Zeros or Nulls would read and sort all rows that tie, for want of an index with their order.
	TiesNeedSort(What) (bool, error)
	// Passing visits the key of each row that passes the filter, up to limit rows. The key is valid only
	// during the visit, and is nil for a row that an outer join added. About expected rows should pass.
	Passing(limit int, expected float64, visit func(key []byte)) error
	// Visible splits keys into those that row security shows to the role, and the others.
	Visible(keys [][]byte) (visible, hidden [][]byte, err error)
	// Position returns the session's snapshot and WAL positions as they are now.
	Position() (mvcc.Position, error)
	// Verify returns a *fallback.Error if a commit has changed something that the last page depended on
	// and that replication does not report: the table's partitions, or a query vector that Postgres computed.
	Verify() error
}

// An Index is the index of the searched column. Its methods that wait return a *fallback.Error when they give up.
type Index interface {
	// Open returns a view that has every commit which the position's snapshot sees, and releases
	// the previous view. The view is nil if the index no longer knows what has changed since that snapshot.
	Open(context.Context, mvcc.Position) (*View, error)
	// Search searches the Vectors of the open view.
	Search(context.Context, index.Query) (index.Result, error)
	// Commits waits until the index has reached the position now. It then describes the commits that the snapshot since does not see.
	Commits(ctx context.Context, since mvcc.Snapshot, now mvcc.Position, candidates map[string]bool) (Commits, error)
}

// A View is the indexed column as of one commit.
type View struct {
	// Vectors has the rows that the index scores. Nulls has the keys of the rows
	// without a vector, and Outliers those of the rows that only Postgres can score.
	Vectors, Nulls, Outliers *index.View
	// Recent has the keys that the view may hold in a later state than the session sees.
	Recent [][]byte
}

// Commits describes the transactions that have committed during a search.
type Commits struct {
	// Keys has the rows that they changed. It is incomplete unless Known is set.
	Keys  [][]byte
	Known bool
	// Split is set if a single commit that the view lacks may have changed both candidates and other rows.
	Split bool
}

// A Fetch asks for a page.
type Fetch struct {
	What What
	// Keys restricts a fetch of Rows or of Keys.
	Keys [][]byte
	// Accept, if not nil, lets the session end the transaction in the same round trip. If it does,
	// it sends the client a page that Accept takes, and returns an error for any other page.
	Accept func(Page) bool
}

// What says which rows a page has.
type What int

const (
	// Rows is the client's own result, for the given keys.
	Rows What = iota
	// Keys is the key and the score of the rows on the page and before it, for the given keys.
	Keys
	// Zeros is like Keys, for all rows of the table that score zero.
	Zeros
	// Nulls is like Keys, for all rows of the table that have no vector.
	Nulls
)

// A Page is what Postgres returned for a Fetch.
type Page struct {
	// Rows counts its rows. Up to Skipped more came before them, and were dropped by an OFFSET.
	Rows, Skipped int
	// Last is the score of the last row.
	Last Score
	// Keys has an element for each row, except in a fetch of Rows.
	Keys []ScoredKey
	// TooLarge is set if the page did not fit in the proxy's memory. The other fields are then empty.
	TooLarge bool
}

// holds reports whether the page is at least as long as it would be if n rows passed.
func (p Page) holds(n int) bool { return p.Rows >= n-p.Skipped }

// A Score is an inner product as Postgres computed it, or NULL.
type Score struct {
	Product float64
	Valid   bool
}

// A ScoredKey is a row of a page of keys.
type ScoredKey struct {
	Key   []byte
	Score Score
}
