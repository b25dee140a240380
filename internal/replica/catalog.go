package replica

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/schema"
)

// A definition is what the catalog says of an index.
type definition struct {
	id           int64
	relation     uint32
	table        string // as SQL
	attribute    string
	columnType   uint32
	key          []KeyColumn
	filters      []FilterColumn
	fullIdentity bool // REPLICA IDENTITY FULL
	options      options
	fingerprint  string
	rewritten    bool   // the table's file is newer than the reader's snapshot
	problem      string // why it cannot be loaded, with the remedy
}

type options struct {
	Alpha  float64 `json:"alpha"`
	Beta   float64 `json:"beta"`
	Gamma  int     `json:"gamma"`
	Window int     `json:"window_size"`
}

// A KeyColumn is a column of a table's primary key or replica identity.
type KeyColumn struct {
	Name string `json:"name"`
	// Equals is the equality of the key's index, as SQL.
	Equals string `json:"equals"`
	// AsIndexed follows the column, as SQL, to give it the type and the collation of that index.
	AsIndexed string `json:"as_indexed"`
	// Array is the OID of the array type that carries its values.
	Array uint32 `json:"array"`
	// Cast is its type, as SQL, if that has no array type and Array is text[].
	Cast string `json:"cast"`
	// Lossless says that no setting but DateStyle can make its text name another value.
	Lossless bool `json:"lossless"`
	// Labels changes when an enum's label is renamed.
	Labels string `json:"labels"`
}

func (d *definition) name() string { return d.table + "." + d.attribute }

// same reports whether an index loaded under d still serves under other.
func (d *definition) same(other *definition) bool {
	return d.fingerprint == other.fingerprint && d.options == other.options && slices.Equal(d.filters, other.filters) &&
		slices.EqualFunc(d.key, other.key, func(a, b KeyColumn) bool {
			// A new label is no reason to load again.
			if strings.HasPrefix(b.Labels, a.Labels) {
				a.Labels = b.Labels
			}
			return a == b
		})
}

var definitionsQuery = `
SELECT x.id, c.oid, c.oid::regclass::text, a.attname::text, a.atttypid,
	(SELECT json_agg(json_build_object(
		'name', k.attname,
		'equals', format('OPERATOR(%s.%s)', op.oprnamespace::regnamespace, op.oprname),
		'as_indexed', concat(CASE WHEN t.oid <> k.atttypid THEN '::' || type.name END,
			(SELECT format(' COLLATE %s.%I', collnamespace::regnamespace, collname) FROM pg_collation
			  WHERE oid = i.indcollation[n] AND (oid <> k.attcollation OR t.oid <> k.atttypid))),
		'array', coalesce(nullif(t.typarray, 0), 'text[]'::regtype)::int8,
		'cast', CASE WHEN t.typarray = 0 THEN type.name END,
		'lossless', t.typcategory IN ('B', 'D', 'E', 'I', 'S', 'V')
			OR t.oid = ANY ('{int2,int4,int8,numeric,oid,uuid,bytea}'::regtype[]),
		'labels', (SELECT string_agg(md5(e.enumlabel), '' ORDER BY e.oid) FROM pg_enum e WHERE e.enumtypid = t.oid)
	 ) ORDER BY n)
	 FROM generate_series(0, i.indnkeyatts - 1) n
	 JOIN pg_attribute k ON k.attrelid = c.oid AND k.attnum = i.indkey[n]
	 JOIN pg_opclass class ON class.oid = i.indclass[n]
	 JOIN pg_amop member ON member.amopfamily = class.opcfamily AND member.amopstrategy = 3
	  AND member.amoplefttype = class.opcintype AND member.amoprighttype = class.opcintype
	 JOIN pg_operator op ON op.oid = member.amopopr
	 JOIN pg_type t ON t.oid = (
		WITH RECURSIVE base (oid, depth) AS (
			SELECT k.atttypid, 0
			UNION ALL
			SELECT d.typbasetype, depth + 1 FROM base JOIN pg_type d ON d.oid = base.oid AND d.typtype = 'd')
		SELECT oid FROM base ORDER BY depth DESC LIMIT 1),
	 format('%s.%I', t.typnamespace::regnamespace, t.typname) AS type (name)),
	(SELECT json_agg(json_build_object('name', f.attname, 'type', f.atttypid::int8) ORDER BY f.attnum) FROM pg_attribute f
	  WHERE f.attrelid = c.oid AND x.options -> 'filter_columns' ? f.attname::text AND f.attgenerated = ''
	    AND f.atttypid = ANY ('{int2,int4,int8,text,varchar,uuid,bool}'::regtype[])
	    AND NOT EXISTS (SELECT FROM pg_collation WHERE oid = f.attcollation AND NOT collisdeterministic)),
	c.relreplident = 'f', x.options, ` + schema.Fingerprint + `,
	c.relfilenode IS DISTINCT FROM pg_relation_filenode(c.oid),
	CASE
	WHEN o.code IS NOT NULL THEN o.message || '. ' || o.hint
	WHEN NOT EXISTS (SELECT FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid
	                  WHERE p.pubname = $1 AND r.prrelid = c.oid) THEN
		format('table %s is not in publication %s. Run sindi.create_index again.', c.oid::regclass, $1)
	WHEN EXISTS (SELECT FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid
	              WHERE p.pubname = $1 AND r.prrelid = c.oid
	                AND (NOT (p.pubinsert AND p.pubupdate AND p.pubdelete AND p.pubtruncate) OR p.pubviaroot
	                     OR coalesce(to_jsonb(r) ->> 'prqual', to_jsonb(r) ->> 'prattrs') IS NOT NULL)) THEN
		format('publication %s leaves out changes to %s. Remove its row filter, column list and options.', $1, c.oid::regclass)
	WHEN NOT has_schema_privilege(c.relnamespace, 'USAGE') THEN
		format('the proxy''s role may not use the table''s schema. Run: GRANT USAGE ON SCHEMA %s TO %I;',
		       c.relnamespace::regnamespace, current_user)
	WHEN NOT has_table_privilege(c.oid, 'SELECT') THEN
		format('the proxy''s role may not read the table. Run: GRANT SELECT ON %s TO %I;', c.oid::regclass, current_user)
	WHEN row_security_active(c.oid) THEN
		format('row security would hide rows from the proxy''s role. Run: ALTER ROLE %I BYPASSRLS;', current_user)
	ELSE '' END
FROM ` + schema.Indexes + `, sindi.obstacle(c.oid, a.attname) o
WHERE $2 IN (x.id, 0::int8)
ORDER BY x.id`

