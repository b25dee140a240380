// Package explain writes the searches' part of an EXPLAIN, as text or as JSON.
package explain

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// The values of Search.AnsweredBy.
const (
	ByIndex    = "index"
	ByPostgres = "postgres"
)

// A Search is what EXPLAIN shows of one search. Programs read its JSON, so the keys never change.
type Search struct {
	Index         string   `json:"Index"`
	AnsweredBy    string   `json:"Answered By"`
	Reason        string   `json:"Reason,omitempty"`
	Remedy        string   `json:"Remedy,omitempty"`
	Kernel        string   `json:"Kernel,omitempty"`
	Recall        float64  `json:"Recall Target,omitempty"`
	Strategy      string   `json:"Strategy,omitempty"`
	FilterColumns []string `json:"Filter Columns,omitempty"`
	KeysFirst     bool     `json:"Settled First,omitempty"`
	Candidates    *int     `json:"Candidates,omitempty"`
	Rounds        int      `json:"Rounds,omitempty"`
	WaitTime      *float64 `json:"Wait Time,omitempty"`
	IndexTime     *float64 `json:"Index Time,omitempty"`
	PostgresTime  *float64 `json:"Postgres Time,omitempty"`
}

// Milliseconds returns a time as Search holds it.
func Milliseconds(d time.Duration) *float64 {
	return new(math.Round(float64(d)/float64(time.Microsecond)) / 1000)
}

// Lines returns the searches in the text format.
func Lines(searches ...Search) (lines []string) {
	for _, s := range searches {
		lines = append(lines, s.lines()...)
	}
	return lines
}

func (s Search) lines() []string {
	switch {
	case s.Reason != "":
		return []string{"Sindi Index on " + s.Index + ": not used, Postgres answers", "  Reason: " + s.Reason, "  Remedy: " + s.Remedy}
	case s.AnsweredBy == ByPostgres:
		return []string{"Sindi Index on " + s.Index + ": not used, a scan costs less", "  Strategy: " + s.Strategy}
	}
	lines := []string{"Sindi Index Search on " + s.Index, fmt.Sprintf("  Kernel: %s  Recall Target: %v", s.Kernel, s.Recall)}
	if lines = append(lines, "  Strategy: "+s.Strategy); s.KeysFirst {
		lines[len(lines)-1] += ", keys first"
	}
	if len(s.FilterColumns) > 0 {
		lines = append(lines, "  Filter Columns: "+strings.Join(s.FilterColumns, ", "))
	}
	switch {
	case s.WaitTime != nil:
		lines = append(lines, fmt.Sprintf("  Candidates: %d  Rounds: %d", *s.Candidates, s.Rounds),
			fmt.Sprintf("  Wait Time: %.3f ms  Index Time: %.3f ms  Postgres Time: %.3f ms", *s.WaitTime, *s.IndexTime, *s.PostgresTime))
	case s.Candidates != nil:
		lines = append(lines, fmt.Sprintf("  Candidates: %d", *s.Candidates))
	}
	return lines
}

// AddToJSON returns Postgres's plan with the searches as the member "Sindi" of its last object.
func AddToJSON(plan []byte, searches []Search) []byte {
	const end = "\n  }\n]"
	var member bytes.Buffer
	encoder := json.NewEncoder(&member)
	encoder.SetIndent("    ", "  ")
	encoder.SetEscapeHTML(false)
	head, ok := bytes.CutSuffix(plan, []byte(end))
	if !ok || encoder.Encode(searches) != nil {
		return plan
	}
	return fmt.Appendf(slices.Clip(head), ",\n    \"Sindi\": %s%s", bytes.TrimSpace(member.Bytes()), end)
}
