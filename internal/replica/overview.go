package replica

import (
	"context"
	"maps"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/vector"
)

// An Index is one as the catalog has it.
type Index struct {
	ID int64
	// Table is SQL, and Attribute a plain name.
	Table, Attribute string
	Type             vector.Type
	// Shard says that the table is one of Citus's.
	Shard bool
	// Problem is why it cannot be loaded, with the remedy.
	Problem string
}

func (d *definition) describe() Index {
	return Index{d.id, d.table, d.attribute, vector.TypeOf(d.columnType), d.shard, d.problem}
}

// ReadIndexes returns the indexes as a replica with the session's role would
// find them. The session's search_path must be pg_catalog.
func ReadIndexes(ctx context.Context, conn *pgx.Conn) (indexes []Index, err error) {
	definitions, err := readDefinitions(ctx, conn, 0)
	for _, d := range definitions {
		indexes = append(indexes, d.describe())
	}
	return indexes, err
}

// An Overview is a replica as of its last look at the catalog.
type Overview struct {
	// Trouble is what keeps every index from being built, if its State is set.
	Trouble Status
	// Following says that there is no such trouble, and that the last look is recent.
	Following bool
	// Unreachable says that the last attempt to connect found Postgres down or out of reach.
	Unreachable bool
	Indexes     map[Index]Status
	// Starting says that the indexes to be found at start are not yet known.
	Starting bool
	// Initial has those of them that are still in their first load.
	Initial []Index
	// WAL is nil while its figures cannot be read.
	WAL *WAL
}

// Overview returns the state of all indexes.
func (r *Replica) Overview() Overview {
	r.mu.RLock()
	defer r.mu.RUnlock()
	current := r.reading.outdated() == ""
	o := Overview{
		Trouble: r.trouble, Following: current && r.trouble.State == "", Unreachable: r.unreachable,
		Indexes: map[Index]Status{}, Starting: r.initial == nil,
	}
	// A standby has no flush position.
	if current && r.reading.Flushed != 0 {
		o.WAL = new(r.reading.WAL)
	}
	for id, e := range r.entries {
		status, _ := r.status(id, e.fingerprint)
		if o.Indexes[e.describe()] = status; r.initial[id] && status.State == Building {
			o.Initial = append(o.Initial, e.describe())
		}
	}
	return o
}

// trackInitial notes the indexes that the first look at the catalog has found,
// and forgets each of them once it has been loaded, has failed or is gone.
func (s *supervisor) trackInitial() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.initial == nil {
		if s.shards.starting() {
			return
		}
		s.initial = map[int64]bool{}
		for id := range s.entries {
			s.initial[id] = true
		}
	}
	maps.DeleteFunc(s.initial, func(id int64, _ bool) bool {
		e := s.entries[id]
		return e == nil || e.column != nil || e.status().State != Building
	})
}
