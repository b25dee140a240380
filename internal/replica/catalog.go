package replica

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/schema"
)

// A definition is what the catalog says of an index.
type definition struct {
	id          int64
	relation    uint32 // the table's OID
	table       string // as SQL
	partitioned bool
	shard       bool     // of a distributed table
	relations   []uint32 // the table and its partitions, in order
	attribute   string
	attnum      int16
	columnType  uint32
	key         []KeyColumn
	filters     []FilterColumn
	options     options
	fingerprint string
	version     string // the table's catalog version, which sessions compare theirs with
	edition     string // changes with each call of rebuild_index
	rows        int64  // as Postgres's statistics have them
	rewritten   bool   // a file of the table is newer than the reader's snapshot
	problem     string // why it cannot be loaded, with the remedy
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
	// Type is the OID of its type.
	Type uint32 `json:"type"`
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

// lastingFingerprint is the part of the fingerprint that outlasts a restart of the server.
func (d *definition) lastingFingerprint() string {
	_, rest, _ := strings.Cut(d.fingerprint, " ")
	return rest
}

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

// fingerprint is an expression within definitionsQuery that changes whenever the rows may have changed
// without a word in the replication stream. Checkpoints store its value, so its formula must stay.
//
// A catalog row's xmin changes with every ALTER that touches it, also one that is undone later. The
// table's file is left out: TRUNCATE is streamed, and VACUUM FULL changes no value. The first word, the
// start time, tells servers apart.
const fingerprint = `concat_ws(' ',
	EXTRACT(epoch FROM pg_postmaster_start_time()), c.oid, a.attnum, c.relreplident, i.indexrelid, tree.mark,
	ARRAY(SELECT k.xmin FROM pg_attribute k
	       WHERE k.attrelid = c.oid AND (k.attnum = a.attnum OR k.attnum = ANY (i.indkey) OR x.options -> 'filter_columns' ? k.attname::text)
	       ORDER BY k.attnum),
	(SELECT concat_ws(' ', r.oid, r.xmin, p.xmin) FROM pg_publication p, pg_publication_rel r
	  WHERE p.pubname = $7 AND r.prpubid = p.oid AND r.prrelid = c.oid))`

// edition is an expression within definitionsQuery that changes with each call of sindi.rebuild_index,
// which notes the call among the options. In a schema that an earlier version installed, that function
// changes only the row's xmin, which COPY cannot read. There, each update of sindi.indexes that
// Postgres's statistics count stands for a call on all indexes.
const edition = `coalesce(
	CASE WHEN NOT x.options ? 'shard_of' THEN
		(SELECT 'updates:' || nullif(pg_stat_get_tuples_updated(to_regclass('sindi.indexes')), 0) FROM pg_proc
		  WHERE oid = to_regprocedure('sindi.rebuild_index(regclass, name)') AND prosrc NOT LIKE '%edition%') END,
	concat('call:', x.options ->> 'edition'))`

// tree has the table c and its descendants at any depth, as of the snapshot and without a lock on them.
// Its mark, that of sindi.descendants_mark, changes when one comes, goes, or is rewritten or truncated.
const tree = `LATERAL (
	WITH RECURSIVE descendants (child, link, detaching) AS (
		SELECT h.inhrelid, h.xmin, h.inhdetachpending FROM pg_inherits h WHERE h.inhparent = c.oid
		UNION ALL
		SELECT h.inhrelid, h.xmin, h.inhdetachpending FROM descendants JOIN pg_inherits h ON h.inhparent = child)
	SELECT c.oid || array_agg(child), bool_or(detaching), encode(sha256(string_agg(
		concat_ws(' ', child, link, (SELECT relfilenode FROM pg_class WHERE oid = child)), ',' ORDER BY child)::bytea), 'hex')
	  FROM descendants) AS tree (oids, detaching, mark)`

// keyIndex joins i, the index that is the replica identity of the table c.
const keyIndex = `pg_index i ON i.indrelid = c.oid AND i.indisvalid AND CASE WHEN c.relreplident = 'i' THEN i.indisreplident ELSE i.indisprimary END`

// definitionsQuery takes a listing and the publication's name. It names nothing outside pg_catalog.
var definitionsQuery = `
SELECT x.id, c.oid, ` + schema.TableVersion + ` || ` + schema.PartitionsVersion(schema.SnapshotFile) + `, a.attnum,
	c.oid::regclass::text, c.relkind = 'p', x.options ? 'shard_of', tree.oids, a.attname::text, a.atttypid,
	(SELECT json_agg(json_build_object(
		'name', k.attname, 'type', k.atttypid::int8,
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
	x.options, ` + fingerprint + `, ` + edition + `,
	c.relhastriggers AND ` + schema.HasCitus + `,
	(SELECT sum(pg_stat_get_live_tuples(oid))::int8 FROM unnest(tree.oids) oid),
	EXISTS (SELECT FROM pg_class f WHERE f.oid = ANY (tree.oids) AND f.relfilenode <> coalesce(pg_relation_filenode(f.oid), 0)),
	CASE
	WHEN o.cause IS NOT NULL AND x.options ? 'shard_of' THEN o.cause[1] || '. Change the distributed table, as "pgsindi doctor" says on the coordinator.'
	WHEN o.cause IS NOT NULL THEN array_to_string(o.cause, '. ')
	WHEN NOT EXISTS (SELECT FROM pg_publication p WHERE p.pubname = $7) THEN
		format('publication %s does not exist. Run "pgsindi install", and then sindi.create_index again.', $7)
	WHEN NOT EXISTS (SELECT FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid
	                  WHERE p.pubname = $7 AND r.prrelid = c.oid) THEN
		format('table %s is not in publication %s. Run sindi.create_index again.', c.oid::regclass, $7)
	WHEN EXISTS (SELECT FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid
	              WHERE p.pubname = $7 AND r.prrelid = ANY (tree.oids)
	                AND (NOT (p.pubinsert AND p.pubupdate AND p.pubdelete AND p.pubtruncate) OR p.pubviaroot
	                     OR coalesce(to_jsonb(r) ->> 'prqual', to_jsonb(r) ->> 'prattrs') IS NOT NULL)) THEN
		format('publication %s leaves out changes to %s. Remove its row filter, column list and options.', $7, c.oid::regclass)
	WHEN EXISTS (SELECT FROM pg_publication p WHERE p.pubname = $7 AND to_jsonb(p) ->> 'pubgencols' <> 's')
	 AND EXISTS (SELECT FROM pg_attribute g WHERE g.attrelid = c.oid AND g.attgenerated <> ''
	                AND (g.attnum = a.attnum OR g.attnum = ANY (i.indkey))) THEN
		format('publication %s leaves out generated columns. Run sindi.create_index again.', $7)
	WHEN NOT has_schema_privilege(c.relnamespace, 'USAGE') THEN
		format('the proxy''s role may not use the table''s schema. Run: GRANT USAGE ON SCHEMA %s TO %I;',
		       c.relnamespace::regnamespace, current_user)
	WHEN NOT has_table_privilege(c.oid, 'SELECT') THEN
		format('the proxy''s role may not read the table. Run: GRANT SELECT ON %s TO %I;', c.oid::regclass, current_user)
	WHEN row_security_active(c.oid) THEN
		format('row security would hide rows from the proxy''s role. Run: ALTER ROLE %I BYPASSRLS;', current_user)
	ELSE '' END
FROM ` + listedColumns + `
	LEFT JOIN ` + keyIndex + `,
	` + tree + `, LATERAL (SELECT ` + obstacle + ` OFFSET 0) AS o (cause)
WHERE a.attnum IS NOT NULL
ORDER BY x.id`

// catalogPlans has definitionsQuery planned once in a session, as lookups in the catalogs' indexes.
// Left to itself the planner joins whole catalogs, which makes each poll several times as dear.
const catalogPlans = `SET LOCAL plan_cache_mode = force_generic_plan;
	SET LOCAL enable_seqscan = off; SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off; `

// A catalog is sindi.indexes as of one snapshot.
type catalog struct {
	definitions []definition
	lost        []Listed // the rows whose column or table is gone
}

// readDefinitions returns the index with the given id, or all for 0.
func readDefinitions(ctx context.Context, conn *pgx.Conn, id int64) ([]definition, error) {
	found, err := readIndexes(ctx, conn, id)
	return found.definitions, err
}

// readIndexes reads in one snapshot: that of the session's transaction, or else that of a transaction of its own.
func readIndexes(ctx context.Context, conn *pgx.Conn, id int64) (found catalog, err error) {
	const idle = 'I'
	begin, end := catalogPlans, "SET LOCAL enable_seqscan = on"
	if conn.PgConn().TxStatus() == idle {
		// After an error, COMMIT rolls back.
		begin, end = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; "+catalogPlans, "COMMIT"
	}
	listed, err := readListingAfter(ctx, conn, begin, id)
	if err == nil && len(listed.ids) > 0 {
		found, err = queryIndexes(ctx, conn, &listed)
	}
	_, ended := conn.Exec(ctx, end)
	return found, cmp.Or(err, ended)
}

func queryIndexes(ctx context.Context, conn *pgx.Conn, listed *listing) (found catalog, err error) {
	var triggered []uint32 // on a node of Citus, where each distributed table has a trigger
	rows, _ := conn.Query(ctx, definitionsQuery, append(listed.parameters(), schema.Publication)...)
	found.definitions, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (d definition, err error) {
		var mayBeDistributed bool
		err = row.Scan(&d.id, &d.relation, &d.version, &d.attnum,
			&d.table, &d.partitioned, &d.shard, &d.relations, &d.attribute, &d.columnType, &d.key, &d.filters,
			&d.options, &d.fingerprint, &d.edition, &mayBeDistributed, &d.rows, &d.rewritten, &d.problem)
		if slices.Sort(d.relations); mayBeDistributed {
			triggered = append(triggered, d.relation)
		}
		return d, err
	})
	for i, id := range listed.ids {
		if _, defined := slices.BinarySearchFunc(found.definitions, id, func(d definition, id int64) int { return cmp.Compare(d.id, id) }); !defined {
			found.lost = append(found.lost, Listed{ColumnID: ColumnID{Table: listed.relations[i]}, Attribute: listed.createdNames[i]})
		}
	}
	if err != nil || len(triggered) == 0 {
		return found, err
	}
	// The rows of a distributed table are in its shards. What its own file may still hold is stale.
	var distributed []uint32
	err = conn.QueryRow(ctx, "SELECT array_agg(logicalrelid::oid) FROM pg_dist_partition WHERE logicalrelid::oid = ANY ($1)", triggered).Scan(&distributed)
	found.definitions = slices.DeleteFunc(found.definitions, func(d definition) bool { return slices.Contains(distributed, d.relation) })
	return found, err
}
