package executor

import (
	"slices"
	"weak"

	"github.com/pgsindi/pgsindi/planner"
)

const (
	// maxPreparedNames is how many names of prepared searches a Memo keeps.
	maxPreparedNames = 256
	// maxHistories is how many histories a Memo keeps, one for each plan. Behind Citus, each shard has its own plan.
	maxHistories = 128
)

// A Memo holds hints about one session. A wrong hint costs time and nothing else.
type Memo struct {
	histories []*history
	prepared  []string // the names that PREPARE has given to searches
	// neededDetails is set if the session's last probe needed the query for a table's details: see probe.Run.
	neededDetails bool
}

// MemoOf returns a session's Memo, and creates it on first use. place is the variable that pgwire keeps for each session.
func MemoOf(place *any) *Memo {
	if *place == nil {
		*place = new(Memo)
	}
	return (*place).(*Memo)
}

// NotePrepared records that PREPARE has given a name to a statement with a search.
func (m *Memo) NotePrepared(name string) {
	if !slices.Contains(m.prepared, name) {
		m.prepared = append(m.prepared[max(0, len(m.prepared)+1-maxPreparedNames):], name)
	}
}

// Prepared returns the names that NotePrepared has recorded.
func (m *Memo) Prepared() []string { return m.prepared }

// takeHistory removes and returns the history of a plan, or nil. Only a search that succeeds puts one back.
func (m *Memo) takeHistory(plan *planner.Plan) *history {
	wanted := weak.Make(plan)
	at := slices.IndexFunc(m.histories, func(h *history) bool { return h.plan == wanted })
	if at < 0 {
		return nil
	}
	h := m.histories[at]
	m.histories = slices.Delete(m.histories, at, at+1)
	return h
}

func (m *Memo) putHistory(h *history) {
	m.histories = append(m.histories[max(0, len(m.histories)+1-maxHistories):], h)
}
