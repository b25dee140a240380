package proxy

import (
	"bytes"
	"math"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/vector"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// readOperands takes the page, the query vector and what the index can apply of the filter from the parameters.
func (s *search) readOperands() error {
	for _, step := range []func() error{s.checkAssumptions, s.readPage, s.readQuery} {
		if err := step(); err != nil {
			return err
		}
	}
	left := s.Filters
	if s.threshold = math.Inf(-1); s.readThreshold() {
		left--
	}
	// Under row security, the work done for a value would tell how many hidden rows have it.
	if s.plainEquals && !s.rowSecurity {
		s.readConditions()
	}
	s.filtered = left > len(s.where) || s.rowSecurity
	return nil
}

// value returns an operand as a parameter; a constant has no type.
func (e *execution) value(operand planner.Operand) pgwire.Param {
	if operand.Param == 0 {
		return pgwire.Param{Value: []byte(operand.Text)}
	}
	return e.params[operand.Param-1]
}

func (e *execution) same(pairs [][2]int) bool {
	return !slices.ContainsFunc(pairs, func(pair [2]int) bool {
		a, b := e.params[pair[0]-1], e.params[pair[1]-1]
		return a.Type != b.Type || a.Binary != b.Binary || (a.Value == nil) != (b.Value == nil) || !bytes.Equal(a.Value, b.Value)
	})
}

func (s *search) checkAssumptions() error {
	assumed := &s.Assumed
	if !s.same(assumed.Same) {
		return decline(planner.ReasonAllRows)
	}
	for _, number := range assumed.Finite {
		if _, ok := readNumber(s.params[number-1]); !ok {
			return decline(planner.ReasonSortKey)
		}
	}
	if assumed.Factor > 0 {
		if factor, _ := readNumber(s.params[assumed.Factor-1]); factor == -assumed.FactorValue {
			return decline(planner.ReasonWorstFirst)
		} else if factor != assumed.FactorValue {
			return decline(planner.ReasonSortKey)
		}
	}
	if assumed.Columns == 0 {
		return nil
	}
	columns, err := s.columns()
	if err == nil && columns != assumed.Columns {
		return decline(planner.ReasonSortKey)
	}
	return err
}

// columns returns how many the SELECT has.
func (s *search) columns() (int, error) {
	if s.call != nil && s.Top && s.explain == nil {
		return s.call.Columns(), nil
	}
	rows, err := s.askTwin(planner.Width, s.ownParams(0, nil))
	if err != nil {
		return 0, err
	}
	return len(rows[0]) - len(s.key) - 1, nil
}

// readPage reads LIMIT and OFFSET. It caps them, far above any number of candidates.
func (s *search) readPage() error {
	values := []pgwire.Param{s.value(s.Limit), s.value(s.Offset)}
	plain := !s.Limit.Computed && !s.Offset.Computed && !slices.ContainsFunc(values, func(p pgwire.Param) bool {
		_, ok := readInteger(p)
		return !ok && p.Value != nil
	})
	if !plain {
		rows, err := s.askTwin(planner.Page, s.ownParams(0, nil))
		if err != nil {
			return err
		}
		values = []pgwire.Param{{Value: rows[0][0]}, {Value: rows[0][1]}}
	}
	limit, limited := readInteger(values[0])
	offset, _ := readInteger(values[1])
	switch {
	case !limited:
		return decline(planner.ReasonLimit)
	case limit <= 0 || offset < 0:
		return errRelay
	}
	s.limit, s.offset = int(min(limit, math.MaxInt32/8)), int(min(offset, math.MaxInt32/8))
	return nil
}

// depth is how many rows that pass the filter make up the page and those before it.
func (s *search) depth() int { return s.limit + s.offset }

func (s *search) readQuery() (err error) {
	param := s.value(s.Query)
	if s.Query.Computed {
		if param, err = s.computeQuery(); err != nil {
			return err
		}
		s.queryText = param.Value
	}
	cast, asText := s.Query.Cast != "", isText(param.Type) || param.Type == pgtype.JSONOID
	if cast && !s.castFits || param.Type != 0 && param.Type != s.columnType && (!cast || !asText) {
		return decline(reasonQueryType)
	}
	if s.readEarly() {
		s.query = s.early.vector
	} else if s.query.ReadQuery(vector.TypeOf(s.columnType), param.Binary && !asText, param.Value) != nil {
		return errRelay
	}
	if s.query.Huge || s.query.Tiny {
		return decline(reasonQueryRange)
	}
	return nil
}

func (s *search) computeQuery() (pgwire.Param, error) {
	rows, err := s.askTwin(planner.Vector, s.ownParams(0, nil))
	switch {
	case err != nil:
		return pgwire.Param{}, err
	case len(rows) > 1:
		return pgwire.Param{}, decline(planner.ReasonQuery)
	case len(rows) == 0:
		return pgwire.Param{}, errRelay
	}
	oid, err := readOID(rows[0][1])
	return pgwire.Param{Type: oid, Value: rows[0][0]}, err
}

// readThreshold reports whether the filter has a threshold that can be used.
func (s *search) readThreshold() bool {
	t := s.Threshold
	if t == nil || !s.same(t.Same) {
		return false
	}
	value, ok := readNumber(s.value(t.Value))
	if !ok || slices.Contains([]string{"int2", "int4", "int8"}, castName(t.Value)) && value != math.Trunc(value) {
		return false
	}
	const float4Error = 1e-6
	s.threshold = t.Sign*value - float4Error*math.Abs(value)
	return true
}
