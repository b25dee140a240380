package executor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/internal/search"
	"github.com/pgsindi/pgsindi/internal/search/probe"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// errAsSent has pgwire relay the client's statement as it was sent. For a search it means that nothing
// is counted: the column has no index, or Postgres is about to reject the statement.
var errAsSent = errors.New("the statement is left as it was sent")

// An execution is one run of a statement that has searches.
type execution struct {
	executor *Executor
	call     *pgwire.Call
	memo     *Memo
	plan     *planner.Plan
	literal  []byte // the query vector, if the plan took it out of the text
	// For EXPLAIN: its options, and the client's text.
	explain   *planner.Explain
	explained string

	started, probed time.Time
	settings        Settings
	effects         probe.Effects
	unfit           *fallback.Reason // why the index can answer none of the searches
	waiter          waiter

	history     *history
	speculation *speculation
	rewriter    rewriter

	targets []*target // the searches on indexed columns
	tried   []*target // one for each SELECT, once it has been tried
	counted bool
}

// A target is one search of a statement, on a column that has an index.
type target struct {
	plan    *planner.Search
	table   *probe.Table
	indexID int64
	// outdated is set if the session sees an older catalog version of the table than the replica does.
	outdated bool

	// These are set one after another, so they are empty if the search ended early.
	column  *column.Column
	request *search.Request
	outcome search.Outcome
	// The time spent waiting for the index, searching it, and on rewritten statements.
	wait, index, postgres time.Duration
}

func (t *target) columnID() replica.ColumnID { return columnID(t.table) }

func columnID(t *probe.Table) replica.ColumnID {
	return replica.ColumnID{Table: t.OID, Attnum: t.Attnum}
}

// fallBack notes why Postgres answers, unless a reason is known already.
func (t *target) fallBack(why *fallback.Error) {
	if t.outcome.Fallback == nil {
		t.outcome.Kind, t.outcome.Fallback = search.Fallback, why
	}
}

// run answers the statement. If the statement is itself a search, the client gets the page that was checked.
// Any other search fetches only keys, innermost first, and the statement then runs once, restricted to them.
func (e *execution) run(ctx context.Context) (*pgwire.Result, error) {
	if err := e.begin(ctx); err != nil {
		return nil, err
	}
	for rest := e.targets; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].plan.Select == rest[0].plan.Select {
			n++
		}
		if result, err := e.runSelect(ctx, rest[:n]); result != nil || err != nil {
			return result, err
		}
		rest = rest[n:]
	}
	if e.rewriter.draft.Pinned() == 0 {
		return e.asSent()
	}
	sql, reason := e.rewriter.draft.SQL()
	if reason != nil {
		for _, t := range e.tried {
			t.fallBack(&fallback.Error{Reason: reason})
		}
		return e.asSent()
	}
	return e.substitute(e.rewriter.query(sql))
}

// begin probes the session, and finds the searches that are on indexed columns.
func (e *execution) begin(ctx context.Context) (err error) {
	config := &e.executor.config
	if config.Replica.Missing() || e.plan.NeedsBlock && !e.call.InBlock() {
		return errAsSent
	}
	executed := e.plan.Execute != nil
	if e.rewriter.reparse = e.plan.Contextual; executed {
		if err := e.openPrepared(); err != nil {
			return err
		}
	}
	if e.history = e.memo.takeHistory(e.plan); e.history != nil && !executed {
		e.call.DuringNextQuery(e.speculate)
	}

	probed, err := probe.Run(e.call, e.plan.Searches, e.memo.neededDetails, func(t *probe.Table) bool {
		return schema.IsPublished(t.Version) || config.Replica.Lists(columnID(t))
	})
	if err != nil {
		return e.probeFailed(err)
	}
	e.probed, e.effects, e.memo.neededDetails = time.Now(), append(e.effects, probed.Effects...), probed.NeededDetails
	for i, table := range probed.Tables {
		// Postgres will refuse a role that may not read the column.
		if plan := e.plan.Searches[i]; table != nil && table.MayScore(plan.Column) {
			e.targets = append(e.targets, &target{plan: plan, table: table})
		}
	}
	if len(e.targets) == 0 {
		return errAsSent
	}

	session := e.targets[0].table
	if session.StatementTimeout > 0 {
		e.call.SetTimeout(session.StatementTimeout)
	}
	e.waiter = newWaiter(e.executor, e.call, session)
	if e.targets = slices.DeleteFunc(e.targets, func(t *target) bool { return !e.findIndex(ctx, t) }); len(e.targets) == 0 {
		return errAsSent
	}
	if e.settings, err = config.Defaults.With(session.Recall, session.Fallback, session.Consistency); err != nil {
		return err
	}
	e.waiter.scans = !e.planOnly() && (!e.settings.failOnFallback || e.explain != nil)
	if !executed {
		e.rewriter.params = e.call.Params()
	}
	e.rewriter.draft = e.plan.Draft()
	e.rewriter.params, err = withLiteral(e.plan, e.rewriter.params, e.literal, e.targets[0].table.ColumnType)
	return err
}

