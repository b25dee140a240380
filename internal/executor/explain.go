package executor

import (
	"strings"

	"github.com/pgsindi/pgsindi/internal/search"
	"github.com/pgsindi/pgsindi/internal/search/explain"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/simd"
)

// runExplain runs an EXPLAIN, and adds the searches behind Postgres's plan. For XML and YAML they come as a notice.
func (e *execution) runExplain(q pgwire.Query, targets []*target) (*pgwire.Result, error) {
	result, err := e.call.Run(q)
	if err != nil {
		return nil, err
	}
	searches := make([]explain.Search, len(targets))
	for i, t := range targets {
		searches[i] = e.explanation(t)
	}
	result.Tag = "EXPLAIN"
	result.Edit(func(rows []pgwire.Row) []pgwire.Row {
		switch {
		case e.explain.Format == "text":
			for _, line := range explain.Lines(searches...) {
				rows = append(rows, pgwire.Row{[]byte(line)})
			}
		case e.explain.Format == "json" && len(rows) == 1 && len(rows[0]) == 1:
			rows[0][0] = explain.AddToJSON(rows[0][0], searches)
		default:
			e.notify(explain.Lines(searches...))
		}
		return rows
	})
	return result, nil
}

func (e *execution) notify(lines []string) {
	e.call.Notify(&pgwire.Error{Code: successfulCompletion, Message: strings.Join(lines, "\n")})
}

func (e *execution) explanation(t *target) explain.Search {
	outcome := t.outcome
	if why := outcome.Fallback; why != nil {
		return explain.Search{
			Index: t.plan.Name, AnsweredBy: explain.ByPostgres, Reason: strings.TrimSuffix(why.Cause+". "+why.Detail, ". "), Remedy: why.Remedy,
		}
	}
	if outcome.Kind == search.Scan {
		return explain.Search{Index: t.plan.Name, AnsweredBy: explain.ByPostgres, Strategy: "all rows"}
	}
	x := explain.Search{
		Index: t.plan.Name, AnsweredBy: explain.ByIndex, Kernel: simd.Kernel(), Recall: e.settings.recall, KeysFirst: outcome.Kind == search.Restrict,
	}
	if t.table.RowSecurity {
		// Everything else depends on the rows that the policies hide.
		x.Strategy = "row security"
		return x
	}
	for _, condition := range t.request.Where {
		x.FilterColumns = append(x.FilterColumns, t.column.Filters[condition.Label].Name)
	}
	x.Strategy, x.Candidates = outcome.Report.Strategy.String(), &outcome.Report.Candidates
	if e.explain.Analyze {
		x.Rounds = outcome.Report.Rounds
		x.WaitTime, x.IndexTime, x.PostgresTime = explain.Milliseconds(t.wait), explain.Milliseconds(t.index), explain.Milliseconds(t.postgres)
	}
	return x
}
