package proxy

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/pgvalue"
	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/internal/search/probe"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/simd"
)

// statusWait is the longest that the status waits for the replica to read the catalog again.
const statusWait = time.Second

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
	// statusStandIn is prepared in place of SHOW sindi.status, whose columns it has. If it is ever run, it fails as SHOW would.
	statusStandIn = schema.Qualify(`SELECT ''::@text AS relation, ''::@text AS attribute, ''::@text AS state,
		0::@int8 AS rows, 0::@int8 AS bytes, 0::@int8 AS lag_bytes, @current_setting('sindi.status') AS detail`)
	// statusRowsSQL has Postgres make the rows from an array for each column, in the formats that the client asked for.
	statusRowsSQL = schema.Qualify(`SELECT relation, attribute, state,
		NULLIF(rows, '')::@int8 AS rows, NULLIF(bytes, '')::@int8 AS bytes, NULLIF(lag, '')::@int8 AS lag_bytes, detail, NULL::@float8
		FROM ROWS FROM (@unnest($1), @unnest($2), @unnest($3), @unnest($4), @unnest($5), @unnest($6), @unnest($7))
			AS s (relation, attribute, state, rows, bytes, lag, detail)`)

	// installedSQL has a row for each published table, or one with NULL if there is none. It has no row unless pgsindi is installed.
	installedSQL = schema.Qualify(`SELECT r.prrelid FROM @pg_class c JOIN @pg_namespace n ON n.oid @= c.relnamespace
		LEFT JOIN (@pg_publication_rel r JOIN @pg_publication p ON p.oid @= r.prpubid) ON p.pubname @= '` + schema.Publication + `'
		WHERE n.nspname @= 'sindi' AND c.relname @= 'indexes'`)
	// readableSQL takes the tables, numbers and names of some columns, and has a row for each that the role may read. The number 0 stands
	// for the whole table. It goes by functions and not by pg_class, where Citus hides the shards.
	readableSQL = schema.Qualify(`SELECT n, oid::@regclass::@text AS relation, @row_security_active(oid),
			@format('SELECT sindi.drop_index(%L, %L);', oid::@regclass, attribute)
		FROM ROWS FROM (@unnest($1), @unnest($2), @unnest($3)) WITH ORDINALITY AS x (oid, attnum, attribute, n)
		WHERE @has_schema_privilege((@pg_identify_object_as_address('@pg_class'::@regclass::@oid, oid, 0)).object_names[1], 'USAGE')
			AND CASE WHEN attnum @= 0 THEN @has_table_privilege(oid, 'SELECT') ELSE @has_column_privilege(oid, attnum, 'SELECT') END
		ORDER BY attnum @= 0, relation, attribute`)
)

// The columns of readableSQL.
const (
	readableNumber = iota
	readableRelation
	readableRowSecurity
	readableDrop
)

// status answers SHOW sindi.status, with the indexes that the client's role may read.
// The statements that decide which those are cannot be replaced by the session.
func (p *proxy) status(ctx context.Context, call *pgwire.Call) (*pgwire.Result, error) {
	answers, err := call.Ask(pgwire.Query{SQL: installedSQL, Unprepared: true})
	if err != nil {
		return nil, err
	}
	if len(answers[0]) == 0 {
		const undefinedObject = "42704"
		return nil, &pgwire.Error{Code: undefinedObject, Message: "pgsindi is not installed in this database",
			Hint: cmp.Or(p.replica.ShardProblem(), `Run "pgsindi install".`)}
	}
	position, err := probe.Position(call)
	if err != nil {
		return nil, err
	}
	indexes := p.listIndexes(ctx, position.Snapshot, answers[0])

	var tables, attnums, names []string
	for _, x := range indexes {
		tables, attnums, names = append(tables, fmt.Sprint(x.Table)), append(attnums, fmt.Sprint(x.Attnum)), append(names, x.Attribute)
	}
	if answers, err = call.Ask(pgwire.Query{SQL: readableSQL, Unprepared: true, Params: []pgwire.Param{
		pgvalue.Array(pgtype.OIDArrayOID, tables), pgvalue.Array(pgtype.Int2ArrayOID, attnums), pgvalue.Array(pgtype.NameArrayOID, names),
	}}); err != nil {
		return nil, err
	}

	var columns [statusColumns][]string
	add := func(row [statusColumns]string) {
		for i, value := range row {
			columns[i] = append(columns[i], value)
		}
	}
	for _, readable := range answers[0] {
		n, _ := strconv.Atoi(string(readable[readableNumber]))
		add(p.statusRow(indexes[n-1], readable, position.Flushed))
	}
	if problem := p.replica.ShardProblem(); problem != "" {
		add([statusColumns]string{"(pending shards)", "", string(replica.Failed), "0", "0", "0", problem})
	}
	rows := pgwire.Query{SQL: statusRowsSQL}
	for _, column := range columns {
		rows.Params = append(rows.Params, pgvalue.Array(pgtype.TextArrayOID, column))
	}
	result, err := call.Try(rows)
	if err == nil {
		result.Tag = "SHOW"
	}
	return result, err
}

