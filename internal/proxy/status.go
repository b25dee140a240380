package proxy

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/simd"
)

// The columns of SHOW sindi.status.
const (
	statusRelation = iota
	statusAttribute
	statusState
	statusRows
	statusBytes
	statusLag
	statusDetail
	statusColumns
)

var (
	// statusStandIn has the columns of the status. If it is ever run, it fails as SHOW would.
	statusStandIn = schema.Qualify(`SELECT ''::@text AS relation, ''::@text AS attribute, ''::@text AS state,
		0::@int8 AS rows, 0::@int8 AS bytes, 0::@int8 AS lag_bytes, @current_setting('sindi.status') AS detail`)
	// statusTwin has Postgres make the rows, in the formats that the client asked for.
	statusTwin = schema.Qualify(`SELECT relation, attribute, state,
		NULLIF(rows, '')::@int8 AS rows, NULLIF(bytes, '')::@int8 AS bytes, NULLIF(lag, '')::@int8 AS lag_bytes, detail, NULL::@float8
		FROM ROWS FROM (@unnest($1), @unnest($2), @unnest($3), @unnest($4), @unnest($5), @unnest($6), @unnest($7))
			AS s (relation, attribute, state, rows, bytes, lag, detail)`)

	// installedQuery has a row if pgsindi is installed, which says whether Citus hides shards and whether the session is doctor's.
	installedQuery = schema.Qualify(`SELECT @current_setting('` + schema.HideShards + `', true), @current_setting('` + schema.DoctorMark + `', true)
		FROM @pg_class c JOIN @pg_namespace n ON n.oid @= c.relnamespace
		WHERE n.nspname @= 'sindi' AND c.relname @= 'indexes'`)
	hideQuery    = schema.Qualify(`SELECT @set_config('` + schema.HideShards + `', $1, true)`)
	visibleQuery = `SELECT x.id, ` + schema.Fingerprint + schema.Qualify(`, c.oid::@regclass::@text AS relation, a.attname,
		@row_security_active(c.oid), `+walPosition("flush")+`
		FROM `) + schema.Indexes + schema.Qualify(`
		WHERE @has_schema_privilege(c.relnamespace, 'USAGE') AND @has_column_privilege(c.oid, a.attnum, 'SELECT')
		ORDER BY relation, a.attname`)
	// knownQuery is visibleQuery for the indexes that the replica knows of, given as JSON. It touches nothing in the schema sindi.
	knownQuery = schema.Qualify(`SELECT x.id, x.fingerprint, c.oid::@regclass::@text AS relation, a.attname, @row_security_active(c.oid), ` + walPosition("flush") + `
		FROM @jsonb_to_recordset($1::@jsonb) AS x (id @int8, fingerprint @text, relation @oid, attnum @int2)
		JOIN @pg_class c ON c.oid @= x.relation JOIN @pg_attribute a ON a.attrelid @= c.oid AND a.attnum @= x.attnum
		WHERE @has_schema_privilege(c.relnamespace, 'USAGE') AND @has_column_privilege(c.oid, a.attnum, 'SELECT')
		ORDER BY 3, a.attname`)
	// lostQuery has the indexes whose column is gone. Their table is still published.
	lostQuery = schema.Qualify(`SELECT c.oid::@regclass::@text AS relation, x.created_name,
		@format('the column has been dropped, or was renamed before a dump. Run sindi.create_index for the column that takes its place, '
			'or: SELECT sindi.drop_index(%L, %L);', c.oid::@regclass, x.created_name)
		FROM sindi.indexes x JOIN @pg_class c ON c.oid @= x.relation::@oid
		WHERE @has_schema_privilege(c.relnamespace, 'USAGE') AND @has_table_privilege(c.oid, 'SELECT')
			AND NOT EXISTS (SELECT FROM sindi.indexed_columns live WHERE live.id @= x.id)
		ORDER BY relation, x.created_name`)
)

// describeCalibration words the recall that was measured for each size of k.
func describeCalibration(all []index.Calibration) (text string) {
	for _, s := range all {
		if text += fmt.Sprintf("; k = %d, ", s.K); s.Filtered {
			text += "by filter columns, "
		}
		text += fmt.Sprintf("target %.6g: ", s.Target)
		if s.Effort == 0 {
			text += fmt.Sprintf("recall 1 (exact) after %d samples", s.Samples)
		} else {
			text += fmt.Sprintf("recall %.4f at effort %.1f over %d samples", s.Recall, s.Effort, s.Samples)
		}
	}
	return text
}

