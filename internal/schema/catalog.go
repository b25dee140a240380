package schema

import "strings"

// The fragments below also run in clients' sessions, under any search_path.

// Indexes is a FROM clause with a row for each index: x is its row in
// sindi.indexes, c its table, a its column, and i its key, if there is one.
// It leaves out Citus's distributed tables, each of which has a trigger.
var Indexes = Qualify(`
	sindi.indexes x
	JOIN @pg_class c ON c.oid @= x.relation::@oid AND CASE WHEN c.relhastriggers THEN NOT sindi.is_distributed(x.relation) ELSE true END
	JOIN @pg_attribute a ON a.attrelid @= c.oid AND NOT a.attisdropped
	 AND (x.created_oid @= c.oid AND a.attnum @= x.created_attnum AND a.attname @= x.created_name
	      OR a.attnum @= sindi.attnum_of(c.oid, x.created_oid, x.created_attnum, x.created_name))
	LEFT JOIN @pg_index i ON i.indrelid @= c.oid AND i.indisvalid
	 AND CASE WHEN c.relreplident @= 'i' THEN i.indisreplident ELSE i.indisprimary END`)

// Fingerprint is an expression over Indexes that changes whenever the rows may
// have changed without a word in the replication stream. An index answers only
// while the fingerprint is the one that it was loaded under.
//
// A catalog row's xmin changes with every ALTER that touches it, also one that
// is undone later. The table's file is left out: TRUNCATE is streamed, and
// VACUUM FULL changes no value. The first word, the start time, tells servers apart.
var Fingerprint = Qualify(`@concat_ws(' ',
	EXTRACT(epoch FROM @pg_postmaster_start_time()), c.oid, a.attnum, c.relreplident, i.indexrelid,
	CASE WHEN c.relhassubclass THEN sindi.descendants_mark(c.oid) END,
	ARRAY(SELECT k.xmin FROM @pg_attribute k
	       WHERE k.attrelid @= c.oid AND (k.attnum @= a.attnum OR k.attnum @= ANY (i.indkey)
	          OR @jsonb_exists(@jsonb_object_field(x.options, 'filter_columns'), k.attname::@text)) ORDER BY k.attnum),
	(SELECT @concat_ws(' ', r.oid, r.xmin, p.xmin) FROM @pg_publication p, @pg_publication_rel r
	  WHERE p.pubname @= '` + Publication + `' AND r.prpubid @= p.oid AND r.prrelid @= c.oid))`)

// Of a Citus node.
const (
	// HasCitus is true if the database has Citus.
	HasCitus = `pg_catalog.to_regclass('pg_catalog.pg_dist_shard') IS NOT NULL`
	// Announcements is the publication that takes the definitions of indexes to the workers.
	Announcements = "pgsindi_citus"
	// HideShards is the setting that keeps shards out of pg_class.
	HideShards = "citus.override_table_visibility"
	// DoctorMark is a setting that doctor turns on in its session through a worker's proxy.
	// SHOW sindi.status then reads nothing in the schema sindi.
	DoctorMark = "pgsindi.doctor"
	// Plugin is the slots' decoder.
	Plugin = "pgoutput"
	// PluginPath is the same plugin by its path. For change data capture, Citus has
	// the plain name load a decoder of its own, which leaves out the changes to shards.
	// The dot is needed: Postgres 18 treats "$libdir/pgoutput" like the plain name.
	PluginPath = "$libdir/./pgoutput"
	// formerPluginPath is the spelling in the slots that earlier versions made on Citus.
	formerPluginPath = "$libdir/pgoutput"
)

var qualifier = strings.NewReplacer("@=", "OPERATOR(pg_catalog.=)", "@<>", "OPERATOR(pg_catalog.<>)",
	"@>=", "OPERATOR(pg_catalog.>=)", "@", "pg_catalog.")

// Qualify expands @name, @=, @<> and @>= to the objects in pg_catalog, so that no
// search_path and no temporary table can stand in for them.
func Qualify(sql string) string { return qualifier.Replace(sql) }
