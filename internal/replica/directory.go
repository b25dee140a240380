package replica

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/schema"
)

var errNoIndex = errors.New("the column has no index")

// A ColumnID names a column by its table's OID and its number.
type ColumnID struct {
	Table  uint32
	Attnum int16
}

// A directory says which columns have an index, as of the last successful poll.
//
// Sessions look their columns up here, and not in sindi.indexes. The installing
// role owns that table, and could run code as whoever selects from it.
type directory struct {
	columns  map[ColumnID]*catalog.Definition
	orphans  []catalog.Orphan
	snapshot mvcc.Snapshot // taken before the catalog was read
	// missed maps a table's OID to the time when a session last asked for a column of it that had no index.
	missed sync.Map
}

// update replaces the directory's content. The caller holds the replica's mu.
func (dir *directory) update(found catalog.Indexes, snapshot mvcc.Snapshot) {
	dir.columns, dir.orphans, dir.snapshot = make(map[ColumnID]*catalog.Definition, len(found.Definitions)), found.Orphans, snapshot
	for i := range found.Definitions {
		d := &found.Definitions[i]
		dir.columns[ColumnID{d.OID, d.Attnum}] = d
	}
	dir.missed.Range(func(table, last any) bool {
		if time.Since(last.(time.Time)) >= pollInterval {
			dir.missed.Delete(table)
		}
		return true
	})
}

// Lists reports whether a column has an index.
func (r *Replica) Lists(c ColumnID) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.directory.columns[c] != nil
}

// Status returns the status of a column's index, for a session that sees the given catalog version of its table.
func (r *Replica) Status(c ColumnID, version string) Status {
	r.mu.RLock()
	defer r.mu.RUnlock()
	d := r.directory.columns[c]
	if d == nil {
		// While sindi.indexes cannot be used, the only sign of an index is that its table is published.
		if r.global.State != "" && schema.IsPublished(version) {
			r.requestPoll()
			return r.global
		}
		return Status{}
	}
	fingerprint := d.Fingerprint
	if d.Version != version {
		fingerprint = "" // matches no column, so the session gets none
	}
	status, outdated := r.status(d.ID, fingerprint)
	if outdated {
		r.requestPoll()
	}
	return status
}

// MayLag reports whether a session that sees the given catalog version should call Refresh before Status.
// For a table's columns without an index, it reports true at most once per poll interval.
func (r *Replica) MayLag(c ColumnID, version string) bool {
	r.mu.RLock()
	d, blocked := r.directory.columns[c], r.global.State != ""
	r.mu.RUnlock()
	if blocked || d != nil {
		return !blocked && d.Version != version
	}
	if last, ok := r.directory.missed.Load(c.Table); ok && time.Since(last.(time.Time)) < pollInterval {
		return false
	}
	r.directory.missed.Store(c.Table, time.Now())
	return true
}

// Refresh returns when the catalog has been read again, or the attempt has failed.
func (r *Replica) Refresh(ctx context.Context) error {
	r.mu.RLock()
	polled := r.nextPoll
	r.mu.RUnlock()
	r.requestPoll()
	select {
	case <-polled:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// AwaitReady waits until Status has a column, and returns it.
func (r *Replica) AwaitReady(ctx context.Context, c ColumnID, version string) (*column.Column, error) {
	for {
		r.mu.RLock()
		changed := r.changed
		r.mu.RUnlock()
		switch status := r.Status(c, version); {
		case status.Column != nil:
			return status.Column, nil
		case status.State == "":
			return nil, errNoIndex
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// A Listed is a row of sindi.indexes. If its column no longer exists, Attnum is zero and Attribute is the name that the column had.
type Listed struct {
	ColumnID
	Attribute string
	Status    Status
}

// List returns all indexes, and the status that Overview calls Global. If the snapshot sees a transaction that the
// last poll may not have seen, List first waits for another poll. If ctx ends meanwhile, it returns what was known before.
func (r *Replica) List(ctx context.Context, snapshot mvcc.Snapshot) (indexes []Listed, global Status) {
	r.mu.RLock()
	current := r.directory.snapshot.Covers(snapshot)
	r.mu.RUnlock()
	if !current {
		_ = r.Refresh(ctx)
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	for c, d := range r.directory.columns {
		status, _ := r.status(d.ID, d.Fingerprint)
		indexes = append(indexes, Listed{c, d.Attribute, status})
	}
	for _, orphan := range r.directory.orphans {
		indexes = append(indexes, Listed{ColumnID: ColumnID{Table: orphan.OID}, Attribute: orphan.Attribute})
	}
	if r.global.State != "" {
		r.requestPoll()
	}
	return indexes, r.global
}
