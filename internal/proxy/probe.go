package proxy

import (
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// facts are the session's answers to the probe.
type facts struct {
	indexID     int64
	fingerprint string
	columnType  uint32
	castFits    bool // the query vector is cast to the column's type
	isoDates    bool
	notices     bool // the client wants them
	rowSecurity bool
	plainEquals bool // the index has filter columns, and = is Postgres's own for their types
	role        string
	echoLength  string        // log_parameter_max_length_on_error
	timeout     time.Duration // statement_timeout
	wrote       bool          // the transaction has, to any table
	oneSnapshot bool          // all its statements have the same
	position    replica.Position
	obstacle    *planner.Reason
}

// The columns of the probe's row.
const (
	probeID = iota
	probeFingerprint
	probeType
	probeCastFits
	probeRecall
	probeFallback
	probeConsistency
	probeDateStyle
	probeMessages
	probeEchoLength
	probeTimeout
	probeIsolation
	probeRole
	probeRowSecurity
	probePlainEquals
	probeObstacle
	probePosition // and on, the columns of positionColumns
)

// The probe's verdicts, by the names of their reasons.
var obstacles = map[string]*planner.Reason{
	reasonSerializable.Name: reasonSerializable, reasonOwnWrites.Name: reasonOwnWrites, reasonOldSnapshot.Name: reasonOldSnapshot,
	reasonKeyPrivilege.Name: reasonKeyPrivilege, reasonEncoding.Name: reasonEncoding,
}

// probeSQL returns the probe, which has a row if column $2 of table $1 is
// indexed and readable, and the score is the one that we know. $3 and $4 name
// the score, and $5 opens its source. It must not fail where the client's
// statement would succeed. The subquery has the table looked up once, and not
// for each catalog row.
func probeSQL(scoreSources string) string {
	return schema.Qualify(`SELECT x.id, `) + schema.Fingerprint + schema.Qualify(`, a.atttypid, @to_regtype($6)::@oid @= a.atttypid,
	@current_setting('sindi.recall', true), @current_setting('sindi.fallback', true), @current_setting('sindi.consistency', true),
	@current_setting('DateStyle'), @current_setting('client_min_messages'), @current_setting('log_parameter_max_length_on_error'),
	@current_setting('statement_timeout'), @current_setting('transaction_isolation'), CURRENT_USER, @row_security_active(c.oid),
	@jsonb_exists(x.options, 'filter_columns') AND NOT EXISTS (
		SELECT FROM @pg_operator o WHERE o.oid @>= `+firstUserOID+` AND o.oprname @= '='
		AND NOT (o.oprleft @>= `+firstUserOID+` OR o.oprright @>= `+firstUserOID+`)),
	CASE
	WHEN @current_setting('transaction_isolation') @= 'serializable' THEN 'serializable'
	WHEN @pg_current_xact_id_if_assigned() IS NOT NULL AND sindi.has_written(c.oid) THEN 'own_writes'
	WHEN @current_setting('transaction_isolation') @= 'repeatable read' AND sindi.is_altered(c.oid, c.relkind @= 'p') THEN 'old_snapshot'
	WHEN NOT @has_table_privilege(c.oid, 'SELECT') AND EXISTS (
		SELECT FROM @unnest(i.indkey) k WHERE NOT @has_column_privilege(c.oid, k, 'SELECT')) THEN 'key_privilege'
	WHEN @current_setting('standard_conforming_strings') @= 'off' OR @pg_client_encoding() @<> 'UTF8'
		AND (@pg_client_encoding() @<> 'SQL_ASCII' OR @getdatabaseencoding() @<> ALL ('{UTF8,SQL_ASCII}')) THEN 'encoding'
	END, `+positionColumns+`
FROM `) + schema.Indexes + schema.Qualify(`
WHERE x.relation::@oid @= (SELECT @to_regclass($1)::@oid) AND a.attname @= $2 AND @has_column_privilege(c.oid, a.attnum, 'SELECT')
	AND (SELECT @bool_and(@starts_with(p.prosrc, $5)) FROM `+scoreSources+`)`)
}

// walPosition returns an expression, yet to be qualified, for the flush or insert position. On a standby it does not fail.
func walPosition(kind string) string {
	return `CASE WHEN NOT @pg_is_in_recovery() THEN @pg_current_wal_` + kind + `_lsn() ELSE '0/0' END`
}

// firstUserOID is where the objects that do not come with Postgres begin.
const firstUserOID = "16384::@oid"

// The columns of positionColumns.
const (
	positionSnapshot = iota
	positionXID
	positionFlushed
	positionInserted
)

var positionColumns = `@pg_current_snapshot(), @pg_current_xact_id_if_assigned(), ` + walPosition("flush") + `, ` + walPosition("insert")

// Each takes in every candidate that the name could resolve to for this column.
var (
	functionProbe = probeSQL(`@pg_proc p WHERE p.proname @= $4 AND a.atttypid @= ANY (p.proargtypes)
		AND CASE WHEN $3 @= '' THEN @pg_function_is_visible(p.oid) ELSE p.pronamespace @= @to_regnamespace(@quote_ident($3))::@oid END`)
	operatorProbe = probeSQL(`@pg_operator o JOIN @pg_proc p ON p.oid @= o.oprcode::@oid
		WHERE o.oprname @= $4 AND o.oprleft @= a.atttypid AND o.oprright @= a.atttypid
		AND CASE WHEN $3 @= '' THEN @pg_operator_is_visible(o.oid) ELSE o.oprnamespace @= @to_regnamespace(@quote_ident($3))::@oid END`)
)

var scoreSources = map[string]string{
	planner.SparseIP:     schema.FunctionMark,
	planner.InnerProduct: "sparsevec_inner_product",
	planner.Inlined:      planner.Inlined,
	planner.Operator:     planner.Inlined,
}

func probeOf(s *planner.Search) pgwire.Query {
	probe := pgwire.Query{SQL: functionProbe, Params: []pgwire.Param{
		textParam(s.Table), {Type: pgtype.NameOID, Value: []byte(s.Column)},
		textParam(s.Score.Schema), {Type: pgtype.NameOID, Value: []byte(s.Score.Name)},
		textParam(scoreSources[s.Score.Name]), {Type: pgtype.TextOID},
	}}
	if s.Score.Name == planner.Operator {
		probe.SQL = operatorProbe
	}
	if s.Query.Cast != "" {
		probe.Params[5] = textParam(s.Query.Cast)
	}
	return probe
}

// ask learns from the client's session what the proxy must not guess, and
// keeps those of the plan's searches that are on an indexed column.
func (e *execution) ask() error {
	planned := e.plan.Searches
	var queries []pgwire.Query
	var names []planner.Names
	for _, s := range planned {
		queries, names = append(queries, probeOf(s)), append(names, s.Deciding, s.Shown, planner.Names{Functions: s.Outside})
	}
	answers, err := e.call.Ask(append(queries, effectQueries(names...)...)...)
	if err != nil {
		return err
	}
	for i, plan := range planned {
		if len(answers[i]) == 0 {
			continue
		}
		row, s := answers[i][0], &search{execution: e, Search: plan}
		if s.facts, err = readFacts(row); err != nil {
			return err
		}
		if e.settings, err = e.defaults.with(string(row[probeRecall]), string(row[probeFallback]), string(row[probeConsistency])); err != nil {
			return err
		}
		e.searches = append(e.searches, s)
	}
	if len(e.searches) == 0 {
		return errRelay
	}
	e.effects.read(answers[len(planned):])
	return nil
}

func readFacts(row pgwire.Row) (f facts, err error) {
	isTrue := func(column int) bool { return string(row[column]) == "t" }
	f.fingerprint, f.role, f.echoLength = string(row[probeFingerprint]), string(row[probeRole]), string(row[probeEchoLength])
	f.castFits, f.rowSecurity, f.plainEquals = isTrue(probeCastFits), isTrue(probeRowSecurity), isTrue(probePlainEquals)
	f.isoDates = strings.HasPrefix(string(row[probeDateStyle]), "ISO")
	f.notices = string(row[probeMessages]) != "warning" && string(row[probeMessages]) != "error"
	f.obstacle, f.timeout = obstacles[string(row[probeObstacle])], readDuration(string(row[probeTimeout]))
	f.wrote, f.oneSnapshot = row[probePosition+positionXID] != nil, string(row[probeIsolation]) == "repeatable read"
	if f.indexID, err = strconv.ParseInt(string(row[probeID]), 10, 64); err != nil {
		return f, err
	}
	if f.columnType, err = readOID(row[probeType]); err != nil {
		return f, err
	}
	f.position, err = readPosition(row[probePosition:])
	return f, err
}

// readDuration reads a setting such as 0, 250ms or 2min. One in days is as good as none.
func readDuration(setting string) time.Duration {
	d, _ := time.ParseDuration(strings.TrimSuffix(setting, "in"))
	return d
}

func readOID(text []byte) (uint32, error) {
	oid, err := strconv.ParseUint(string(text), 10, 32)
	return uint32(oid), err
}

func readPosition(row pgwire.Row) (p replica.Position, err error) {
	if p.Snapshot, err = replica.ParseSnapshot(string(row[positionSnapshot])); err != nil {
		return p, err
	}
	if row[positionXID] != nil {
		xid, err := strconv.ParseUint(string(row[positionXID]), 10, 64)
		if err != nil {
			return p, err
		}
		p.Snapshot = p.Snapshot.Within(xid)
	}
	if p.Flushed, err = pglogrepl.ParseLSN(string(row[positionFlushed])); err != nil {
		return p, err
	}
	p.Inserted, err = pglogrepl.ParseLSN(string(row[positionInserted]))
	return p, err
}
