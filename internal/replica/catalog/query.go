package catalog

import "github.com/pgsindi/pgsindi/internal/schema"

// This file has the query for the definitions. Its fragments share these aliases: x is a row of
// sindi.indexes, c its table, a its column, and i the index of the table's replica identity.

// fingerprint computes Definition.Fingerprint. Checkpoints store its value, so the formula must not change.
//
// It is made of the xmin of catalog rows, which changes with every ALTER that touches the row, even
// one that is undone later. The table's file is left out, because TRUNCATE is streamed and
// VACUUM FULL changes no value. The first word, the server's start time, tells servers apart.
const fingerprint = `concat_ws(' ',
	EXTRACT(epoch FROM pg_postmaster_start_time()), c.oid, a.attnum, c.relreplident, i.indexrelid, tree.mark,
	ARRAY(SELECT k.xmin FROM pg_attribute k
	       WHERE k.attrelid = c.oid AND (k.attnum = a.attnum OR k.attnum = ANY (i.indkey) OR x.options -> 'filter_columns' ? k.attname::text)
	       ORDER BY k.attnum),
	(SELECT concat_ws(' ', r.oid, r.xmin, p.xmin) FROM pg_publication p, pg_publication_rel r
	  WHERE p.pubname = $7 AND r.prpubid = p.oid AND r.prrelid = c.oid))`

// edition computes Definition.Edition. sindi.rebuild_index records each call in the index's options.
// In a schema that an earlier version installed, that function changes only the row's xmin, which
// COPY cannot read. There, every update of sindi.indexes that Postgres's statistics count is taken
// for a rebuild of all indexes.
const edition = `coalesce(
	CASE WHEN NOT x.options ? 'shard_of' THEN
		(SELECT 'updates:' || nullif(pg_stat_get_tuples_updated(to_regclass('sindi.indexes')), 0) FROM pg_proc
		  WHERE oid = to_regprocedure('sindi.rebuild_index(regclass, name)') AND prosrc NOT LIKE '%edition%') END,
	concat('call:', x.options ->> 'edition'))`

// tree lists the table and its descendants at any depth, as of the snapshot and without locking them.
// tree.mark is the value of sindi.descendants_mark: a hash that changes when a descendant is added,
// removed, rewritten or truncated.
const tree = `LATERAL (
	WITH RECURSIVE descendants (child, link, detaching) AS (
		SELECT h.inhrelid, h.xmin, h.inhdetachpending FROM pg_inherits h WHERE h.inhparent = c.oid
		UNION ALL
		SELECT h.inhrelid, h.xmin, h.inhdetachpending FROM descendants JOIN pg_inherits h ON h.inhparent = child)
	SELECT c.oid || array_agg(child), bool_or(detaching), encode(sha256(string_agg(
		concat_ws(' ', child, link, (SELECT relfilenode FROM pg_class WHERE oid = child)), ',' ORDER BY child)::bytea), 'hex')
	  FROM descendants) AS tree (oids, detaching, mark)`

// keyIndex joins i to c.
const keyIndex = `pg_index i ON i.indrelid = c.oid AND i.indisvalid AND CASE WHEN c.relreplident = 'i' THEN i.indisreplident ELSE i.indisprimary END`

// definitionsQuery takes indexRows.parameters as $1 to $6, and the publication's name as $7.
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

// planSettings make Postgres plan definitionsQuery once per session, as lookups in the catalogs' indexes.
// By default it would join whole catalogs, which makes each poll several times as expensive.
const planSettings = `SET LOCAL plan_cache_mode = force_generic_plan;
	SET LOCAL enable_seqscan = off; SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off; `
