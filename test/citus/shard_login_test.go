package citus

import (
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// logCallers has each function of the schema sindi log the role of the session that runs it. That
// role's rights are what the installer could take, through SECURITY INVOKER or a deferred trigger.
const logCallers = `CREATE FUNCTION public.log_caller() RETURNS void LANGUAGE plpgsql AS
		$$ BEGIN RAISE LOG 'code of the installer ran for %', session_user; END $$;
	DO $do$ DECLARE f record; BEGIN
		FOR f IN SELECT p.oid, prosrc, lanname FROM pg_proc p JOIN pg_language l ON l.oid = prolang WHERE pronamespace = 'sindi'::regnamespace LOOP
			EXECUTE replace(pg_get_functiondef(f.oid), f.prosrc, CASE f.lanname WHEN 'sql' THEN 'SELECT public.log_caller();' || f.prosrc
				ELSE regexp_replace(f.prosrc, '\mBEGIN\M', 'BEGIN PERFORM public.log_caller();') END);
		END LOOP;
	END $do$`

// ranInstallersCode reports whether a session of a role has run a function that logCallers has changed.
func ranInstallersCode(s *harness.Site, role string) bool {
	return strings.Contains(s.PG.Log(), "code of the installer ran for "+role+"\n")
}

func (n mockNode) indexShards(shards ...int) {
	n.distribute()
	n.place("docs", shards...)
	n.Direct.Exec("SELECT sindi.create_index('docs', 'j')")
}

func TestShardsAreListedWithoutTheProxysRights(t *testing.T) {
	n := newMockNode(t)
	n.indexShards(1, 2)
	n.Direct.Exec(logCallers + "; ALTER FUNCTION sindi.follow_shard SECURITY INVOKER")
	output, _ := n.Doctor()
	harness.WantMention(t, output, "docs.j: no index answers")

	// Like a new worker, the node has the functions but none of its own tables.
	n.Direct.Exec("DROP VIEW sindi.indexed_columns; DROP TABLE sindi.indexes, sindi.schema_version; DROP PUBLICATION pgsindi")
	n.Admin.Exec("UPDATE pg_dist_local_group SET groupid = 1; UPDATE pg_dist_placement SET groupid = 1")
	c := n.Serve().DialProxy(n.Owner)
	awaitIndexes(c, "docs_1.j", "docs_2.j")
	n.Admin.Exec("DELETE FROM pg_dist_placement WHERE shardid = 1")
	awaitIndexes(c, "docs_2.j")
	output, _ = n.Doctor()
	harness.WantMention(t, output, "role "+n.Owner+" lists the shards")

	// From a coordinator, doctor also asks each worker's proxy for its status, in a session like this.
	asking := n.DialProxy(n.Replicator)
	awaitIndexes(asking, "docs_2.j")
	stranger := n.DialProxy(n.Role("stranger"))
	harness.WantEqual(t, "the indexes that a stranger is shown", len(stranger.Status()), 0)

	n.Direct.Exec("ALTER TABLE sindi.indexes RENAME TO hidden; CREATE VIEW sindi.indexes AS SELECT * FROM sindi.hidden WHERE public.log_caller() IS NOT NULL;" +
		"GRANT SELECT ON sindi.indexes TO PUBLIC")
	n.Proxy.Await("cannot read sindi.indexes")
	output, _ = n.Doctor()
	harness.WantMention(t, output, "cannot read sindi.indexes")
	harness.WantEqual(t, "the installer's code ran as itself", ranInstallersCode(n.Site, n.Owner), true)
	harness.WantEqual(t, "the installer's code ran as the proxy's role", ranInstallersCode(n.Site, n.Replicator), false)
}

func TestShardLoginWithAPassword(t *testing.T) {
	t.Parallel()
	n := mockNodeOn(t, harness.OwnServer(t, pgtest.Options{HBA: []string{"host all +asked 127.0.0.1/32 scram-sha-256"}}))
	n.indexShards(1)
	n.Direct.Exec("SELECT sindi.follow_shard('docs_1'::regclass)")
	n.place("docs", 2)
	n.Admin.Exec("UPDATE pg_dist_local_group SET groupid = 1; UPDATE pg_dist_placement SET groupid = 1; CREATE ROLE asked ROLE " + n.Owner)

	// The shards that are already listed are served, and the status says what the other shards need.
	c := n.Serve().DialProxy(n.Replicator)
	c.AwaitStatus("ready", "")
	c.AwaitFailed("Postgres asks for its password")
	output, healthy := n.Doctor()
	harness.WantEqual(t, "health", healthy, false)
	harness.WantMention(t, output, "Postgres asks for its password", "--shard-user shard_lister")
	harness.WantEqual(t, "a password was tried", strings.Contains(n.PG.Log(), "password authentication failed"), false)
	n.Proxy.Stop(syscall.SIGTERM)

	fix := regexp.MustCompile(`CREATE ROLE .*;`).FindString(output)
	n.Admin.Exec(strings.Replace(fix, "...", "secret", 1) + "GRANT asked TO shard_lister")
	n.Env = []string{"PGSINDI_SHARD_PASSWORD=secret"}
	awaitIndexes(n.Serve("--shard-user", "shard_lister").DialProxy(n.Replicator), "docs_1.j", "docs_2.j")
}

// The proxy's own role calls sindi.follow_shard only if whoever can change that function could become this role anyway.
func TestWhoMayListShards(t *testing.T) {
	const toSuperuser = "REASSIGN OWNED BY OWNER_ROLE TO postgres; "
	for name, c := range map[string]struct{ setUp, user, want string }{
		"a superuser installed":                   {toSuperuser, "", "role PROXY_ROLE lists"},
		"the proxy's role installed":              {"REASSIGN OWNED BY OWNER_ROLE TO PROXY_ROLE", "", "role PROXY_ROLE lists"},
		"the installer can become the proxy":      {"GRANT PROXY_ROLE TO OWNER_ROLE", "", "role PROXY_ROLE lists"},
		"the proxy can become the installer":      {"GRANT OWNER_ROLE TO PROXY_ROLE", "", "role OWNER_ROLE lists"},
		"another role owns one function":          {toSuperuser + "ALTER FUNCTION sindi.publish OWNER TO OTHER_ROLE", "", `"postgres" must not call`},
		"another role may add a trigger":          {toSuperuser + "GRANT TRIGGER ON sindi.indexes TO OTHER_ROLE", "", `"postgres" must not call`},
		"every role may add a function":           {toSuperuser + "GRANT CREATE ON SCHEMA sindi TO PUBLIC", "", `"postgres" must not call`},
		"the installer cannot log in":             {"ALTER ROLE OWNER_ROLE NOLOGIN", "", "is not permitted to log in"},
		"the named role is the proxy's":           {"", "PROXY_ROLE", `"PROXY_ROLE" must not call`},
		"the named role can become the proxy":     {"GRANT PROXY_ROLE TO OTHER_ROLE", "OTHER_ROLE", `"OTHER_ROLE" must not call`},
		"the named role has not been granted it":  {"", "OTHER_ROLE", "has not been granted"},
		"the named role has been granted it":      {"GRANT EXECUTE ON FUNCTION sindi.follow_shard TO OTHER_ROLE", "OTHER_ROLE", "role OTHER_ROLE lists"},
		"the named role is missing from the node": {"", "missing", `role "missing" does not`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := harness.EmptySite(t, harness.Cluster)
			s.Admin.Exec(mockCatalog + "; UPDATE pg_dist_local_group SET groupid = 1")
			roles := strings.NewReplacer("OWNER_ROLE", s.Owner, "PROXY_ROLE", s.Replicator, "OTHER_ROLE", s.Role("other"))
			s.Install().Admin.Exec(roles.Replace(c.setUp))
			output, _ := s.Doctor("--shard-user", roles.Replace(c.user))
			harness.WantMention(t, output, roles.Replace(c.want))
		})
	}
}

