package proxy

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/simd"
)

// A report is what a search has done.
type report struct {
	rounds, candidates    int
	settled, allRows      bool
	wait, index, postgres stopwatch
}

type stopwatch time.Duration

func (s *stopwatch) since(start time.Time) { *s += stopwatch(time.Since(start)) }

func (s stopwatch) milliseconds() *float64 {
	return new(math.Round(float64(s)/float64(time.Microsecond)) / 1000)
}

// An explanation is a search's part of an EXPLAIN.
type explanation struct {
	Index         string   `json:"Index"`
	AnsweredBy    string   `json:"Answered By"`
	Reason        string   `json:"Reason,omitempty"`
	Remedy        string   `json:"Remedy,omitempty"`
	Kernel        string   `json:"Kernel,omitempty"`
	Recall        float64  `json:"Recall Target,omitempty"`
	Strategy      string   `json:"Strategy,omitempty"`
	FilterColumns []string `json:"Filter Columns,omitempty"`
	Settled       bool     `json:"Settled First,omitempty"`
	Candidates    *int     `json:"Candidates,omitempty"`
	Rounds        int      `json:"Rounds,omitempty"`
	WaitTime      *float64 `json:"Wait Time,omitempty"`
	IndexTime     *float64 `json:"Index Time,omitempty"`
	PostgresTime  *float64 `json:"Postgres Time,omitempty"`
}

func (s *search) explanation() explanation {
	if r := s.refusal; r != nil {
		return explanation{Index: s.Name, AnsweredBy: "postgres", Reason: strings.TrimSuffix(r.Cause+". "+r.detail, ". "), Remedy: r.Remedy}
	}
	x := explanation{Index: s.Name, AnsweredBy: "index", Kernel: simd.Kernel(), Recall: s.recall, Settled: s.report.settled}
	for _, condition := range s.where {
		x.FilterColumns = append(x.FilterColumns, s.column.Filters()[condition.Label].Name)
	}
	switch {
	case s.rowSecurity:
		// All else depends on the rows that the policies hide.
		x.Strategy = "row security"
		return x
	case s.report.allRows:
		x.Strategy = "all rows"
	case s.ranks:
		x.Strategy = "rank"
	case s.filtered:
		x.Strategy = "widen"
	default:
		x.Strategy = "top"
	}
	if x.Candidates = new(s.want); s.ranks {
		x.Candidates = new(s.depth())
	}
	if r := &s.report; s.explain.Analyze {
		x.Candidates, x.Rounds = &r.candidates, r.rounds
		x.WaitTime, x.IndexTime, x.PostgresTime = r.wait.milliseconds(), r.index.milliseconds(), r.postgres.milliseconds()
	}
	return x
}

func (x explanation) lines() []string {
	if x.Reason != "" {
		return []string{"Sindi Index on " + x.Index + ": not used, Postgres answers", "  Reason: " + x.Reason, "  Remedy: " + x.Remedy}
	}
	lines := []string{"Sindi Index Search on " + x.Index, fmt.Sprintf("  Kernel: %s  Recall Target: %v", x.Kernel, x.Recall)}
	if lines = append(lines, "  Strategy: "+x.Strategy); x.Settled {
		lines[len(lines)-1] += ", keys settled first"
	}
	if len(x.FilterColumns) > 0 {
		lines = append(lines, "  Filter Columns: "+strings.Join(x.FilterColumns, ", "))
	}
	switch {
	case x.WaitTime != nil:
		lines = append(lines, fmt.Sprintf("  Candidates: %d  Rounds: %d", *x.Candidates, x.Rounds),
			fmt.Sprintf("  Wait Time: %.3f ms  Index Time: %.3f ms  Postgres Time: %.3f ms", *x.WaitTime, *x.IndexTime, *x.PostgresTime))
	case x.Candidates != nil:
		lines = append(lines, fmt.Sprintf("  Candidates: %d", *x.Candidates))
	}
	return lines
}

// runExplain runs an EXPLAIN, and adds the searches behind Postgres's plan. In
// the formats that it does not write, they come as a notice.
func (e *execution) runExplain(q pgwire.Query, last ...*search) (*pgwire.Result, error) {
	result, err := e.call.Run(q)
	if err != nil {
		return nil, err
	}
	var all []explanation
	var lines []string
	for _, s := range slices.Concat(e.taken, last) {
		x := s.explanation()
		all, lines = append(all, x), append(lines, x.lines()...)
	}
	result.Tag = "EXPLAIN"
	result.Edit(func(rows []pgwire.Row) []pgwire.Row {
		switch e.explain.Format {
		case "text":
			for _, line := range lines {
				rows = append(rows, pgwire.Row{[]byte(line)})
			}
		case "json":
			rows[0][0] = withMember(rows[0][0], "Sindi", all)
		default:
			e.notify(lines)
		}
		return rows
	})
	return result, nil
}

func (e *execution) notify(lines []string) {
	e.call.Notify(&pgwire.Error{Code: successfulCompletion, Message: strings.Join(lines, "\n")})
}

// withMember adds a member to the last object of a plan in JSON.
func withMember(plan []byte, name string, value any) []byte {
	const end = "\n  }\n]"
	var member bytes.Buffer
	encoder := json.NewEncoder(&member)
	encoder.SetIndent("    ", "  ")
	encoder.SetEscapeHTML(false)
	head, ok := bytes.CutSuffix(plan, []byte(end))
	if !ok || encoder.Encode(value) != nil {
		return plan
	}
	return fmt.Appendf(slices.Clip(head), ",\n    %q: %s%s", name, bytes.TrimSpace(member.Bytes()), end)
}
