package replica

import (
	"maps"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

// An Index identifies an index in an Overview.
type Index struct {
	ID        int64
	Table     string // as SQL
	Attribute string // unquoted
}

// WAL has figures about the server's write-ahead log.
type WAL struct {
	Flushed  mvcc.LSN
	Retained int64 // the most bytes that a slot of any proxy retains
}

// An Overview is the state of a replica as of its last poll.
type Overview struct {
	// Global has a State while something keeps every index from being built.
	Global Status
	// Following says that Global has no State, and that the last poll is recent and has succeeded.
	Following bool
	// Unreachable says that the last attempt to connect found Postgres down or unreachable.
	Unreachable bool
	Indexes     map[Index]Status
	// Starting says that it is not yet known which indexes there are at start.
	Starting bool
	// Initial has the indexes found at start that are still in their first load.
	Initial []Index
	// WAL is nil while its figures cannot be read.
	WAL *WAL
}

// Overview returns the state of all indexes.
func (r *Replica) Overview() Overview {
	r.mu.RLock()
	defer r.mu.RUnlock()
	current := r.lastPoll.outdated() == ""
	o := Overview{
		Global: r.global, Following: current && r.global.State == "", Unreachable: r.lastPoll.unreachable,
		Indexes: map[Index]Status{}, Starting: r.initial == nil,
	}
	// A standby has no flush position.
	if server := &r.lastPoll.server; current && server.Flushed != 0 {
		o.WAL = &WAL{server.Flushed, server.Retained}
	}
	for id, e := range r.entries {
		x := Index{id, e.Table, e.Attribute}
		if o.Indexes[x], _ = r.status(id, e.Fingerprint); r.initial[id] && o.Indexes[x].State == Building {
			o.Initial = append(o.Initial, x)
		}
	}
	return o
}

// trackInitial records the indexes that the first poll has found,
// and forgets each of them once it has been loaded, has failed or has been dropped.
func (s *supervisor) trackInitial() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.initial == nil {
		if s.shards.JustStarted() {
			return
		}
		s.initial = map[int64]bool{}
		for id := range s.entries {
			s.initial[id] = true
		}
	}
	maps.DeleteFunc(s.initial, func(id int64, _ bool) bool {
		e := s.entries[id]
		return e == nil || e.column != nil || e.loadStatus().State != Building
	})
}
