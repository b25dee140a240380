package executor

import (
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/pgvalue"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/search"
	"github.com/pgsindi/pgsindi/internal/search/probe"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// readRequest describes the request for a search of a jsonb column whose index has the filter column tenant.
func readRequest(t *testing.T, sql string, rowSecurity bool, params ...pgwire.Param) string {
	t.Helper()
	plan, literal := planner.New().Plan([]byte(sql), false)
	if plan == nil || plan.Searches[0].Reason != nil {
		t.Fatalf("%s has the plan %+v", sql, plan)
	}
	table := &probe.Table{Access: probe.Access{RowSecurity: rowSecurity}, Catalog: probe.Catalog{ColumnType: pgtype.JSONBOID, PlainEquals: true}}
	params, err := withLiteral(plan, params, literal, table.ColumnType)
	if err != nil {
		t.Fatal(err)
	}
	indexed := new(column.Column)
	indexed.Filters = []catalog.FilterColumn{{Name: "tenant", Type: pgtype.Int4OID}}
	reader := &operandReader{target: &target{plan: plan.Searches[0], table: table, column: indexed}, params: params, postgres: noEvaluator{}}
	var r search.Request
	err = reader.read(&r)
	switch refusal, _ := errors.AsType[*fallback.Error](err); {
	case refusal != nil:
		return refusal.Name
	case errors.Is(err, errAsSent):
		return "as sent"
	case err != nil:
		t.Fatal(err)
	}
	text := fmt.Sprintf("%d terms, %d after %d", len(r.Vector.Weights), r.Limit, r.Offset)
	for _, condition := range r.Where {
		text += fmt.Sprintf(", %d tenants", len(condition.Values))
	}
	if r.Threshold != nil {
		text += fmt.Sprintf(", from %.3f (strict: %v)", r.Threshold.Product, r.Threshold.Strict)
	}
	if r.Filtered {
		text += ", filtered"
	}
	return text
}

func TestOperands(t *testing.T) {
	const score = `sparse_ip(v, '{"a": 1, "b": 2}')`
	jsonb := func(text string) pgwire.Param { return pgwire.Param{Type: pgtype.JSONBOID, Value: []byte(text)} }
	for _, c := range []struct {
		rest   string
		params []pgwire.Param
		want   string
	}{
		{"ORDER BY " + score + " LIMIT 3 OFFSET 4", nil, "2 terms, 3 after 4"},
		{"ORDER BY " + score + " LIMIT $1", []pgwire.Param{pgvalue.Int8(7)}, "2 terms, 7 after 0"},
		{"ORDER BY " + score + " LIMIT $1", []pgwire.Param{{Type: pgtype.Int8OID}}, "limit"},
		{"ORDER BY " + score + " LIMIT 0", nil, "as sent"},
		{"ORDER BY sparse_ip(v, $1) LIMIT 1", []pgwire.Param{jsonb(`{"a"`)}, "as sent"},
		{"ORDER BY sparse_ip(v, $1) LIMIT 1", []pgwire.Param{jsonb(`{"a": 1e99}`)}, "query_range"},
		{"ORDER BY sparse_ip(v, $1) LIMIT 1", []pgwire.Param{pgvalue.Int8(1)}, "query_type"},
		{"ORDER BY " + score + " * $1 LIMIT 1", []pgwire.Param{pgvalue.Int8(-1)}, "worst_first"},
		{"WHERE tenant IN (1, $1) ORDER BY " + score + " LIMIT 1", []pgwire.Param{pgvalue.Int8(2)}, "2 terms, 1 after 0, 2 tenants"},
		{"WHERE tenant = 1.5 ORDER BY " + score + " LIMIT 1", nil, "2 terms, 1 after 0, filtered"},
		{"WHERE tenant = 1 AND title = 'x' ORDER BY " + score + " LIMIT 1", nil, "2 terms, 1 after 0, 1 tenants, filtered"},
		{"WHERE " + score + " < -2 ORDER BY " + score + " LIMIT 1", nil, "2 terms, 1 after 0, from 2.000 (strict: true)"},
		{"WHERE -" + score + " >= 2 ORDER BY " + score + " LIMIT 1", nil, "2 terms, 1 after 0, from 2.000 (strict: false)"},
	} {
		if got := readRequest(t, "SELECT id FROM docs "+c.rest, false, c.params...); got != c.want {
			t.Errorf("%s: got %q, want %q", c.rest, got, c.want)
		}
	}

	if got := readRequest(t, "SELECT id FROM docs WHERE tenant = 1 ORDER BY "+score+" LIMIT 1", true); got != "2 terms, 1 after 0, filtered" {
		t.Errorf("under row security, a filter column gives %q", got)
	}
}
