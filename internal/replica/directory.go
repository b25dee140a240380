package replica

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/schema"
)

var errNoIndex = errors.New("the column has no index")

// A ColumnID names a column by its table's OID and its number.
type ColumnID struct {
	Table  uint32
	Attnum int16
}

// A directory says which columns have an index, as of the last poll that succeeded.
//
// Sessions look their columns up here, and not in sindi.indexes. The installing
// role owns that table, and could run code as whoever selects from it.
type directory struct {
	columns  map[ColumnID]*definition
	lost     []Listed
	snapshot mvcc.Snapshot // older than what was read
	// missed holds for each table when a session last found a column of it without an index.
	missed sync.Map
}

// list replaces the directory.
func (s *supervisor) list(found catalog, snapshot mvcc.Snapshot) {
	columns := make(map[ColumnID]*definition, len(found.definitions))
	for i := range found.definitions {
		d := &found.definitions[i]
		columns[ColumnID{d.relation, d.attnum}] = d
	}
	s.locked(func() { s.directory.columns, s.directory.lost, s.directory.snapshot = columns, found.lost, snapshot })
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
		// While the catalog cannot be used, the publication is the only sign of an index.
		if r.trouble.State != "" && schema.IsPublished(version) {
			r.requestPoll()
			return r.trouble
		}
		return Status{}
	}
	fingerprint := d.fingerprint
	if d.version != version {
		fingerprint = "" // which no column has
	}
	status, outdated := r.status(d.id, fingerprint)
	if outdated {
		r.requestPoll()
	}
	return status
}

// MayLag reports whether Status is worth a Refresh first, for a session that sees the given catalog version.
// For a column without an index it reports true at most once between two regular polls.
func (r *Replica) MayLag(c ColumnID, version string) bool {
	r.mu.RLock()
	d, troubled := r.directory.columns[c], r.trouble.State != ""
	r.mu.RUnlock()
	if troubled || d != nil {
		return !troubled && d.version != version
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

// beginPoll returns the function that tells those who wait that the poll has ended.
func (s *supervisor) beginPoll() (ended func()) {
	polled := s.nextPoll
	s.locked(func() { s.nextPoll = make(chan struct{}) })
	return func() {
		close(polled)
		s.announce()
	}
}

// announce wakes the callers of AwaitReady.
func (s *supervisor) announce() {
	s.locked(func() {
		close(s.changed)
		s.changed = make(chan struct{})
	})
}

// AwaitReady returns the column of an index, once Status has one.
func (r *Replica) AwaitReady(ctx context.Context, c ColumnID, version string) (*Column, error) {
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

// A Listed is a row of sindi.indexes. If its column is gone, Attnum is zero and Attribute is the name that the column had.
type Listed struct {
	ColumnID
	Attribute string
	Status    Status
}

// List returns all indexes. It first reads the catalog again if a snapshot sees a transaction that the last reading may not have.
// If ctx ends before that is done, it returns what was known before.
func (r *Replica) List(ctx context.Context, snapshot mvcc.Snapshot) (indexes []Listed, trouble Status) {
	r.mu.RLock()
	current := r.directory.snapshot.Covers(snapshot)
	r.mu.RUnlock()
	if !current {
		_ = r.Refresh(ctx)
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	for c, d := range r.directory.columns {
		status, _ := r.status(d.id, d.fingerprint)
		indexes = append(indexes, Listed{c, d.attribute, status})
	}
	if r.trouble.State != "" {
		r.requestPoll()
	}
	return append(indexes, r.directory.lost...), r.trouble
}
