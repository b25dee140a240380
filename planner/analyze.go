package planner

import (
	"cmp"
	"slices"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"
	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

const (
	maxSelects  = 32
	cachedTwins = 4 * maxSelects
)

// A reading is the parts of a SELECT that make it a search.
type reading struct {
	*site
	scoring scoring
	source  *source   // the searched table
	sources []*source // all in FROM
	// vectorSource is the one of them that the query vector comes from, if any.
	vectorSource *source
	ranks        []*pg.FuncCall // whose windows are sorted by the score
	ranked       bool           // the first sort key is one of them
	shown        []bool         // by target: nothing but the result depends on it
	needs        []*cte         // of the parts that decide
}

// analyze plans a statement. lifted counts the places where a literal has been
// replaced by parameter params+1; unless all are the query vector, there is no plan.
func analyze(root *pg.Node, params, lifted int) *Plan {
	if strings.EqualFold(root.GetVariableShowStmt().GetName(), "sindi.status") {
		return &Plan{Status: true}
	}
	if prepare := root.GetPrepareStmt(); prepare != nil {
		if lifted > 0 || analyze(prepare.GetQuery(), params, 0) == nil {
			return nil
		}
		return &Plan{Prepares: prepare.GetName()}
	}
	plan := &Plan{Params: params, Lifted: lifted > 0}
	if plan.root, plan.Explain = unwrapExplain(root); !runsItsSelects(plan.root) {
		return nil
	}
	plan.root = unwrapCitus(plan.root)
	if plan.Searches = findSearches(plan.root); len(plan.Searches) == 0 || plan.Lifted && !plan.liftedOnlyQueries(lifted) {
		return nil
	}
	const withHold = 0x20
	cursor := plan.root.GetDeclareCursorStmt()
	plan.NeedsBlock = cursor != nil && cursor.GetOptions()&withHold == 0 && plan.Explain == nil
	plan.Contextual = isContextual(plan.root)
	plan.twins, _ = lru.New[string, string](cachedTwins) // fails only for a size below 1
	return plan
}

// runsItsSelects reports whether a statement takes parameters, and keeps no SELECT for later as a view does.
func runsItsSelects(root *pg.Node) bool {
	switch n := root.GetNode().(type) {
	case *pg.Node_SelectStmt, *pg.Node_InsertStmt, *pg.Node_UpdateStmt, *pg.Node_DeleteStmt, *pg.Node_MergeStmt, *pg.Node_DeclareCursorStmt:
		return true
	case *pg.Node_CreateTableAsStmt:
		return n.CreateTableAsStmt.GetObjtype() == pg.ObjectType_OBJECT_TABLE
	}
	return false
}

// unwrapExplain returns the statement inside an EXPLAIN, or any other as it is.
func unwrapExplain(root *pg.Node) (*pg.Node, *Explain) {
	stmt := root.GetExplainStmt()
	if stmt == nil {
		return root, nil
	}
	explain := &Explain{Format: "text"}
	for _, option := range stmt.GetOptions() {
		switch value := option.GetDefElem().GetArg(); option.GetDefElem().GetDefname() {
		case "analyze":
			explain.Analyze = value == nil || value.GetInteger().GetIval() == 1 || value.GetBoolean().GetBoolval() ||
				slices.Contains([]string{"true", "on"}, strings.ToLower(value.GetString_().GetSval()))
		case "format":
			explain.Format = strings.ToLower(value.GetString_().GetSval())
		}
	}
	empty := &pg.ExplainStmt{Options: stmt.GetOptions(), Query: selection(&pg.SelectStmt{})}
	var ok bool
	if explain.Prefix, ok = strings.CutSuffix(deparse(&pg.Node{Node: &pg.Node_ExplainStmt{ExplainStmt: empty}}), "SELECT"); !ok {
		return nil, nil
	}
	return stmt.GetQuery(), explain
}

// findSearches returns the same list for a tree and for a copy of it.
func findSearches(root *pg.Node) (searches []*Search) {
	var always *Reason
	if has[*pg.LockingClause](root) {
		always = reasonLocking
	}
	writes := slices.ContainsFunc(root.GetSelectStmt().GetWithClause().GetCtes(), func(cte *pg.Node) bool {
		return cte.GetCommonTableExpr().GetCtequery().GetSelectStmt() == nil
	})
	weights, total := map[*pg.SelectStmt]int{}, 0
	for _, at := range findSites(root) {
		readings := at.readings()
		if len(readings) == 0 {
			continue
		}
		weight := at.weight(weights)
		total += weight
		for _, s := range readings {
			s.Select, s.Top = len(weights), at.stmt == root.GetSelectStmt() && at.stmt.GetIntoClause() == nil && !writes
			if total > maxSelects {
				s.Reason = reasonTooMany
			}
			if s.Reason = cmp.Or(s.Reason, always); s.Reason == nil {
				s.Reason = s.read()
			}
			if s.Reason == nil {
				s.Outside = s.callsOutside(root)
			}
		}
		searches, weights[at.stmt] = append(searches, readings...), min(weight, maxSelects)
	}
	return searches
}

// weight is what settling a search costs Postgres's planner, as a number of
// plain searches. It makes two copies of the SELECT, with the searches in it.
func (at *site) weight(others map[*pg.SelectStmt]int) int {
	weight := 1
	inside := collect[*pg.SelectStmt](at.withQueries(&pg.Node{Node: &pg.Node_SelectStmt{SelectStmt: at.stmt}}))
	for other, its := range others {
		if slices.Contains(inside, other) {
			weight += 2 * its
		}
	}
	return weight
}

// read fills in a search, or says why restricting its rows could change the result.
func (s *Search) read() *Reason {
	if len(s.stmt.GetDistinctClause()) > 0 || len(s.stmt.GetGroupClause()) > 0 || s.stmt.GetHavingClause() != nil {
		return ReasonAllRows
	}
	for _, step := range []func() *Reason{s.readOrder, s.readWindows, s.readPage, s.readNames, s.readQuery} {
		if reason := step(); reason != nil {
			return reason
		}
	}
	s.readFilter()
	if s.Nullable && (s.NullsFirst || !s.Top) {
		return ReasonOuterJoin
	}
	return nil
}

// liftedOnlyQueries reports whether each use of the added parameter is in a
// score of the one searched column, so that Postgres would have given each
// literal that column's type.
func (p *Plan) liftedOnlyQueries(uses int) bool {
	first := p.Searches[0]
	for i, s := range p.Searches {
		if query, _ := asOperand(s.scoring.query, vectorTypes); query.Param != p.Params+1 || !proto.Equal(s.scoring.query, first.scoring.query) {
			return false
		}
		if s.Select != first.Select && (s.Table != first.Table || s.Column != first.Column) {
			return false
		}
		if i > 0 && s.Select == p.Searches[i-1].Select {
			continue
		}
		for _, node := range atThisLevel[proto.Message](slices.Concat(s.stmt.GetTargetList(), s.stmt.GetSortClause(),
			s.stmt.GetWindowClause(), conjuncts(s.stmt.GetWhereClause()))...) {
			if proto.Equal(node, s.scoring.node) {
				uses--
			}
		}
	}
	return uses == 0
}
