package proxy

import (
	"fmt"
	"math/bits"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// restrict runs the client's statement on the candidates alone, and checks the
// result. If these are the first candidates and those did
// last time, the statement shares a round trip with its commit.
func (s *search) restrict(c *candidates, first bool) (page *pgwire.Result, passed bool, err error) {
	sql, reason := s.plan.Restricted(s.keyColumns())
	if reason != nil {
		return nil, false, decline(reason)
	}
	twin := s.twin(sql, keyParams(s.column.Key(), c.keys)...)
	if first && s.hunch != nil && s.hunch.easy && s.call.Finishable() {
		page, err = s.call.Finish(twin, func(page *pgwire.Result) bool {
			if !s.check(page, c) {
				return false
			}
			s.count() // before the client can look at the status
			return true
		})
		return page, err == nil, err
	}
	page, err = s.call.Try(twin)
	return page, err == nil && s.check(page, c), err
}

// unrestricted runs the client's statement on all rows. A short page only ever
// comes from here, since no list of keys can show that no other row passes.
// When few rows are left to score, that is the index's answer and no fallback.
func (s *search) unrestricted() (*pgwire.Result, error) {
	sql, reason := s.plan.Unrestricted()
	if s.eligible() > maxCandidates {
		reason = reasonCandidates
	}
	if reason != nil {
		return nil, decline(reason)
	}
	return s.call.Try(s.twin(sql))
}

// fetchPassing fetches the keys that pass the filter, and turns to ranking them unless they are too many.
func (s *search) fetchPassing() error {
	sql, reason := s.plan.Passing(s.keyColumns())
	if reason != nil {
		return decline(reason)
	}
	answers, err := s.call.Ask(s.twin(sql, pgwire.Param{Type: pgtype.Int8OID, Value: []byte(strconv.Itoa(maxCandidates + 1))}))
	if err != nil {
		return err
	}
	s.passing = make([][]byte, len(answers[0]))
	s.ranking = len(s.passing) <= maxCandidates
	for i, row := range answers[0] {
		for column, text := range row {
			s.passing[i] = replica.AppendKey(s.passing[i], column, text)
		}
	}
	return nil
}

func (s *search) twin(sql string, added ...pgwire.Param) pgwire.Query {
	// A twin is not kept once the name means another table, nor once the table
	// has grown, since a plan made while it was small scans it.
	sizeClass := bits.Len(uint(s.view.Vectors.Len()+s.view.Nulls.Len())) / 2
	return pgwire.Query{
		SQL: sql, Variant: fmt.Sprint(s.indexID, sizeClass), Reparse: s.plan.Contextual, Params: slices.Concat(s.params, added),
	}
}

func (s *search) keyColumns() []planner.KeyColumn {
	columns := make([]planner.KeyColumn, len(s.column.Key()))
	for i, column := range s.column.Key() {
		columns[i] = planner.KeyColumn{Name: column.Name, Equals: column.Equals, AsIndexed: column.AsIndexed, Cast: column.Cast}
	}
	return columns
}
