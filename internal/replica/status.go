package replica

import "strings"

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
	// ID is the index's in sindi.indexes. It is zero if the catalog could not be read.
	ID int64
	// State is empty if the column has no index.
	State State
	// Detail is what it is doing, or why it failed. If it is Ready, it is a warning or empty.
	Detail string
	// Column is set if the state is Ready.
	Column *Column
	// Loaded counts the rows so far, if it is Building.
	Loaded int64
}

// status returns the status of an index whose table has the given fingerprint.
// It also reports whether a look at the catalog might tell more.
func (r *Replica) status(id int64, fingerprint string) (status Status, outdated bool) {
	switch e := r.entries[id]; {
	case e != nil && e.column != nil && e.column.fingerprint == fingerprint && e.column.intact():
		status = Status{State: Ready, Column: e.column, Detail: strings.Trim(r.warnings()+"; "+e.rebuilding(), "; ")}
	case r.trouble.State != "":
		status, outdated = r.trouble, true
	case e == nil:
		status, outdated = Status{State: Building, Detail: "about to load"}, true
	case e.fingerprint != fingerprint || e.column != nil:
		status, outdated = Status{State: Building, Detail: "about to load again"}, true
	default:
		status = e.status()
	}
	status.ID = id
	return status, outdated
}
