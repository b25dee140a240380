package proxy

import (
	"strconv"
	"strings"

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
	probeSnapshot
	probeFlushed
	probeInserted
	probeObstacle
)

// The probe's verdicts, by the names of their reasons.
var obstacles = map[string]*planner.Reason{
	reasonRowSecurity.Name: reasonRowSecurity, reasonSerializable.Name: reasonSerializable, reasonOwnWrites.Name: reasonOwnWrites,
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
	@current_setting('DateStyle'), @pg_current_snapshot(), `+walPosition("flush")+`, `+walPosition("insert")+`,
	CASE
	WHEN @row_security_active(c.oid) THEN 'row_security'
	WHEN @current_setting('transaction_isolation') @= 'serializable' THEN 'serializable'
	WHEN @pg_current_xact_id_if_assigned() IS NOT NULL AND EXISTS (
		SELECT FROM @pg_lock_status() l WHERE l.pid @= @pg_backend_pid() AND l.relation @= c.oid
		AND l.mode @<> 'AccessShareLock' AND l.mode @<> 'RowShareLock') THEN 'own_writes'
	WHEN NOT @has_table_privilege(c.oid, 'SELECT') AND EXISTS (
		SELECT FROM @unnest(i.indkey) k WHERE NOT @has_column_privilege(c.oid, k, 'SELECT')) THEN 'key_privilege'
	WHEN @current_setting('standard_conforming_strings') @= 'off' OR @pg_client_encoding() @<> 'UTF8'
		AND (@pg_client_encoding() @<> 'SQL_ASCII' OR @getdatabaseencoding() @<> ALL ('{UTF8,SQL_ASCII}')) THEN 'encoding'
	END
FROM `) + schema.Indexes + schema.Qualify(`
WHERE x.relation::@oid @= (SELECT @to_regclass($1)::@oid) AND a.attname @= $2 AND @has_column_privilege(c.oid, a.attnum, 'SELECT')
	AND (SELECT @bool_and(@starts_with(p.prosrc, $5)) FROM `+scoreSources+`)`)
}

// walPosition returns an expression, yet to be qualified, for the flush or insert position. On a standby it does not fail.
func walPosition(kind string) string {
	return `CASE WHEN NOT @pg_is_in_recovery() THEN @pg_current_wal_` + kind + `_lsn() ELSE '0/0' END`
}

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
	planner.Operator:     "sparsevec_negative_inner_product",
}

// volatileProbe has a row if running the statement twice might show. It goes
// by names alone, and takes any view to hide a volatile function.
var volatileProbe = schema.Qualify(`SELECT FROM @pg_proc WHERE proname @= ANY ($1) AND provolatile @= 'v'
UNION ALL SELECT FROM @pg_proc WHERE proname @= ANY ($3) AND provolatile @= 'v' AND pronamespace @<> 'pg_catalog'::@regnamespace::@oid
UNION ALL SELECT FROM @unnest($2) name WHERE (
	SELECT c.relkind @<> ALL ('{r,p,m}') FROM @pg_class c WHERE c.oid @= @to_regclass(name)::@oid)`)

// ask learns from the client's session what the proxy must not guess.
func (s *search) ask() error {
	plan := s.plan
	probe := pgwire.Query{SQL: functionProbe, Params: []pgwire.Param{
		textParam(plan.Table), {Type: pgtype.NameOID, Value: []byte(plan.Column)},
		textParam(plan.Score.Schema), {Type: pgtype.NameOID, Value: []byte(plan.Score.Name)},
		textParam(scoreSources[plan.Score.Name]), {Type: pgtype.TextOID},
	}}
	if plan.Score.Name == planner.Operator {
		probe.SQL = operatorProbe
	}
	if plan.Query.Cast != "" {
		probe.Params[5] = textParam(plan.Query.Cast)
	}
	queries := []pgwire.Query{probe}
	if len(plan.Functions)+len(plan.Relations)+len(plan.Fields) > 0 {
		queries = append(queries, pgwire.Query{SQL: volatileProbe, Params: []pgwire.Param{
			arrayParam(pgtype.NameArrayOID, plan.Functions), arrayParam(pgtype.TextArrayOID, plan.Relations),
			arrayParam(pgtype.NameArrayOID, plan.Fields),
		}})
	}
	answers, err := s.call.Ask(queries...)
	if err != nil {
		return err
	}
	if len(answers[0]) == 0 {
		return errRelay
	}
	row := answers[0][0]
	if s.facts, err = readFacts(row); err != nil {
		return err
	}
	if s.obstacle == nil && len(answers) > 1 && len(answers[1]) > 0 {
		s.obstacle = reasonVolatile
	}
	s.settings, err = s.defaults.with(string(row[probeRecall]), string(row[probeFallback]), string(row[probeConsistency]))
	return err
}

func readFacts(row pgwire.Row) (f facts, err error) {
	f.fingerprint = string(row[probeFingerprint])
	f.castFits = string(row[probeCastFits]) == "t"
	f.isoDates = strings.HasPrefix(string(row[probeDateStyle]), "ISO")
	f.obstacle = obstacles[string(row[probeObstacle])]
	if f.indexID, err = strconv.ParseInt(string(row[probeID]), 10, 64); err != nil {
		return f, err
	}
	columnType, err := strconv.ParseUint(string(row[probeType]), 10, 32)
	if f.columnType = uint32(columnType); err != nil {
		return f, err
	}
	if f.position.Flushed, err = pglogrepl.ParseLSN(string(row[probeFlushed])); err != nil {
		return f, err
	}
	if f.position.Inserted, err = pglogrepl.ParseLSN(string(row[probeInserted])); err != nil {
		return f, err
	}
	f.position.Snapshot, err = replica.ParseSnapshot(string(row[probeSnapshot]))
	return f, err
}
