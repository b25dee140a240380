package replica

import (
	"context"
	"strings"
)

// A State is an index's, as SHOW sindi.status words it.
type State string

// The states of an index.
const (
	Building State = "building"
	Ready    State = "ready"
	Failed   State = "failed"
)

// A Status says whether an index can answer.
type Status struct {
	State State
	// Detail is what it is doing, or why it failed. If it is Ready, it is a warning or empty.
	Detail string
	// Column is set if the state is Ready.
	Column *Column
	// Loaded counts the rows so far, if it is Building.
	Loaded int64
}

// Status returns the status of the index with the given id, for a session that
// sees the given fingerprint.
func (r *Replica) Status(id int64, fingerprint string) Status {
	r.mu.RLock()
	defer r.mu.RUnlock()
	status, outdated := r.status(id, fingerprint)
	if outdated {
		r.requestPoll()
	}
	return status
}

// status also reports whether a look at the catalog might tell more.
func (r *Replica) status(id int64, fingerprint string) (_ Status, outdated bool) {
	switch e := r.entries[id]; {
	case e != nil && e.column != nil && e.column.fingerprint == fingerprint && e.column.intact():
		return Status{State: Ready, Column: e.column, Detail: strings.Trim(r.warnings()+"; "+e.rebuilding(), "; ")}, false
	case r.trouble.State != "":
		return r.trouble, true
	case e == nil:
		return Status{State: Building, Detail: "about to load"}, true
	case e.fingerprint != fingerprint || e.column != nil:
		return Status{State: Building, Detail: "about to load again"}, true
	default:
		return e.status(), false
	}
}

// AwaitReady returns the column of an index, once Status has one.
func (r *Replica) AwaitReady(ctx context.Context, id int64, fingerprint string) (*Column, error) {
	for {
		r.mu.RLock()
		loaded := r.loaded
		r.mu.RUnlock()
		if column := r.Status(id, fingerprint).Column; column != nil {
			return column, nil
		}
		select {
		case <-loaded:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
