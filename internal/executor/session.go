package executor

import (
	"bytes"
	"cmp"
	"errors"
	"math/bits"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/pgvalue"
	"github.com/pgsindi/pgsindi/internal/search"
	"github.com/pgsindi/pgsindi/internal/search/cost"
	"github.com/pgsindi/pgsindi/internal/search/probe"
	"github.com/pgsindi/pgsindi/internal/vector"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// A session runs the rewritten statements of one search on the client's connection.
// It is the search.Session of that search, and the evaluator of its operands.
type session struct {
	execution *execution
	target    *target

	vector    vector.Vector
	queryText []byte // the query vector, if Postgres computed it
	// result has the rows of the last fetch of search.Rows, and empty is set if the last fetch had none.
	result *pgwire.Result
	empty  bool
}

// anyColumns is the width of rows whose number of columns is not known.
const anyColumns = -1

// ownParams returns the parameters that a search adds to its rewritten statements.
func (s *session) ownParams(depth int, keys [][]byte) []pgwire.Param {
	params := make([]pgwire.Param, planner.ParamKeys)
	params[planner.ParamVector] = pgwire.Param{Type: pgtype.TextOID, Value: s.queryText}
	params[planner.ParamDepth] = pgvalue.Int8(depth)
	params[planner.ParamRows] = pgwire.Param{Type: pgtype.Int8OID}
	params[planner.ParamLast] = pgwire.Param{Type: pgtype.Float8OID, Binary: true}
	return append(params, keyArrays(s.target.column.Key, keys)...)
}

func (s *session) depth() int { return s.target.request.Limit + s.target.request.Offset }

func (s *session) rewrite(kind planner.RewriteKind, own []pgwire.Param) (pgwire.Query, error) {
	r, t := &s.execution.rewriter, s.target
	sql, reason := r.draft.Rewrite(kind, t.plan, plannerKey(t.column))
	if reason != nil {
		return pgwire.Query{}, fallback.Because(reason)
	}
	// A generic plan would lock the partitions that only a parameter's value rules out.
	r.unprepared = r.unprepared || t.mayPrune() && len(t.plan.FilterParams) > 0
	return r.query(sql, own...), nil
}

// ask runs a query, and checks that its rows have the given number of columns.
func (s *session) ask(q pgwire.Query, columns int) ([]pgwire.Row, error) {
	defer addTime(&s.target.postgres, time.Now())
	answers, err := s.execution.call.Ask(q)
	if err != nil {
		return nil, err
	}
	if columns != anyColumns && slices.ContainsFunc(answers[0], func(row pgwire.Row) bool { return len(row) != columns }) {
		return nil, probe.ErrForged
	}
	return answers[0], nil
}

// askRow runs a rewritten statement that has at least one row, and returns the first.
func (s *session) askRow(kind planner.RewriteKind, own []pgwire.Param, columns int) (pgwire.Row, error) {
	q, err := s.rewrite(kind, own)
	if err != nil {
		return nil, err
	}
	rows, err := s.ask(q, columns)
	if err == nil && len(rows) == 0 {
		err = probe.ErrForged
	}
	if err != nil {
		return nil, err
	}
	return rows[0], nil
}

func addTime(total *time.Duration, since time.Time) { *total += time.Since(since) }

func (s *session) score(value []byte) search.Score {
	score, ok := pgvalue.ReadFloat8(value)
	return search.Score{Product: s.target.plan.Score.Sign() * score, Valid: ok}
}

var keyRewrites = map[search.What]planner.RewriteKind{search.Rows: planner.Best, search.Keys: planner.Best, search.Zeros: planner.Zeros, search.Nulls: planner.Nulls}

// Fetch implements search.Session. Under EXPLAIN it fetches keys in place of the client's rows.
func (s *session) Fetch(f search.Fetch) (page search.Page, err error) {
	if f.What == search.Rows && s.execution.explain == nil {
		page, err = s.fetchRows(f)
	} else {
		page, err = s.fetchKeys(keyRewrites[f.What], f.Keys)
	}
	switch s.empty = page.Rows == 0; {
	case !errors.Is(err, pgwire.ErrTooLarge):
		return page, err
	case f.What == search.Rows:
		return search.Page{TooLarge: true}, nil
	}
	return page, fallback.Because(fallback.ResultSize)
}

func (s *session) fetchRows(f search.Fetch) (search.Page, error) {
	e := s.execution
	q, err := s.rewrite(planner.Restricted, s.ownParams(0, f.Keys))
	if err != nil {
		return search.Page{}, err
	}
	pageOf := func(result *pgwire.Result) search.Page {
		return search.Page{Rows: result.Rows, Skipped: s.target.request.Offset, Last: s.score(result.Hidden)}
	}
	if f.Accept != nil && e.call.Finishable() {
		s.result, err = e.call.Finish(q, func(result *pgwire.Result) bool {
			accepted := f.Accept(pageOf(result))
			if accepted {
				// The client gets its rows now, and may ask for the status at once.
				s.target.outcome.Kind = search.Answered
				e.count(s.target)
			}
			return accepted
		})
	} else {
		s.result, err = e.call.Try(q)
	}
	if err != nil {
		return search.Page{}, err
	}
	return pageOf(s.result), nil
}

func (s *session) fetchKeys(kind planner.RewriteKind, keys [][]byte) (page search.Page, err error) {
	q, err := s.rewrite(kind, s.ownParams(s.depth(), keys))
	if err != nil {
		return page, err
	}
	width := len(s.target.column.Key)
	q.Formats = append(make([]int16, width), pgproto3.BinaryFormat)
	rows, err := s.ask(q, width+1)
	page = search.Page{Rows: len(rows), Keys: make([]search.ScoredKey, len(rows))}
	for i, row := range rows {
		page.Last = s.score(row[width])
		page.Keys[i] = search.ScoredKey{Key: appendKey(nil, row[:width]), Score: page.Last}
	}
	return page, err
}

// pin restricts the statement's draft to the keys of a page.
func (s *session) pin(page search.Page) {
	r, t := &s.execution.rewriter, s.target
	keys := make([][]byte, len(page.Keys))
	for i, row := range page.Keys {
		keys[i] = row.Key
	}
	own := s.ownParams(s.depth(), keys)
	if own[planner.ParamRows] = pgvalue.Int8(page.Rows); page.Last.Valid {
		own[planner.ParamLast] = pgvalue.Float8(t.plan.Score.Sign() * page.Last.Product)
	}
	r.draft, r.params = r.draft.Pin(t.plan, plannerKey(t.column)), slices.Concat(r.params, own)
}

var planTotals = regexp.MustCompile(`\.\.([0-9.]+) rows=([0-9]+) width=[0-9]+\)$`)

// Estimate implements search.Session.
func (s *session) Estimate() (e cost.Estimate, err error) {
	q, err := s.rewrite(planner.Estimate, nil)
	if err != nil {
		return e, err
	}
	plan, err := s.ask(q, 1)
	if err != nil || len(plan) == 0 {
		return e, cmp.Or(err, probe.ErrForged)
	}
	totals := planTotals.FindSubmatch(plan[0][0])
	if totals == nil {
		return e, errors.New("EXPLAIN gave no estimate")
	}
	e.Cost, _ = strconv.ParseFloat(string(totals[1]), 64)
	e.Rows, _ = strconv.ParseFloat(string(totals[2]), 64)
	// With other tables or with partitions, the scan may be of a small one.
	e.SeqScan = !s.target.request.Joined && !s.target.column.Partitioned &&
		slices.ContainsFunc(plan, func(line pgwire.Row) bool { return bytes.Contains(line[0], []byte("Seq Scan on ")) })
	return e, nil
}

var sortNode = regexp.MustCompile(`^ *(-> +)?Sort +\(`)

// TiesNeedSort implements search.Session.
func (s *session) TiesNeedSort(what search.What) (bool, error) {
	q, err := s.rewrite(keyRewrites[what], s.ownParams(s.depth(), nil))
	if err != nil {
		return false, err
	}
	q.SQL = "EXPLAIN " + q.SQL
	plan, err := s.ask(q, 1)
	return slices.ContainsFunc(plan, func(line pgwire.Row) bool { return sortNode.Match(line[0]) }), err
}

// Passing implements search.Session.
func (s *session) Passing(limit int, expected float64, visit func(key []byte)) error {
	defer addTime(&s.target.postgres, time.Now())
	q, err := s.rewrite(planner.Passing, s.ownParams(limit, nil))
	if err != nil {
		return err
	}
	// Postgres would otherwise keep one plan, both for values that few rows have and for those that many have.
	q.Variant += strconv.Itoa(bits.Len(uint(expected)) / 3)
	// If the session could name a hidden key here, the ranking would tell it about that row's vector.
	if s.target.table.RowSecurity {
		q.Unprepared = true
		if _, err := s.execution.call.Ask(pgwire.Query{SQL: sameEncodingSQL, Unprepared: true}); err != nil {
			return err
		}
	}
	key := []byte{}
	return s.execution.call.Each(q, func(row pgwire.Row) {
		if len(row) != len(s.target.column.Key) || row[0] == nil {
			visit(nil)
			return
		}
		key = appendKey(key[:0], row)
		visit(key)
	})
}

// Position implements search.Session.
func (s *session) Position() (mvcc.Position, error) {
	defer addTime(&s.target.postgres, time.Now())
	return probe.Position(s.execution.call)
}

// Verify implements search.Session.
func (s *session) Verify() error {
	t := s.target
	// The statement's lock on a partitioned table does not keep its partitions from being changed.
	if t.column.Partitioned {
		if version, err := probe.Version(s.execution.call, t.plan); err != nil {
			return err
		} else if version != t.table.Version {
			return fallback.Because(fallback.NotReady)
		}
	}
	// If a computed query vector has changed, a restricted statement has no rows.
	if used := s.queryText; t.plan.Query.Computed && s.empty {
		if _, err := s.queryVector(); err != nil {
			return err
		} else if !bytes.Equal(s.queryText, used) {
			return fallback.Because(fallback.ConcurrentCommits)
		}
	}
	return nil
}

func (s *session) columns() (int, error) {
	if s.target.plan.Top && s.execution.explain == nil {
		return s.execution.call.Columns(), nil
	}
	row, err := s.askRow(planner.Width, s.ownParams(0, nil), anyColumns)
	return len(row) - len(s.target.column.Key) - 1, err
}

func (s *session) limitAndOffset() (limit, offset pgwire.Param, err error) {
	row, err := s.askRow(planner.Page, s.ownParams(0, nil), 2)
	if err == nil {
		limit.Value, offset.Value = row[0], row[1]
	}
	return limit, offset, err
}

func (s *session) queryVector() (vector pgwire.Param, err error) {
	q, err := s.rewrite(planner.Vector, s.ownParams(0, nil))
	if err != nil {
		return vector, err
	}
	switch rows, err := s.ask(q, 2); {
	case err != nil:
		return vector, err
	case len(rows) > 1:
		return vector, fallback.Because(planner.ReasonQuery)
	case len(rows) == 0:
		return vector, errAsSent
	default:
		s.queryText, vector.Value = rows[0][0], rows[0][0]
		vector.Type, err = pgvalue.ReadOID(rows[0][1])
		return vector, err
	}
}
