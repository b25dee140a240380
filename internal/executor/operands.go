package executor

import (
	"bytes"
	"math"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/pgvalue"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/search"
	"github.com/pgsindi/pgsindi/internal/vector"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// An evaluator has Postgres compute the operands that are expressions.
type evaluator interface {
	// columns returns the number of columns in the select list.
	columns() (int, error)
	limitAndOffset() (limit, offset pgwire.Param, err error)
	queryVector() (pgwire.Param, error)
}

// An operandReader reads a search's values from the statement's constants and parameters.
type operandReader struct {
	target      *target
	params      []pgwire.Param
	postgres    evaluator
	speculation *speculation // may have read the query vector already

	vector vector.Vector
}

// read sets the page, the query vector and the filter of a request.
func (o *operandReader) read(r *search.Request) (err error) {
	plan, table := o.target.plan, o.target.table
	if err := o.checkAssumptions(); err != nil {
		return err
	}
	if r.Limit, r.Offset, err = o.readPage(); err != nil {
		return err
	}
	if err := o.readVector(); err != nil {
		return err
	}
	r.Vector, r.JSONB = o.vector.Vector, table.ColumnType == pgtype.JSONBOID

	filters := plan.Filters
	if r.Threshold = o.readThreshold(); r.Threshold != nil {
		filters--
	}
	// Under row security, the work done for a value would tell how many hidden rows have it.
	if table.PlainEquals && !table.RowSecurity {
		r.Where = o.readConditions()
	}
	r.Filtered = filters > len(r.Where) || table.RowSecurity
	return nil
}

// value returns an operand as a parameter. A constant has no type.
func (o *operandReader) value(operand planner.Operand) pgwire.Param {
	if operand.Param == 0 {
		return pgwire.Param{Value: []byte(operand.Text)}
	}
	return o.params[operand.Param-1]
}

// same reports whether the two parameters of each pair are equal.
func (o *operandReader) same(pairs [][2]int) bool {
	return !slices.ContainsFunc(pairs, func(pair [2]int) bool {
		a, b := o.params[pair[0]-1], o.params[pair[1]-1]
		return a.Type != b.Type || a.Binary != b.Binary || (a.Value == nil) != (b.Value == nil) || !bytes.Equal(a.Value, b.Value)
	})
}

// checkAssumptions checks what the planner had to assume, since it sees no values and no catalog.
func (o *operandReader) checkAssumptions() error {
	assumed := &o.target.plan.Assumed
	if !o.same(assumed.Same) {
		return fallback.Because(planner.ReasonAllRows)
	}
	for _, number := range assumed.Finite {
		if _, ok := pgvalue.ReadNumber(o.params[number-1]); !ok {
			return fallback.Because(planner.ReasonSortKey)
		}
	}
	if assumed.Factor > 0 {
		if factor, _ := pgvalue.ReadNumber(o.params[assumed.Factor-1]); factor == -assumed.FactorValue {
			return fallback.Because(planner.ReasonWorstFirst)
		} else if factor != assumed.FactorValue {
			return fallback.Because(planner.ReasonSortKey)
		}
	}
	if assumed.Columns == 0 {
		return nil
	}
	columns, err := o.postgres.columns()
	if err == nil && columns != assumed.Columns {
		return fallback.Because(planner.ReasonSortKey)
	}
	return err
}

// readPage reads LIMIT and OFFSET. It caps them far above any number of candidates, so that no sum overflows.
func (o *operandReader) readPage() (limit, offset int, err error) {
	plan := o.target.plan
	limitParam, offsetParam := o.value(plan.Limit), o.value(plan.Offset)
	isPlain := func(p pgwire.Param) bool {
		_, ok := pgvalue.ReadInteger(p)
		return ok || p.Value == nil
	}
	if plan.Limit.Computed || plan.Offset.Computed || !isPlain(limitParam) || !isPlain(offsetParam) {
		if limitParam, offsetParam, err = o.postgres.limitAndOffset(); err != nil {
			return 0, 0, err
		}
	}
	rows, limited := pgvalue.ReadInteger(limitParam)
	skipped, _ := pgvalue.ReadInteger(offsetParam)
	switch {
	case !limited:
		return 0, 0, fallback.Because(planner.ReasonLimit)
	case rows <= 0 || skipped < 0:
		return 0, 0, errAsSent
	}
	const most = math.MaxInt32 / 8
	return int(min(rows, most)), int(min(skipped, most)), nil
}

func (o *operandReader) readVector() (err error) {
	query, table := o.target.plan.Query, o.target.table
	param := o.value(query)
	if query.Computed {
		if param, err = o.postgres.queryVector(); err != nil {
			return err
		}
	}
	cast, asText := query.Cast != "", pgvalue.IsText(param.Type) || param.Type == pgtype.JSONOID
	if cast && !table.CastFits || param.Type != 0 && param.Type != table.ColumnType && (!cast || !asText) {
		return fallback.Because(fallback.QueryType)
	}
	if o.speculation.hasVectorOf(o.target, param.Type) {
		o.vector = o.speculation.vector
	} else if o.vector.ReadQuery(vector.TypeOf(table.ColumnType), param.Binary && !asText, param.Value) != nil {
		return errAsSent // Postgres raises its own error.
	}
	if o.vector.Huge || o.vector.Tiny {
		return fallback.Because(fallback.QueryRange)
	}
	return nil
}

// readThreshold returns the filter's threshold, or nil if it has none that can be used.
func (o *operandReader) readThreshold() *search.Threshold {
	t := o.target.plan.Threshold
	if t == nil || !o.same(t.Same) {
		return nil
	}
	value, ok := pgvalue.ReadNumber(o.value(t.Value))
	if !ok || slices.Contains(pgvalue.FamilyOf(pgtype.Int8OID).Names, castName(t.Value)) && value != math.Trunc(value) {
		return nil
	}
	// Postgres may compare with the value as a float4, so the threshold is set a little lower.
	const float4Error = 1e-6
	return &search.Threshold{Product: t.Sign*value - float4Error*math.Abs(value), Strict: t.Strict}
}

// castName returns the name of the type that an operand is cast to, without its schema.
func castName(operand planner.Operand) string {
	return strings.Trim(strings.TrimPrefix(operand.Cast, `"pg_catalog".`), `"`)
}

// readConditions turns the equalities on filter columns into conditions on labels. It leaves
// out any equality whose values it cannot be sure of. Postgres applies all of them in any case.
func (o *operandReader) readConditions() (where []index.Condition) {
	filters := o.target.column.Filters
	for _, equality := range o.target.plan.Equalities {
		label := slices.IndexFunc(filters, func(c catalog.FilterColumn) bool { return c.Name == equality.Column })
		// The candidates would tell a role about a column that it may not read.
		if label < 0 || !o.target.table.Rights.MayRead(equality.Column) {
			continue
		}
		family := pgvalue.FamilyOf(filters[label].Type)
		if labels, ok := o.labels(family, equality); ok && (!equality.AsText || family == pgvalue.FamilyOf(pgtype.TextOID)) {
			where = append(where, index.Condition{Label: label, Values: labels})
		}
	}
	return where
}

func (o *operandReader) labels(family *pgvalue.Family, equality planner.Equality) (labels []uint32, ok bool) {
	for _, operand := range equality.Values {
		// Postgres prints a number anew when it is cast to text, so its text may differ from the statement's.
		numberAsText := operand.Param == 0 && !operand.Quoted && family == pgvalue.FamilyOf(pgtype.TextOID)
		if operand.Cast != "" && (!slices.Contains(family.Names, castName(operand)) || numberAsText) {
			return nil, false
		}
		values := []pgwire.Param{o.value(operand)}
		if equality.Array {
			if values, ok = pgvalue.Elements(values[0]); !ok {
				return nil, false
			}
		}
		for _, value := range values {
			if value.Value == nil {
				continue
			}
			text, ok := family.Print(value)
			if !ok || value.Type != 0 && pgvalue.FamilyOf(value.Type) != family && (operand.Cast == "" || !pgvalue.IsText(value.Type)) {
				return nil, false
			}
			labels = append(labels, column.Label([]byte(text)))
		}
	}
	return labels, true
}
