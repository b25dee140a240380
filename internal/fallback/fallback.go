// Package fallback words the reasons for which Postgres answers a search on an
// indexed column. EXPLAIN, errors, logs and metrics all use the same wording.
//
// The reasons here come from the session or the data. Those that show in the
// statement's text are in package planner. A reason's name is the label of a
// metric, so it never changes.
package fallback

import "github.com/pgsindi/pgsindi/planner"

// A Reason has a name, a cause and a remedy.
type Reason = planner.Reason

// An Error ends a search that Postgres has to answer.
type Error struct {
	*Reason
	// Detail says more about this case. It may be empty.
	Detail string
}

func (e *Error) Error() string { return e.Cause }

// Because returns an Error without a detail.
func Because(reason *Reason) error { return &Error{Reason: reason} }

func reason(name, cause, remedy string) *Reason {
	return &Reason{Name: name, Cause: cause, Remedy: remedy}
}

// These reasons come from the state of the index.
var (
	NotReady = reason("not_ready", "the index is not ready",
		"SHOW sindi.status tells how far it is.")
	Lagging = reason("lagging", "replication did not catch up in time",
		"Raise --wait-timeout and the session's timeouts, or set sindi.consistency = eventual.")
	WaitFailed = reason("wait_failed", "the proxy could not wait for replication",
		"The proxy's log and \"pgsindi doctor\" tell what is wrong with its connections to Postgres.")
	Dimensions = reason("dimensions", "the column holds vectors of several dimensions",
		"Keep each model's vectors in a column of its own.")
)

// These reasons come from the session or its transaction.
var (
	OldSnapshot = reason("old_snapshot", "the table has been altered, or has changed too much, since the transaction's snapshot",
		"Search in a newer transaction, or under READ COMMITTED.")
	Serializable = reason("serializable", "the transaction is SERIALIZABLE",
		"Search under READ COMMITTED or REPEATABLE READ.")
	OwnWrites = reason("own_writes", "the transaction has written to the table",
		"Commit before searching.")
	KeyPrivilege = reason("key_privilege", "the role may not read the table's key",
		"Grant it SELECT on the key's columns.")
	SchemaOwner = reason("schema_owner", "row security binds a role that owns the table's schema, or that of its key's type, and so could have its hidden keys sent to another table",
		"Give the schema and the table the same owner, or search as another role.")
	ProbeFailed = reason("probe_failed", "the session could not run the proxy's probe",
		"See Postgres's log. Every role needs EXECUTE on the functions of pg_catalog, as it has by default.")
	Encoding = reason("encoding", "the session's text is not UTF-8 with standard strings",
		"Set client_encoding = UTF8 and standard_conforming_strings = on.")
	Pipeline = reason("pipeline", "the filter might raise an error that would undo the pipeline's earlier statements",
		"Send the search first in its pipeline, or inside BEGIN.")
)

// These reasons come from the statement's parameters, or from what its names refer to.
var (
	Volatile = reason("volatile", "a volatile function or a foreign table helps to choose the rows, so the choice cannot be repeated",
		"Declare the function STABLE if it is, also where a view or a policy calls it.")
	Sets = reason("sets", "the select list has a function that returns a set",
		"Search in a subquery with its own LIMIT, and call the function outside it.")
	QueryType = reason("query_type", "the query vector is not of the column's type",
		"Pass it as the column's type, or as text.")
	QueryRange = reason("query_range", "the query vector has a weight or a length past the index's limits",
		"Use at most 16,000 entries, with magnitudes from 1e-37 to 1e15.")
)

// These reasons end a search after it has begun.
var (
	GaveUp = reason("gave_up", "the best rows did not fill the page, and trying more would cost more than a scan",
		"Give the filter a B-tree or a filter column, run ANALYZE, or filter out the rows that tie.")
	Candidates = reason("candidates", "the search takes more than 100000 candidates",
		"Lower LIMIT and OFFSET, or filter out the rows that tie.")
	ResultSize = reason("result_size", "the keys of the result are too large to hold",
		"Lower LIMIT and OFFSET.")
	ConcurrentCommits = reason("overtaken", "commits kept changing the best rows, or changed the query vector, while it ran",
		"Search under REPEATABLE READ.")
	RewriteFailed = reason("twin_failed", "the restricted statement raised an error",
		"See Postgres's log.")
	ProxyError = reason("proxy_error", "the proxy met an error of its own",
		"See the proxy's log.")
)
