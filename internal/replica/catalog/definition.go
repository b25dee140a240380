// Package catalog reads what Postgres says about the indexes: the rows of sindi.indexes, their
// tables, the server's settings and, on Citus, the coordinator's announcements.
// It keeps no state, changes nothing, and knows nothing of the indexes in memory.
//
// It never runs code that another role can write. The role that installed the schema sindi can
// replace every function there, so the queries name nothing outside pg_catalog, and repeat the logic
// of those functions where they need it. The schema's tables are read only by COPY (see indexrows.go).
// Callers must pass a session whose search_path is pg_catalog.
package catalog

import (
	"slices"
	"strings"

	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

// A Definition describes one index and its table.
type Definition struct {
	ID          int64  // in sindi.indexes
	OID         uint32 // of the table
	Table       string // the table's name, as SQL
	Partitioned bool
	Shard       bool     // the table is a shard of a distributed table
	Relations   []uint32 // the OIDs of the table and of all its partitions, in ascending order
	Attribute   string   // the name of the indexed column, unquoted
	Attnum      int16
	TypeOID     uint32 // of the indexed column
	Key         []KeyColumn
	Filters     []FilterColumn // in the order of the index's labels
	Options     Options
	Fingerprint string // changes whenever the rows may have changed without the stream saying so
	Version     string // of the table's catalog rows; a session compares the one that it sees with this
	Edition     string // changes with each call of sindi.rebuild_index
	Rows        int64  // according to Postgres's statistics
	Rewritten   bool   // the table or a partition got a new file after the reader's snapshot was taken
	Problem     string // why the index cannot be built, with the remedy; empty if it can
}

// Options are the tuning options of sindi.create_index. Checkpoints store their JSON.
type Options struct {
	Alpha  float64 `json:"alpha"`
	Beta   float64 `json:"beta"`
	Gamma  int     `json:"gamma"`
	Window int     `json:"window_size"`
}

// A KeyColumn is a column of a table's primary key or replica identity. Checkpoints store its JSON.
type KeyColumn struct {
	Name string `json:"name"`
	// Type is the OID of the column's type.
	Type uint32 `json:"type"`
	// Equals is the equality operator of the key's index, as SQL.
	Equals string `json:"equals"`
	// AsIndexed is SQL to append to the column's name, which gives it the type and the collation of the key's index.
	AsIndexed string `json:"as_indexed"`
	// Array is the OID of the array type in which the column's values are sent to Postgres.
	Array uint32 `json:"array"`
	// Cast is the column's type as SQL, if that has no array type and Array is therefore text[].
	Cast string `json:"cast"`
	// Lossless says that the text of a value reads back as the same value under any setting except DateStyle.
	Lossless bool `json:"lossless"`
	// Labels concatenates a hash of each label, if the type is an enum. Renaming a label changes the keys' text.
	Labels string `json:"labels"`
}

// A FilterColumn is a column whose values the index keeps, so that it can filter by them. Checkpoints store its JSON.
type FilterColumn struct {
	Name string `json:"name"`
	// Type is the OID of the column's type.
	Type uint32 `json:"type"`
}

// Name returns the table and the column, for messages.
func (d *Definition) Name() string { return d.Table + "." + d.Attribute }

// Partitions returns the number of the table's partitions, at all levels.
func (d *Definition) Partitions() int { return max(0, len(d.Relations)-1) }

// AcceptsBinary reports whether the table's rows may be sent in binary format.
// The index stores keys as text, so that depends on whether the key's types can be converted.
func (d *Definition) AcceptsBinary() bool {
	return !slices.ContainsFunc(d.Key, func(k KeyColumn) bool { return !tuple.CanConvert(k.Type) })
}

// StoredFingerprint returns the fingerprint without the server's start time, so that it survives a restart.
func (d *Definition) StoredFingerprint() string {
	_, rest, _ := strings.Cut(d.Fingerprint, " ")
	return rest
}

// ValidUnder reports whether an index that was built under d is still correct under a later definition.
func (d *Definition) ValidUnder(later *Definition) bool {
	return d.Fingerprint == later.Fingerprint && d.Options == later.Options && slices.Equal(d.Filters, later.Filters) &&
		slices.EqualFunc(d.Key, later.Key, func(a, b KeyColumn) bool {
			// Adding a label to an enum changes no key.
			if strings.HasPrefix(b.Labels, a.Labels) {
				a.Labels = b.Labels
			}
			return a == b
		})
}
