package probe

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/pgvalue"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// Catalog describes the searched column, and has the session's settings.
type Catalog struct {
	Attnum     int16
	ColumnType uint32
	// Version is the table's catalog version: see schema.TableVersion.
	Version string
	// CastFits is set if the query vector is cast to the column's type.
	CastFits bool
	// PlainEquals is set if no user has defined an operator = for built-in types.
	PlainEquals bool
	Settings

	hasChildren, hasDetails bool
}

// Settings are those of the session.
type Settings struct {
	// These are the values of the sindi.* settings. They are empty if not set.
	Recall, Fallback, Consistency string
	// OneSnapshot is set under REPEATABLE READ.
	OneSnapshot bool
	ISODates    bool
	// Notices is set if client_min_messages lets notices through.
	Notices bool
	// EchoLength is log_parameter_max_length_on_error.
	EchoLength string
	// StatementTimeout is zero if there is none.
	StatementTimeout time.Duration
	// TransactionLeft is what is left of transaction_timeout. It is zero if there is no such timeout.
	TransactionLeft time.Duration
}

// The columns of catalogSQL.
const (
	catalogAttnum = iota
	catalogType
	catalogVersion
	catalogHasChildren
	catalogCastFits
	catalogPlainEquals
	catalogRecall
	catalogFallback
	catalogConsistency
	catalogIsolation
	catalogDateStyle
	catalogMessages
	catalogEchoLength
	catalogStatementTimeout
	catalogTransactionTimeout
	catalogTransactionAge
	catalogOtherEncoding
	catalogColumns
)

// OtherEncoding is a condition that holds if Postgres does not read the proxy's text as UTF-8.
var OtherEncoding = schema.Qualify(`(@pg_client_encoding() @<> 'UTF8'
	AND (@pg_client_encoding() @<> 'SQL_ASCII' OR @getdatabaseencoding() @<> ALL ('{UTF8,SQL_ASCII}')))`)

// catalogSQL returns a statement that has a row if table $1 has a column $2, and the score is one
// that we know. $3 and $4 are the score's schema and name, and $5 is how its source begins. $6 is the
// type that the query vector is cast to, and $7 says whether the filter has an equality.
//
// A table that Citus has distributed is left out: its rows are in the shards. The
// subquery for $1 has the name looked up once, and not for each row of the catalog.
func catalogSQL(scoreFunctions string) string {
	return schema.Qualify(`SELECT a.attnum, a.atttypid, `) + schema.TableVersion + schema.Qualify(`, c.relhassubclass,
	@to_regtype($6)::@oid @= a.atttypid,
	CASE WHEN $7 THEN NOT EXISTS (SELECT FROM @pg_operator o WHERE o.oid @>= `+firstUserOID+` AND o.oprname @= '='
		AND NOT (o.oprleft @>= `+firstUserOID+` OR o.oprright @>= `+firstUserOID+`)) END,
	@current_setting('sindi.recall', true), @current_setting('sindi.fallback', true), @current_setting('sindi.consistency', true),
	@current_setting('transaction_isolation'), @current_setting('DateStyle'), @current_setting('client_min_messages'),
	@current_setting('log_parameter_max_length_on_error'), @current_setting('statement_timeout'), @current_setting('transaction_timeout', true),
	EXTRACT(epoch FROM @clock_timestamp() OPERATOR(@-) @now()),
	@current_setting('standard_conforming_strings') @= 'off' OR `+OtherEncoding+`
FROM @pg_class c JOIN @pg_attribute a ON a.attrelid @= c.oid
WHERE c.oid @= (SELECT @to_regclass($1)::@oid) AND a.attname @= $2
	AND CASE WHEN c.relhastriggers THEN NOT EXISTS (SELECT FROM @pg_trigger g
		WHERE g.tgrelid @= c.oid AND g.tgfoid @= @to_regproc('@citus_truncate_trigger')::@oid) ELSE true END
	AND (SELECT @bool_and(@starts_with(p.prosrc, $5)) FROM `+scoreFunctions+`)`)
}

// Both statements look at every function that the score's name could resolve to for this column.
var (
	functionCatalogSQL = catalogSQL(`@pg_proc p WHERE p.proname @= $4 AND a.atttypid @= ANY (p.proargtypes)
		AND CASE WHEN $3 @= '' THEN @pg_function_is_visible(p.oid) ELSE p.pronamespace @= @to_regnamespace(@quote_ident($3))::@oid END`)
	operatorCatalogSQL = catalogSQL(`@pg_operator o JOIN @pg_proc p ON p.oid @= o.oprcode::@oid
		WHERE o.oprname @= $4 AND o.oprleft @= a.atttypid AND o.oprright @= a.atttypid
		AND CASE WHEN $3 @= '' THEN @pg_operator_is_visible(o.oid) ELSE o.oprnamespace @= @to_regnamespace(@quote_ident($3))::@oid END`)
)

// scoreSources has the expected start of pg_proc.prosrc for each score. It tells our functions from others of the same name.
var scoreSources = map[string]string{
	planner.SparseIP:     schema.FunctionMark,
	planner.InnerProduct: "sparsevec_inner_product",
	planner.Inlined:      planner.Inlined,
	planner.Operator:     planner.Inlined,
}

// A catalogKey is all that the catalog's answer for a search depends on.
type catalogKey struct {
	table, column, cast string
	score               planner.Score
	hasEquality         bool
}

func catalogKeyOf(s *planner.Search) catalogKey {
	return catalogKey{s.Table, s.Column, s.Query.Cast, s.Score, len(s.Equalities) > 0}
}

