// Package probe asks a client's session what a search must not guess: which
// table and function its names mean, the role's rights, the settings, and what
// the transaction can see.
//
// A session can replace any statement that stays prepared in it. So the answers are of two kinds:
//
//   - Access, Rights and the Position decide what the session may be given, or are shared with other
//     sessions. They come from statements that are parsed right before they run.
//   - All others come from prepared statements, which cost far less. A session that forges those
//     can spoil its own results, and slow the searches of its own role.
//
// The statements read only the system catalogs, so they run no code that another role can change.
// They must not fail where the client's statement would succeed.
package probe

import (
	"errors"
	"slices"

	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// ErrForged is returned if a prepared statement gives rows of another shape than its text calls for.
var ErrForged = errors.New("the session has replaced one of the proxy's prepared statements")

// An Asker runs queries in the client's session, in one round trip.
type Asker interface {
	Ask(...pgwire.Query) ([][]pgwire.Row, error)
}

// A Table is what the session says of one search's table.
type Table struct {
	Access
	Catalog
	// Rights is set unless the role may read the whole table.
	Rights *Rights
	// Obstacle, if not nil, says why no index can answer in this transaction.
	Obstacle *fallback.Reason
}

// A Result has the answers for one statement.
type Result struct {
	// Tables has an element for each search. It is nil where the column cannot have an index, or the score is not one of ours.
	Tables  []*Table
	Effects Effects
	// NeededDetails is set if a table needed detailsSQL. The caller passes it to the session's next Run.
	NeededDetails bool
}

// Run probes for the searches of a statement. It leaves out those for which mayBeIndexed returns false.
//
// A partitioned table, a transaction that has written, and REPEATABLE READ also need detailsSQL. That query takes a second
// round trip, unless neededDetails is set and it is sent in the first. A role with limited rights always takes two round trips.
func Run(session Asker, searches []*planner.Search, neededDetails bool, mayBeIndexed func(*Table) bool) (*Result, error) {
	result := &Result{Tables: make([]*Table, len(searches))}
	var first, second batch
	// Searches of one column share their answers.
	firstOf := func(s *planner.Search) int {
		return slices.IndexFunc(searches, func(other *planner.Search) bool { return catalogKeyOf(other) == catalogKeyOf(s) })
	}
	var names []planner.Names
	for i, s := range searches {
		names = append(names, s.Deciding, s.Shown, planner.Names{Functions: s.Outside})
		if firstOf(s) < i {
			continue
		}
		t := new(Table)
		first.add(accessQuery(s.Table), accessColumns, t.read)
		first.add(catalogKeyOf(s).query(), catalogColumns, func(row pgwire.Row) error {
			result.Tables[i] = t
			return t.readCatalog(row)
		})
		if neededDetails {
			first.add(detailsQuery(s.Table), detailsColumns, t.readDetails)
		}
	}
	result.Effects.ask(&first, names...)
	if err := first.run(session); err != nil {
		return nil, err
	}

	for i, s := range searches {
		t := result.Tables[firstOf(s)]
		if t == nil || t.OID == 0 || !mayBeIndexed(t) {
			t = nil
		}
		if result.Tables[i] = t; t == nil || firstOf(s) < i {
			continue
		}
		if t.needsDetails() {
			if result.NeededDetails = true; !neededDetails {
				second.add(detailsQuery(s.Table), detailsColumns, t.readDetails)
			}
		}
		if !t.WholeTable || t.RowSecurity {
			t.Rights = &Rights{readable: map[string]string{}}
			second.add(rightsQuery(t.OID), rightsColumns, t.Rights.read)
		}
		if t.RowSecurity {
			result.Effects.ask(&second, planner.Names{Relations: []string{s.Table}})
		}
	}
	return result, second.run(session)
}

// Version returns the catalog version of a search's table as it is now.
func Version(session Asker, s *planner.Search) (string, error) {
	var t Table
	var b batch
	b.add(catalogKeyOf(s).query(), catalogColumns, t.readCatalog)
	b.add(detailsQuery(s.Table), detailsColumns, t.readDetails)
	err := b.run(session)
	return t.Version, err
}

// A batch holds queries that share a round trip, each with the function that reads its rows.
type batch struct {
	queries []pgwire.Query
	readers []reader
}

type reader struct {
	columns int
	read    func(pgwire.Row) error
}

func (b *batch) add(q pgwire.Query, columns int, read func(pgwire.Row) error) {
	b.queries, b.readers = append(b.queries, q), append(b.readers, reader{columns, read})
}

func (b *batch) run(session Asker) error {
	if len(b.queries) == 0 {
		return nil
	}
	answers, err := session.Ask(b.queries...)
	for i, rows := range answers {
		for _, row := range rows {
			if len(row) != b.readers[i].columns {
				return ErrForged
			}
			if err := b.readers[i].read(row); err != nil {
				return err
			}
		}
	}
	return err
}

func isTrue(value []byte) bool { return string(value) == "t" }

// firstUserOID is where the objects that do not come with Postgres begin.
const firstUserOID = "16384::@oid"
