package schema

import "strings"

// Of a Citus node.
const (
	// HasCitus is true if the database has Citus.
	HasCitus = `pg_catalog.to_regclass('pg_catalog.pg_dist_shard') IS NOT NULL`
	// Announcements is the publication that takes the definitions of indexes to the workers.
	Announcements = "pgsindi_citus"
	// HideShards is the setting that keeps shards out of pg_class.
	HideShards = "citus.override_table_visibility"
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