// withLiteral completes the client's parameters with the literal that the plan took out of the text.
func withLiteral(plan *planner.Plan, params []pgwire.Param, literal []byte, columnType uint32) ([]pgwire.Param, error) {
	if len(params) != plan.Params {
		return nil, errAsSent
	}
	if !plan.Lifted {
		return params, nil
	}
	if slices.ContainsFunc(plan.Searches, func(s *planner.Search) bool { return s.Query.ViaText }) {
		columnType = pgtype.TextOID
	}
	return append(slices.Clip(params), pgwire.Param{Type: columnType, Value: literal}), nil
}

func (e *execution) planOnly() bool { return e.explain != nil && !e.explain.Analyze }

// runSelect runs the search of one SELECT. Without the catalog the planner cannot always tell which column is searched,
// so runSelect tries each possible reading in turn. It returns a result or an error only if that ends the statement.
func (e *execution) runSelect(ctx context.Context, readings []*target) (result *pgwire.Result, err error) {
	var t *target
	var refusal *fallback.Error
	for _, t = range readings {
		result, err = e.runSearch(ctx, t)
		if refusal, _ = errors.AsType[*fallback.Error](err); refusal == nil || refusal.Reason != planner.ReasonQuery {
			break
		}
	}
	if errors.Is(err, errAsSent) {
		return nil, nil
	}
	if e.tried = append(e.tried, t); refusal == nil {
		return result, err
	}
	if t.fallBack(refusal); e.settings.failOnFallback && e.explain == nil {
		return nil, refusal // finish turns it into the client's error.
	}
	return nil, nil
}

// runSearch runs one search, and acts on its outcome. It returns no result if the statement has yet to run.
func (e *execution) runSearch(ctx context.Context, t *target) (*pgwire.Result, error) {
	session := &session{execution: e, target: t}
	if err := e.admit(ctx, t, session); err != nil {
		return nil, err
	}
	index := &columnIndex{execution: e, target: t, dimensions: session.vector.Dimensions}
	defer index.release()
	outcome, err := search.Run(ctx, t.request, session, index, e.executor.statistics)
	if t.outcome = outcome; err != nil {
		return nil, err
	}

	switch {
	case outcome.Kind == search.Fallback:
		e.waiter.queue(ctx)
		return nil, outcome.Fallback
	case outcome.Kind == search.Restrict:
		session.pin(outcome.Page)
		return nil, nil
	case outcome.Kind == search.Answered && e.explain == nil:
		e.keepHistory(t)
		return session.result, nil
	case outcome.Kind == search.Answered:
		return e.substituteRewrite(session, planner.Restricted, session.ownParams(0, outcome.Candidates))
	case t.plan.Top:
		// The scan orders ties as the index's pages do.
		return e.substituteRewrite(session, planner.Unrestricted, nil)
	}
	return nil, nil
}

func (e *execution) substituteRewrite(s *session, kind planner.RewriteKind, own []pgwire.Param) (*pgwire.Result, error) {
	q, err := s.rewrite(kind, own)
	if err != nil {
		return nil, err
	}
	return e.substitute(q, s.target)
}

// substitute has a statement run once, in place of the client's. last is the search that it was rewritten for, if that is not yet among e.tried.
func (e *execution) substitute(q pgwire.Query, last ...*target) (*pgwire.Result, error) {
	if e.explain == nil {
		return e.call.Substitute(q)
	}
	q.SQL = e.explain.Prefix + q.SQL
	return e.runExplain(q, slices.Concat(e.tried, last))
}

// asSent leaves the statement as it is. An EXPLAIN still gets the part for its searches.
func (e *execution) asSent() (*pgwire.Result, error) {
	if e.explain == nil || len(e.tried) == 0 {
		return nil, errAsSent
	}
	return e.runExplain(pgwire.Query{SQL: e.explained, Variant: fmt.Sprint(e.targets[0].indexID), Reparse: true, Params: e.call.Params()}, e.tried)
}
