package replica

import (
	"context"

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
	Indexes map[Index]Status
	// Flushed is how far the WAL is, and RetainedWAL the most bytes of it that a slot of any proxy holds back.
	Flushed     LSN
	RetainedWAL int64
}

// Overview returns the state of all indexes.
func (r *Replica) Overview() Overview {
	r.mu.RLock()
	defer r.mu.RUnlock()
	o := Overview{Trouble: r.trouble, Indexes: map[Index]Status{}, Flushed: r.flushed, RetainedWAL: r.retained}
	for id, e := range r.entries {
		o.Indexes[e.describe()], _ = r.status(id, e.fingerprint)
	}
	return o
}
