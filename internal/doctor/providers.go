package doctor

import "fmt"

// A Variant is a fix for a managed Postgres. It follows the provider's documentation, and has not been tried there.
type Variant struct{ Provider, Fix string }

const rds, cloudSQL, supabase, neon = "RDS and Aurora", "Cloud SQL", "Supabase", "Neon"

// providerQuery recognizes a managed service by a role that it always creates.
const providerQuery = `SELECT coalesce(min(provider), '') FROM pg_roles JOIN (VALUES ('rds_superuser', '` + rds + `'),
	('cloudsqlsuperuser', '` + cloudSQL + `'), ('supabase_admin', '` + supabase + `'), ('neon_superuser', '` + neon + `')) AS p (rolname, provider) USING (rolname)`

var directHosts = []Variant{
	{rds, "Connect to the instance, not to an RDS Proxy."},
	{supabase, "Use the direct host, db.PROJECT.supabase.co, which needs IPv6 or the IPv4 add-on."},
	{neon, "Use the host without -pooler in its name."},
}

var logicalWAL = []Variant{
	{rds, "Set rds.logical_replication to 1 in a custom parameter group (on Aurora, the cluster's), and reboot."},
	{cloudSQL, "Set the flag cloudsql.logical_decoding to on, which restarts the instance."},
	{supabase, "It is on from the start."},
	{neon, "Enable Logical Replication in the project's settings. That restarts its computes, and cannot be undone."},
}

func replicationRight(role string) []Variant {
	return []Variant{
		{rds, fmt.Sprintf("GRANT rds_replication TO %s;", role)},
		{cloudSQL, fmt.Sprintf("As a member of cloudsqlsuperuser: ALTER ROLE %s REPLICATION;", role)},
		{supabase, "From Postgres 17 on, create the role WITH REPLICATION as postgres. Before that, use postgres itself."},
		{neon, "Use a role made in the Console, the CLI or the API. One made in SQL cannot replicate."},
	}
}

// serverSetting returns how to change a server-wide setting on each managed service.
func serverSetting(name string, value any) []Variant {
	return []Variant{
		{rds, fmt.Sprintf("Set %s in a custom parameter group, and reboot if that is pending.", name)},
		{cloudSQL, fmt.Sprintf("Set the database flag %s, if the instance offers it.", name)},
		{supabase, fmt.Sprintf("supabase postgres-config update --config %s=%v, with your project's reference", name, value)},
		{neon, "Only Neon's support can change it."},
	}
}