// readDefinitions returns the index with the given id, or all for 0.
func readDefinitions(ctx context.Context, conn *pgx.Conn, id int64) ([]definition, error) {
	rows, _ := conn.Query(ctx, definitionsQuery, schema.Publication, id)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (d definition, err error) {
		err = row.Scan(&d.id, &d.relation, &d.table, &d.attribute, &d.columnType, &d.key, &d.filters, &d.fullIdentity,
			&d.options, &d.fingerprint, &d.rewritten, &d.problem)
		return d, err
	})
}

// A server is what a poll learns besides the definitions.
type server struct {
	database  string
	snapshot  Snapshot
	installed bool
	problem   string // why no index can be kept, with the remedy
}

func readServer(ctx context.Context, conn *pgx.Conn) (s server, err error) {
	var snapshot, walLevel, standbys, application string
	var recovering bool
	err = conn.QueryRow(ctx, `
		SELECT current_database(), pg_current_snapshot()::text, to_regclass('sindi.schema_version') IS NOT NULL,
		       pg_is_in_recovery(), current_setting('wal_level'),
		       current_setting('synchronous_standby_names'), current_setting('application_name')`,
	).Scan(&s.database, &snapshot, &s.installed, &recovering, &walLevel, &standbys, &application)
	version := schema.Version
	if err == nil && s.installed {
		err = conn.QueryRow(ctx, "SELECT max(version) FROM sindi.schema_version").Scan(&version)
	}
	if err != nil {
		return s, err
	}
	switch {
	case version != schema.Version:
		s.installed = false
		s.problem = fmt.Sprintf("schema sindi has version %d, and this pgsindi needs version %d. Use a newer pgsindi.",
			version, schema.Version)
	case !s.installed:
		s.problem = `pgsindi is not installed in this database. Run "pgsindi install".`
	case recovering:
		s.problem = "the upstream is a standby. Point --upstream at the primary."
	case walLevel != "logical":
		s.problem = fmt.Sprintf("wal_level is %s. Run ALTER SYSTEM SET wal_level = logical; and restart Postgres.", walLevel)
	case namesStandby(standbys, application):
		s.problem = fmt.Sprintf("synchronous_standby_names matches %q, so commits would count the proxy as a standby. "+
			"List the real standbys by name.", application)
	}
	s.snapshot, err = ParseSnapshot(snapshot)
	return s, err
}

// namesStandby reports whether a value of synchronous_standby_names matches an application_name.
func namesStandby(setting, application string) bool {
	names := strings.FieldsFunc(setting, func(c rune) bool { return strings.ContainsRune(",()", c) })
	return slices.ContainsFunc(names, func(name string) bool {
		name = strings.Trim(strings.TrimSpace(name), `"`)
		return name == "*" || strings.EqualFold(name, application)
	})
}