// listIndexes returns the replica's indexes. While the replica cannot use the catalog, it may not know
// all of them, so each other published table is listed too, with the replica's own status.
func (p *proxy) listIndexes(ctx context.Context, snapshot mvcc.Snapshot, published []pgwire.Row) []replica.Listed {
	ctx, cancel := context.WithTimeout(ctx, statusWait)
	defer cancel()
	indexes, global := p.replica.List(ctx, snapshot)
	if global.State == "" {
		return indexes
	}
	for _, row := range published {
		table, err := pgvalue.ReadOID(row[0])
		if err == nil && !slices.ContainsFunc(indexes, func(x replica.Listed) bool { return x.Table == table }) {
			indexes = append(indexes, replica.Listed{ColumnID: replica.ColumnID{Table: table}, Status: global})
		}
	}
	return indexes
}

// statusRow returns the status of an index, given its row of readableSQL. An empty number stands for NULL.
func (p *proxy) statusRow(x replica.Listed, readable pgwire.Row, flushed mvcc.LSN) (row [statusColumns]string) {
	status := x.Status
	if status.State == "" {
		status.State = replica.Failed
		status.Detail = "the column has been dropped, or was renamed before a dump. " +
			"Run sindi.create_index for the column that takes its place, or: " + string(readable[readableDrop])
	}
	row[statusRelation], row[statusAttribute] = string(readable[readableRelation]), x.Attribute
	row[statusState], row[statusDetail], row[statusLag] = string(status.State), status.Detail, "0"
	rows, bytes := status.Loaded, int64(0)
	if status.Column != nil {
		rows, bytes = status.Column.Size()
		row[statusLag] = strconv.FormatInt(status.Column.Lag(flushed), 10)
		row[statusDetail] = simd.Kernel() + " kernel; searches: " + p.counters.of(status.ID).String()
	}
	// Under row security the size would tell how many rows are hidden, and each k how many of those a search met.
	if string(readable[readableRowSecurity]) != "t" {
		row[statusRows], row[statusBytes] = strconv.FormatInt(rows, 10), strconv.FormatInt(bytes, 10)
		if status.Column != nil {
			row[statusDetail] += describeDisk(status.Column.DiskBytes()) + describeCalibration(status.Column.Calibration())
		}
	}
	if status.Column != nil && status.Detail != "" {
		row[statusDetail] += "; " + status.Detail
	}
	return row
}

// describeDisk words how much of an index is read from the data directory, if any of it is.
func describeDisk(bytes int64) string {
	if bytes == 0 {
		return ""
	}
	return "; " + humanize.IBytes(uint64(bytes)) + " on disk"
}

// describeCalibration words the recall that was measured for each size of k.
func describeCalibration(all []index.Calibration) (text string) {
	for _, c := range all {
		if text += fmt.Sprintf("; k = %d, ", c.K); c.Filtered {
			text += "by filter columns, "
		}
		text += fmt.Sprintf("target %.6g: ", c.Target)
		if c.Effort == 0 {
			text += fmt.Sprintf("recall 1 (exact) after %d samples", c.Samples)
		} else {
			text += fmt.Sprintf("recall %.4f at effort %.1f over %d samples", c.Recall, c.Effort, c.Samples)
		}
	}
	return text
}