// The proxy's own query for what is pending must agree with the function that the manual uses, or a shard is missed or retried for ever.
func TestPendingShardsAgreeWithTheFunction(t *testing.T) {
	n := newMockNode(t)
	n.indexShards(1, 2, 3, 4, 5)
	n.Admin.Exec("UPDATE pg_dist_local_group SET groupid = 1; UPDATE pg_dist_placement SET groupid = 1")
	const follow = "SELECT count(sindi.follow_shard(s)) FROM sindi.pending_shards() s; "
	for _, step := range []struct{ sql, want string }{
		{"ALTER TABLE docs_5 DROP COLUMN j", "4"},
		{follow, "0"},
		{"ALTER PUBLICATION pgsindi DROP TABLE docs_1, docs_2; ALTER TABLE docs_2 DROP CONSTRAINT docs_2_pkey", "1"},
		{"DROP TABLE docs_3; UPDATE pg_dist_placement SET shardstate = 4 WHERE shardid = 4", "3"},
		{follow + "ALTER TABLE docs_1 DROP COLUMN j; ALTER TABLE docs_1 ADD COLUMN j jsonb", "1"},
		{follow + `UPDATE sindi.indexes SET options = options || '{"edition": "0"}'`, "2"},
	} {
		n.Direct.Exec(step.sql)
		output, _ := n.Doctor()
		counted := slices.Concat(regexp.MustCompile(`(\d+) are yet to be listed`).FindStringSubmatch(output), []string{"", "0"})[1]
		harness.WantEqual(t, "pending by the function after "+step.sql, n.Direct.Value("SELECT count(*) FROM sindi.pending_shards()"), step.want)
		harness.WantEqual(t, "pending by the proxy's query after "+step.sql, counted, step.want)
	}
}

func TestShardsOfTheFirstReleasesSchema(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.Cluster)
	s.Admin.Exec(mockCatalog)
	s.Direct.Exec(harness.FileText(t, harness.FirstInstall) + "; CREATE TABLE docs (id int8 PRIMARY KEY, j jsonb); CREATE TABLE rows (LIKE docs)")
	n := mockNode{s}
	n.indexShards(1, 2)
	awaitIndexes(n.Serve().DialProxy(n.Owner), "docs_1.j", "docs_2.j")
}
