package replica

import (
	"slices"

	"github.com/pgsindi/pgsindi/internal/checkpoint"
	"github.com/pgsindi/pgsindi/internal/mvcc"
)

// A manifest describes a checkpoint. Its JSON, like that of the types in it, is a stored format.
type manifest struct {
	lineage
	Slot string `json:"slot"`
	// The indexes have every commit before Position. None changed them from there to Unchanged.
	Position  mvcc.LSN `json:"position"`
	Unchanged mvcc.LSN `json:"unchanged"`
	// Snapshot sees all those commits.
	Snapshot string `json:"snapshot"`
	// Anchor is the content of a logical message that lies between Position and
	// AnchorEnd. A server that was restored from an earlier copy lacks it.
	Anchor    string       `json:"anchor"`
	AnchorEnd mvcc.LSN     `json:"anchor_end"`
	Indexes   []savedIndex `json:"indexes"`

	// Once this process has written or read the pieces: the version of each column that they hold.
	versions map[*Column]int64
	draft    *checkpoint.Draft
}

// A savedIndex is a column in a checkpoint, and the definition that it was loaded under.
type savedIndex struct {
	ID          int64            `json:"id"`
	Fingerprint string           `json:"fingerprint"` // without the server's start time
	Edition     string           `json:"edition,omitempty"`
	Options     options          `json:"options"`
	Key         []KeyColumn      `json:"key"`
	Filters     []FilterColumn   `json:"filters"`
	Dimensions  int64            `json:"dimensions"`
	Bytes       int64            `json:"bytes"`
	Roots       [setCount]string `json:"roots"`
}

// find returns the saved index that still serves under a definition, or nil.
func (m *manifest) find(d *definition) *savedIndex {
	at := slices.IndexFunc(m.Indexes, func(x savedIndex) bool {
		then := definition{fingerprint: d.fingerprint, options: x.Options, key: x.Key, filters: x.Filters}
		return x.ID == d.id && x.Fingerprint == d.lastingFingerprint() && then.same(d)
	})
	if at < 0 || d.problem != "" {
		return nil
	}
	return &m.Indexes[at]
}
