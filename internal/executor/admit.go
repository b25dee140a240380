package executor

import (
	"cmp"
	"context"
	"hash/maphash"
	"slices"
	"time"

	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/search"
	"github.com/pgsindi/pgsindi/internal/search/cost"
	"github.com/pgsindi/pgsindi/planner"
)

// catalogWait is the longest that a search waits for the replica to read the catalog again.
const catalogWait = time.Second

// findIndex sets the id of a target's index, and reports whether the column has one.
func (e *execution) findIndex(ctx context.Context, t *target) bool {
	r := e.executor.config.Replica
	// A transaction that no index can answer, as after its own ALTER TABLE, may see a catalog that the replica never will.
	if t.table.Obstacle == nil && r.MayLag(t.columnID(), t.table.Version) {
		// If the wait fails, what the replica knew before is still safe to go by.
		refreshed := e.waiter.wait(ctx, catalogWait, &t.wait, r.Refresh) == nil
		t.outdated = refreshed && r.Lists(t.columnID()) && r.MayLag(t.columnID(), t.table.Version)
	}
	status := r.Status(t.columnID(), t.table.Version)
	t.indexID = status.ID
	return status.State != ""
}

// admit builds the target's request, if the statement and the session allow the use of its index.
func (e *execution) admit(ctx context.Context, t *target, s *session) (err error) {
	plan, table := t.plan, t.table
	if reason := cmp.Or(plan.Reason, e.unfit, table.Obstacle); reason != nil {
		return fallback.Because(reason)
	}
	// Under row security the client's statement gets only the keys of its result, since its plan would show the others.
	keysFirst := !plan.Top || table.RowSecurity || e.effects.Volatile(plan.Shown)
	canFetchKeys := !plan.Nullable && !e.effects.ReturnSets(plan.Expanding)
	switch {
	case t.outdated && table.OneSnapshot:
		return fallback.Because(fallback.OldSnapshot)
	case plan.Fallible && !e.call.Undoable():
		return fallback.Because(fallback.Pipeline)
	case keysFirst && plan.Nullable:
		return fallback.Because(planner.ReasonOuterJoin)
	case keysFirst && !canFetchKeys:
		return fallback.Because(fallback.Sets)
	case !e.effects.Repeatable(plan, table.RowSecurity):
		return fallback.Because(fallback.Volatile)
	}

	if t.column, err = e.awaitColumn(ctx, t); err != nil {
		return err
	}
	if slices.ContainsFunc(t.column.Key, func(c catalog.KeyColumn) bool { return !table.Rights.MayRead(c.Name) }) {
		return fallback.Because(fallback.KeyPrivilege)
	}
	if table.RowSecurity {
		if mayRedirect(table.Rights, t.column.Key) {
			return fallback.Because(fallback.SchemaOwner)
		}
		// The statement's functions could otherwise point its name at a table of their own, and learn about the keys.
		e.rewriter.draft = e.rewriter.draft.Qualify(plan, table.Rights.Schema)
	}

	reader := &operandReader{target: t, params: e.rewriter.params, postgres: s, speculation: e.speculation}
	request, err := e.executor.newRequest(e.plan, reader, e.settings)
	if err != nil {
		return err
	}
	request.KeysFirst, request.CanFetchKeys, request.PlanOnly = keysFirst, canFetchKeys, e.planOnly()
	if e.history != nil {
		request.Previous = e.history.hint
	}
	t.request, s.vector = request, reader.vector
	return nil
}

// awaitColumn returns a target's index. It waits a little for one that is being built.
func (e *execution) awaitColumn(ctx context.Context, t *target) (c *column.Column, err error) {
	r := e.executor.config.Replica
	status := r.Status(t.columnID(), t.table.Version)
	if status.Column != nil {
		return status.Column, nil
	}
	limit := e.executor.config.BuildWait
	// A load waits for the transactions that have written, so such a transaction must not wait for the load.
	if status.State != replica.Building || t.table.Wrote || t.outdated || e.waiter.hasSlot || e.planOnly() {
		limit = 0
	}
	err = e.waiter.waitOrQueue(ctx, limit, &t.wait, func(ctx context.Context) (err error) {
		c, err = r.AwaitReady(ctx, t.columnID(), t.table.Version)
		return err
	})
	if err == nil {
		return c, nil
	}
	return nil, cmp.Or(context.Cause(ctx), e.notReady(t))
}

func (e *execution) notReady(t *target) error {
	status := e.executor.config.Replica.Status(t.columnID(), t.table.Version)
	if status.State == "" {
		return errAsSent // The index has been dropped meanwhile.
	}
	return &fallback.Error{Reason: fallback.NotReady, Detail: "Its state is " + string(status.State) + ": " + status.Detail}
}

// newRequest returns a request with all that follows from the plan, the probe and the parameters.
func (x *Executor) newRequest(statement *planner.Plan, reader *operandReader, settings Settings) (*search.Request, error) {
	t := reader.target
	plan, table, key := t.plan, t.table, t.column.Key
	r := &search.Request{
		Recall: settings.recall, Position: table.Position, NoRecheck: table.OneSnapshot || settings.eventual,
		NullsFirst: plan.NullsFirst, NoNulls: plan.NoNulls, TieBreaker: plan.TieBreaker, OuterJoin: plan.Nullable,
		RowSecurity: table.RowSecurity, Joined: len(plan.Deciding.Relations) > 0,
		CanRank:    table.ISODates && !slices.ContainsFunc(key, func(c catalog.KeyColumn) bool { return !c.Lossless }),
		Partitions: t.column.Partitions(),
	}
	r.RowLocal = !r.Joined && !r.RowSecurity && len(plan.Deciding.Functions) == 0
	if t.mayPrune() {
		// The best rows of the whole table lie in any partition, and asking whether they are visible would lock it.
		r.MustRank = r.RowSecurity
	} else {
		r.Unpruned = r.Partitions
	}
	if err := reader.read(r); err != nil {
		return nil, err
	}
	if r.Filtered {
		var h maphash.Hash
		h.SetSeed(x.seed)
		filter, _ := statement.Draft().Rewrite(planner.Estimate, plan, plannerKey(t.column))
		_, _ = h.WriteString(table.Role + filter)
		for _, number := range plan.FilterParams {
			_, _ = h.Write(reader.params[number-1].Value)
			_ = h.WriteByte(0)
		}
		r.FilterID = cost.FilterID{Index: t.indexID, Hash: h.Sum64()}
	}
	return r, nil
}

// mayPrune reports whether the filter mentions a column by which the table may be partitioned.
func (t *target) mayPrune() bool {
	return t.column.Partitioned && slices.ContainsFunc(t.plan.FilterColumns, func(name string) bool {
		return name == "*" || slices.ContainsFunc(t.column.Key, func(c catalog.KeyColumn) bool { return c.Name == name })
	})
}