// status answers SHOW sindi.status, with the indexes that the client's role may read.
func (p *proxy) status(_ context.Context, call *pgwire.Call) (*pgwire.Result, error) {
	answers, err := call.Ask(pgwire.Query{SQL: installedQuery})
	if err != nil {
		return nil, err
	}
	if len(answers[0]) == 0 {
		const undefinedObject = "42704"
		return nil, &pgwire.Error{Code: undefinedObject, Message: "pgsindi is not installed in this database",
			Hint: cmp.Or(p.replica.ShardProblem(), `Run "pgsindi install".`)}
	}
	queries := []pgwire.Query{{SQL: visibleQuery}, {SQL: lostQuery}}
	if string(answers[0][0][1]) == "on" {
		// Doctor logs in as the proxy's role, which must run none of the installing role's code.
		known, _ := json.Marshal(p.replica.Known()) // numbers and strings cannot fail
		queries = []pgwire.Query{{SQL: knownQuery, Params: []pgwire.Param{textParam(string(known))}}}
	}
	if answers, err = askUnhidden(call, string(answers[0][0][0]) == "on", queries...); err != nil {
		return nil, err
	}

	var columns [statusColumns][]string
	add := func(row [statusColumns]string) {
		for i, value := range row {
			columns[i] = append(columns[i], value)
		}
	}
	for _, visible := range answers[0] {
		row, err := p.statusRow(visible)
		if err != nil {
			return nil, err
		}
		add(row)
	}
	for _, lost := range slices.Concat(answers[1:]...) {
		add([statusColumns]string{string(lost[0]), string(lost[1]), string(replica.Failed), "0", "0", "0", string(lost[2])})
	}
	if problem := p.replica.ShardProblem(); problem != "" {
		add([statusColumns]string{"(pending shards)", "", string(replica.Failed), "0", "0", "0", problem})
	}
	twin := pgwire.Query{SQL: statusTwin}
	for _, column := range columns {
		twin.Params = append(twin.Params, arrayParam(pgtype.TextArrayOID, column))
	}
	result, err := call.Try(twin)
	if err == nil {
		result.Tag = "SHOW"
	}
	return result, err
}

// askUnhidden asks with Citus's shards in pg_class.
func askUnhidden(call *pgwire.Call, hidden bool, queries ...pgwire.Query) ([][]pgwire.Row, error) {
	if !hidden {
		return call.Ask(queries...)
	}
	hide := func(value string) []pgwire.Query {
		return []pgwire.Query{{SQL: hideQuery, Params: []pgwire.Param{textParam(value)}}}
	}
	answers, err := call.Ask(slices.Concat(hide("off"), queries, hide("on"))...)
	if err != nil {
		return nil, err
	}
	return answers[1 : 1+len(queries)], nil
}

// statusRow turns a row of visibleQuery into one of the status. An empty number is NULL.
func (p *proxy) statusRow(visible pgwire.Row) (row [statusColumns]string, err error) {
	id, err := strconv.ParseInt(string(visible[0]), 10, 64)
	if err != nil {
		return row, err
	}
	fingerprint, rowSecurity := string(visible[1]), string(visible[4]) == "t"
	flushed, err := pglogrepl.ParseLSN(string(visible[5]))
	if err != nil {
		return row, err
	}

	status := p.replica.Status(id, fingerprint)
	row[statusRelation], row[statusAttribute] = string(visible[2]), string(visible[3])
	row[statusState], row[statusDetail] = string(status.State), status.Detail
	rows, bytes := status.Loaded, int64(0)
	row[statusLag] = "0"
	if status.Column != nil {
		rows, bytes = status.Column.Size()
		row[statusLag] = strconv.FormatInt(status.Column.Lag(flushed), 10)
		row[statusDetail] = simd.Kernel() + " kernel; searches: " + p.tally(id).String()
	}
	// The size would tell how many rows the policies hide, and each k how many of those a search met.
	if !rowSecurity {
		row[statusRows], row[statusBytes] = strconv.FormatInt(rows, 10), strconv.FormatInt(bytes, 10)
		if status.Column != nil {
			row[statusDetail] += describeCalibration(status.Column.Calibration())
		}
	}
	if status.Column != nil && status.Detail != "" {
		row[statusDetail] += "; " + status.Detail
	}
	return row, nil
}
