package executor

import (
	"slices"
	"time"
	"weak"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/search"
	"github.com/pgsindi/pgsindi/internal/search/probe"
	"github.com/pgsindi/pgsindi/internal/vector"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// A history holds what the probe returned the last time that a statement with one
// search ran in a session, so that the next search can start before the probe answers.
type history struct {
	plan       weak.Pointer[planner.Plan] // so that a session pins no plan which the planner has dropped
	search     int                        // its place in the plan
	table      *probe.Table
	paramTypes []uint32
	settings   Settings
	hint       search.Hint
}

func (e *execution) keepHistory(t *target) {
	if len(e.targets) > 1 {
		return
	}
	h := &history{
		plan: weak.Make(e.plan), search: slices.Index(e.plan.Searches, t.plan), table: t.table, settings: e.settings, hint: t.outcome.Report.Hint,
	}
	for _, param := range e.call.Params() {
		h.paramTypes = append(h.paramTypes, param.Type)
	}
	e.memo.putHistory(h)
}

// A speculation is a search of the index that was made while Postgres answered the probe.
// Its result is used only if the probe turns out to call for exactly that search.
type speculation struct {
	search  *planner.Search
	query   index.Query
	preview *column.Preview
	took    time.Duration
	// vector is the query vector, parsed on the assumption that the parameter and the column have these types.
	vector                vector.Vector
	paramType, columnType uint32
	// confirmed is set once the probe has shown those types.
	confirmed bool
}

// speculate searches the index as the statement's history suggests. It does nothing if it would have to ask Postgres, or to wait.
func (e *execution) speculate(params []pgwire.Param) {
	x, h := e.executor, e.history
	status := x.config.Replica.Status(columnID(h.table), h.table.Version)
	if status.Column == nil || len(params) != len(h.paramTypes) {
		return
	}
	for i := range params {
		params[i].Type = h.paramTypes[i]
	}
	params, err := withLiteral(e.plan, params, e.literal, h.table.ColumnType)
	if err != nil {
		return
	}
	guess := &target{plan: e.plan.Searches[h.search], table: h.table, indexID: status.ID, column: status.Column}
	reader := &operandReader{target: guess, params: params, postgres: noEvaluator{}}
	request, err := x.newRequest(e.plan, reader, h.settings)
	if err != nil {
		return
	}
	request.Previous = h.hint
	query, likely := search.FirstQuery(request, x.statistics)
	if !likely {
		return
	}
	select {
	case x.searchSlots <- struct{}{}:
		defer func() { <-x.searchSlots }()
	default:
		return
	}
	started := time.Now()
	if preview, err := status.Column.Preview(query); err == nil {
		e.speculation = &speculation{
			search: guess.plan, query: query, preview: preview, took: time.Since(started),
			vector: reader.vector, paramType: reader.value(guess.plan.Query).Type, columnType: h.table.ColumnType,
		}
	}
}

// hasVectorOf reports whether s, which may be nil, has read a target's query vector under the right types.
func (s *speculation) hasVectorOf(t *target, paramType uint32) bool {
	if s == nil || s.search != t.plan {
		return false
	}
	s.confirmed = s.columnType == t.table.ColumnType && s.paramType == paramType
	return s.confirmed
}

// hasResultOf reports whether s, which may be nil, has the result that a search of the view would give.
func (s *speculation) hasResultOf(t *target, q index.Query, view *column.View) bool {
	return s != nil && s.search == t.plan && s.confirmed && view.Confirms(s.preview) &&
		s.query.K == q.K && s.query.Recall == q.Recall && q.Among == nil &&
		slices.EqualFunc(s.query.Where, q.Where, func(a, b index.Condition) bool { return a.Label == b.Label && slices.Equal(a.Values, b.Values) })
}

// noEvaluator is the evaluator of a speculation, which cannot use the session while the probe does.
type noEvaluator struct{}

func (noEvaluator) columns() (int, error)              { return 0, errAsSent }
func (noEvaluator) queryVector() (pgwire.Param, error) { return pgwire.Param{}, errAsSent }

func (noEvaluator) limitAndOffset() (limit, offset pgwire.Param, err error) {
	return limit, offset, errAsSent
}