func (k catalogKey) query() pgwire.Query {
	sql, cast := functionCatalogSQL, pgwire.Param{Type: pgtype.TextOID}
	if k.score.Name == planner.Operator {
		sql = operatorCatalogSQL
	}
	if k.cast != "" {
		cast = pgvalue.Text(k.cast)
	}
	return pgwire.Query{SQL: sql, Params: []pgwire.Param{
		pgvalue.Text(k.table), pgvalue.Name(k.column), pgvalue.Text(k.score.Schema), pgvalue.Name(k.score.Name),
		pgvalue.Text(scoreSources[k.score.Name]), cast, pgvalue.Bool(k.hasEquality),
	}}
}

func (t *Table) readCatalog(row pgwire.Row) error {
	// A session keeps these values for its next searches.
	const maxValue = 32 << 10
	if slices.ContainsFunc(row, func(value []byte) bool { return len(value) > maxValue }) {
		return ErrForged
	}
	text := func(column int) string { return string(row[column]) }
	attnum, attnumErr := strconv.ParseInt(text(catalogAttnum), 10, 16)
	columnType, typeErr := pgvalue.ReadOID(row[catalogType])
	if attnumErr != nil || typeErr != nil {
		return ErrForged
	}
	t.Catalog = Catalog{
		Attnum: int16(attnum), ColumnType: columnType, Version: text(catalogVersion), hasChildren: isTrue(row[catalogHasChildren]),
		CastFits: isTrue(row[catalogCastFits]), PlainEquals: isTrue(row[catalogPlainEquals]),
		Settings: Settings{
			Recall: text(catalogRecall), Fallback: text(catalogFallback), Consistency: text(catalogConsistency),
			OneSnapshot:      text(catalogIsolation) == "repeatable read",
			ISODates:         strings.HasPrefix(text(catalogDateStyle), "ISO"),
			Notices:          text(catalogMessages) != "warning" && text(catalogMessages) != "error",
			EchoLength:       text(catalogEchoLength),
			StatementTimeout: readTimeout(text(catalogStatementTimeout)),
		},
	}
	if timeout := readTimeout(text(catalogTransactionTimeout)); timeout > 0 {
		age, _ := time.ParseDuration(text(catalogTransactionAge) + "s")
		t.TransactionLeft = max(timeout-age, time.Nanosecond)
	}
	switch {
	case text(catalogIsolation) == "serializable":
		t.Obstacle = fallback.Serializable
	case isTrue(row[catalogOtherEncoding]):
		t.Obstacle = fallback.Encoding
	}
	return nil
}

// readTimeout reads a setting such as 0, 250ms or 2min. A timeout of whole days counts as none.
func readTimeout(setting string) time.Duration {
	d, _ := time.ParseDuration(strings.TrimSuffix(setting, "in"))
	return d
}

// The columns of detailsSQL.
const (
	detailsPartitions = iota
	detailsWritten
	detailsAltered
	detailsColumns
)

// detailsSQL tells three things about table $1 that most searches need not ask:
//
//   - The rest of its catalog version.
//   - Whether this transaction may have written it, going by the locks held. The statistics would count earlier transactions too.
//   - Whether it may have been altered since the transaction's snapshot, or has gained a partition. Postgres runs a statement by
//     the latest catalog, while a query on the catalog shows the old rows, with the xmax of their update.
//
// It locks no partition. That rules out pg_partition_tree.
var detailsSQL = `SELECT ` + schema.PartitionsVersion(schema.LatestFile) + schema.Qualify(`,
	CASE WHEN @pg_current_xact_id_if_assigned() IS NOT NULL THEN EXISTS (SELECT FROM @pg_lock_status() l WHERE CASE
		WHEN l.pid @= @pg_backend_pid() AND l.mode @<> ALL ('{AccessShareLock,RowShareLock}') THEN `+isWithin("l.relation")+` END) END,
	CASE WHEN @current_setting('transaction_isolation') @= 'repeatable read' THEN `+isReplaced("c")+`
		OR EXISTS (SELECT FROM @pg_attribute a WHERE a.attrelid @= c.oid AND `+isReplaced("a")+`)
		OR c.relkind @= 'p' AND EXISTS (SELECT FROM @pg_class p WHERE CASE WHEN `+isReplaced("p")+` THEN `+isWithin("p.oid")+` END)
	END
FROM @pg_class c WHERE c.oid @= (SELECT @to_regclass($1)::@oid)`)

// isWithin returns a condition that holds if a relation is the table c or one of its partitions.
func isWithin(relation string) string {
	return relation + ` @= c.oid OR c.relkind @= 'p' AND c.oid @= ANY (ARRAY(SELECT @pg_partition_ancestors(` + relation + `) LIMIT 100)::@oid[])`
}

// isReplaced returns a condition that holds if a catalog row may have been updated since the snapshot.
func isReplaced(row string) string {
	return `(SELECT @age(@xid(@pg_snapshot_xmin(@pg_current_snapshot())))) @>= @age(` + row + `.xmax)`
}

func detailsQuery(table string) pgwire.Query {
	return pgwire.Query{SQL: detailsSQL, Params: []pgwire.Param{pgvalue.Text(table)}}
}

func (t *Table) needsDetails() bool { return t.hasChildren || t.Wrote || t.OneSnapshot }

func (t *Table) readDetails(row pgwire.Row) error {
	const maxDigest = 32
	if t.hasDetails || len(row[detailsPartitions]) > maxDigest {
		return ErrForged
	}
	t.Version, t.hasDetails = t.Version+string(row[detailsPartitions]), true
	switch {
	case t.Obstacle == fallback.Serializable:
	case isTrue(row[detailsWritten]):
		t.Obstacle = fallback.OwnWrites
	case isTrue(row[detailsAltered]):
		t.Obstacle = fallback.OldSnapshot
	}
	return nil
}
