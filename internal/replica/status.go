package replica

import (
	"strings"

	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/load"
)

// A State is the state of an index, in the words of SHOW sindi.status.
type State string

// The states of an index.
const (
	Building State = "building"
	Ready    State = "ready"
	Failed   State = "failed"
)

// A Status says whether an index can answer.
type Status struct {
	// ID is the index's ID in sindi.indexes. It is zero if the catalog could not be read.
	ID int64
	// State is empty if the column has no index.
	State State
	// Detail says what is being done, or why the index has failed. For a Ready index it is a warning, or empty.
	Detail string
	// Column is set if the index is Ready.
	Column *column.Column
	// Loaded is the number of rows read so far, if the index is Building.
	Loaded int64
}

// status returns the status of an index whose table has the given fingerprint, and whether
// a poll might change it. The caller holds mu.
func (r *Replica) status(id int64, fingerprint string) (status Status, outdated bool) {
	switch e := r.entries[id]; {
	case e != nil && e.column != nil && e.column.Fingerprint == fingerprint && e.column.Err() == nil:
		status = Status{State: Ready, Column: e.column, Detail: strings.Trim(r.warnings()+"; "+e.rebuildStatus(), "; ")}
	case r.global.State != "":
		status, outdated = r.global, true
	case e == nil:
		status, outdated = Status{State: Building, Detail: load.StepPending}, true
	case e.Fingerprint != fingerprint || e.column != nil:
		status, outdated = Status{State: Building, Detail: load.StepPending + " again"}, true
	default:
		status = e.loadStatus()
	}
	status.ID = id
	return status, outdated
}

// warnings returns what is wrong even though an index answers, or "". The caller holds mu.
func (r *Replica) warnings() string {
	if why := r.lastPoll.outdated(); why != "" {
		return strings.TrimSuffix("the replication slot retains WAL until the catalog can be read again: "+why+"; "+r.checkpointWarning, "; ")
	}
	return r.checkpointWarning
}
