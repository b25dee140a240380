package proxy

import (
	"slices"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/vector"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// maxHunches is for how many plans a session keeps a hunch.
const maxHunches = 16

// A hunch is how a plan's last search in a session went. It lets the next one
// start before the probe has answered. A wrong hunch costs time and nothing else.
type hunch struct {
	plan *planner.Plan

	indexID     int64
	fingerprint string
	columnType  uint32
	paramTypes  []uint32
	recall      float64
	easy        bool // the first candidates passed the check
}

// An earlySearch was made on a hunch.
type earlySearch struct {
	*replica.Preview
	query index.Query
	// vector is what the query's parameter read as, given these types.
	vector                vector.Vector
	paramType, columnType uint32
}

// takeHunch returns the session's hunch for the plan, which only a search that succeeds puts back.
func (s *search) takeHunch() *hunch {
	hunches, _ := (*s.call.Memo()).([]*hunch)
	at := slices.IndexFunc(hunches, func(h *hunch) bool { return h.plan == s.plan })
	if at < 0 {
		return nil
	}
	h := hunches[at]
	*s.call.Memo() = slices.Delete(hunches, at, at+1)
	return h
}

func (s *search) keepHunch(easy bool) {
	h := &hunch{plan: s.plan, indexID: s.indexID, fingerprint: s.fingerprint, columnType: s.columnType, recall: s.recall, easy: easy}
	for _, param := range s.call.Params() {
		h.paramTypes = append(h.paramTypes, param.Type)
	}
	hunches, _ := (*s.call.Memo()).([]*hunch)
	hunches = append(hunches, h)
	*s.call.Memo() = hunches[max(0, len(hunches)-maxHunches):]
}

// searchEarly searches as the hunch suggests.
func (s *search) searchEarly(params []pgwire.Param) {
	h := s.hunch
	column := s.replica.Status(h.indexID, h.fingerprint).Column
	if column == nil || len(params) != len(h.paramTypes) {
		return
	}
	for i := range params {
		params[i].Type = h.paramTypes[i]
	}
	guess := search{plan: s.plan, literal: s.literal}
	guess.columnType, guess.castFits, guess.recall = h.columnType, true, h.recall
	if guess.readOperands(params) != nil || guess.firstWant() > manyCandidates {
		return
	}
	query := guess.indexQuery(guess.firstWant())
	if preview, err := column.Preview(query); err == nil {
		s.early = &earlySearch{preview, query, guess.query, guess.value(s.plan.Query).Type, h.columnType}
	}
}

// readEarly reports whether there was an early search, and it read the query vector as it must be read.
func (s *search) readEarly() bool {
	return s.early != nil && s.early.columnType == s.columnType && s.early.paramType == s.value(s.plan.Query).Type
}

// searchedEarly reports whether the early search is the one that turned out to be needed.
func (s *search) searchedEarly(q index.Query) bool {
	return s.readEarly() && s.view.Confirms(s.early.Preview) && s.early.query.K == q.K && s.early.query.Recall == q.Recall
}
