package proxy

import (
	"slices"
	"time"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/vector"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// maxHunches is for how many plans a session keeps a hunch. Behind Citus, each shard has its plan.
const maxHunches = 128

// A hunch is how a plan's one search last went in a session. It lets the next
// start before the probe has answered.
type hunch struct {
	plan   *planner.Plan
	search *planner.Search

	facts
	paramTypes []uint32
	recall     float64
	spread     float64
	easy       bool // the first candidates passed the check
}

// An earlySearch was made on a hunch.
type earlySearch struct {
	*replica.Preview
	search *planner.Search
	query  index.Query
	// vector is what the query's parameter read as, given these types.
	vector                vector.Vector
	paramType, columnType uint32
	took                  time.Duration
}

// takeHunch returns the session's hunch for a plan, which only a search that succeeds puts back.
func (m *sessionMemo) takeHunch(plan *planner.Plan) *hunch {
	at := slices.IndexFunc(m.hunches, func(h *hunch) bool { return h.plan == plan })
	if at < 0 {
		return nil
	}
	h := m.hunches[at]
	m.hunches = slices.Delete(m.hunches, at, at+1)
	return h
}

func (s *search) keepHunch(p *page) {
	if len(s.searches) > 1 {
		return
	}
	h := &hunch{
		plan: s.plan, search: s.Search, facts: s.facts, recall: s.recall, spread: s.spread,
		easy: s.report.rounds == 1 && s.check(p) && !s.doubts(p),
	}
	for _, param := range s.call.Params() {
		h.paramTypes = append(h.paramTypes, param.Type)
	}
	m := memoOf(s.call.Memo())
	m.hunches = append(m.hunches[max(0, len(m.hunches)+1-maxHunches):], h)
}

// searchEarly searches as the hunch suggests, unless that takes the session.
func (e *execution) searchEarly(params []pgwire.Param) {
	h := e.hunch
	column := e.replica.Status(h.indexID, h.fingerprint).Column
	if column == nil || len(params) != len(h.paramTypes) {
		return
	}
	for i := range params {
		params[i].Type = h.paramTypes[i]
	}
	guess := &search{Search: h.search, facts: h.facts, execution: &execution{
		proxy: e.proxy, plan: e.plan, literal: e.literal, hunch: h, settings: settings{recall: h.recall}, params: params,
	}}
	if guess.use(column); guess.lift([]*search{guess}) != nil || guess.readOperands() != nil {
		return
	}
	if guess.recallLesson(); guess.want > manyCandidates ||
		guess.filtered && (guess.spread == 0 || guess.fetch > 0 && guess.fetch < candidateCost*float64(guess.want)) {
		return
	}
	select {
	case e.searching <- struct{}{}:
		defer func() { <-e.searching }()
	default:
		return
	}
	query, started := guess.indexQuery(), time.Now()
	if preview, err := column.Preview(query); err == nil {
		e.early = &earlySearch{preview, h.search, query, guess.query, guess.value(guess.Query).Type, h.columnType, time.Since(started)}
	}
}

// readEarly reports whether there was an early search, and it read the query vector as it must be read.
func (s *search) readEarly() bool {
	early := s.early
	return early != nil && early.search == s.Search && early.columnType == s.columnType && early.paramType == s.value(s.Query).Type
}

// searchedEarly reports whether the early search is the one that turned out to be needed.
func (s *search) searchedEarly(q index.Query) bool {
	return s.readEarly() && s.view.Confirms(s.early.Preview) && s.early.query.K == q.K && s.early.query.Recall == q.Recall && q.Among == nil &&
		slices.EqualFunc(s.early.query.Where, q.Where, func(a, b index.Condition) bool {
			return a.Label == b.Label && slices.Equal(a.Values, b.Values)
		})
}
