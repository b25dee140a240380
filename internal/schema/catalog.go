package schema

import "strings"

// Names that matter on a Citus node.
const (
	// HasCitus is an SQL expression that is true if the database has Citus.
	HasCitus = `pg_catalog.to_regclass('pg_catalog.pg_dist_shard') IS NOT NULL`
	// Announcements is the publication that carries the definitions of indexes to the workers. See sql/citus.sql.
	Announcements = "pgsindi_citus"
	// HideShards is the setting by which Citus hides shards from queries on pg_class.
	HideShards = "citus.override_table_visibility"
	// Plugin is the output plugin of pgsindi's replication slots.
	Plugin = "pgoutput"
	// PluginPath names the same plugin by its path. Citus redirects the plain name to its
	// own decoder for change data capture, which leaves out the changes to shards.
	// The dot is needed, because Postgres 18 treats "$libdir/pgoutput" like the plain name.
	PluginPath = "$libdir/./pgoutput"
	// formerPluginPath is the spelling in the slots that earlier versions made on Citus.
	formerPluginPath = "$libdir/pgoutput"
)

var qualifier = strings.NewReplacer("@=", "OPERATOR(pg_catalog.=)", "@<>", "OPERATOR(pg_catalog.<>)",
	"@>=", "OPERATOR(pg_catalog.>=)", "@", "pg_catalog.")

// Qualify expands @name, @=, @<> and @>= to qualified names in pg_catalog, so that
// neither search_path nor a temporary table can substitute another object.
func Qualify(sql string) string { return qualifier.Replace(sql) }
