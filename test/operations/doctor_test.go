package operations

import (
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// Each statement that doctor prints is run as it stands.
func TestDoctorsFixesWork(t *testing.T) {
	s := harness.OwnSite(t, map[string]string{"wal_level": "replica", "max_replication_slots": "0"}).Docs(corpus.Sparsevec, 2000)
	s.Admin.Exec("REVOKE ALL ON docs FROM " + s.Replicator + "; ALTER TABLE docs ENABLE ROW LEVEL SECURITY; ALTER ROLE " + s.Replicator + " NOREPLICATION")
	s.Serve().Proxy.Await(`check=wal_level .*ALTER SYSTEM`)
	s.Proxy.Stop(syscall.SIGTERM)
	output, healthy := s.Doctor()
	harness.WantMention(t, output, "rds.logical_replication", "cloudsql.logical_decoding", "Supabase", "Neon", "not tried there")
	for round := 0; !healthy && round < 3; round++ {
		for _, fix := range regexp.MustCompile(`Fix: ((?:ALTER|GRANT) [^;]*);`).FindAllStringSubmatch(output, -1) {
			s.Admin.Exec(fix[1])
		}
		s.Restart(false, nil)
		output, healthy = s.Doctor()
	}
	if !healthy || strings.Contains(output, "warning") {
		t.Fatal(output)
	}
	harness.WantMention(t, output, "about 2,000 rows in 252 KiB")
	output, _ = s.Doctor("--max-memory", "200kB")
	harness.WantMention(t, output, "set --data-dir to keep the excess on disk", "problems found: 1")
	output, healthy = s.Doctor("--max-memory", "200kB", "--data-dir", t.TempDir())
	harness.WantEqual(t, "that it only warns of the part on disk", healthy && strings.Contains(output, "will be on disk"), true)
	output, _ = s.Doctor("--max-memory", "50kB", "--data-dir", t.TempDir())
	harness.WantMention(t, output, "has to stay in memory", "problems found: 1")
	s.Serve().Searcher().Finds(harness.Top, "{1:1}/300")

	s.Admin.Exec("SELECT pg_create_logical_replication_slot('pgsindi_left', 'pgoutput')")
	s.Admin.Exec("CREATE ROLE rds_superuser")
	s.Direct.Exec("CREATE TABLE t (id int PRIMARY KEY, a jsonb); SELECT sindi.create_index('t', 'a'); ALTER TABLE t DROP CONSTRAINT t_pkey")
	s.Configure("synchronous_commit", "local")
	s.Configure("synchronous_standby_names", "*")
	output, healthy = s.Doctor("--max-memory", "100kB")
	harness.WantMention(t, output, "pg_drop_replication_slot('pgsindi_left')", "max_slot_wal_keep_size is unlimited", "RDS", "public.t has no primary key",
		"synchronous_standby_names matches", "Raise --max-memory", "problems found: 4")
	harness.WantEqual(t, "it is healthy, or names another provider", healthy || strings.Contains(output, "Neon"), false)
}

func TestDoctorWithoutAnInstallOrAServer(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.Cluster)
	output, _ := s.Doctor()
	harness.WantMention(t, output, "not installed", "pgsindi install", "problems found: 1")
	s.Database = "missing"
	output, _ = s.Doctor()
	harness.WantMention(t, output, `database "missing" does not exist`, "--upstream", "problems found: 1")
}

func TestDoctorFindsWhatHasDrifted(t *testing.T) {
	s := harness.OwnSite(t, map[string]string{"max_wal_senders": "0"})
	s.Direct.Exec("DROP PUBLICATION pgsindi")
	output, _ := harness.Run([]string{"PGSINDI_KERNEL=mmx"}, "doctor", "--upstream", s.PG.URL(s.Replicator, s.Database))
	harness.WantMention(t, output, "Unset PGSINDI_KERNEL", "ALTER SYSTEM SET max_wal_senders = 10;", "publication pgsindi does not exist", "problems found: 3")

	s.Install().Direct.Exec("UPDATE sindi.schema_version SET version = 99")
	output, _ = s.Doctor()
	harness.WantMention(t, output, "it has version 99", "Use a newer pgsindi", "problems found: 2")
}

func TestDoctorMentionsHNSWIndexesOnIndexedColumns(t *testing.T) {
	s := harness.NewSite(t)
	s.Direct.Exec(`CREATE TABLE "Docs" (id int PRIMARY KEY, embedding sparsevec(9), other sparsevec(9));
		CREATE TABLE parts (id int PRIMARY KEY, embedding sparsevec) PARTITION BY RANGE (id);
		CREATE TABLE part PARTITION OF parts DEFAULT;
		CREATE TABLE unindexed (embedding sparsevec(9));
		SELECT sindi.create_index('"Docs"', 'embedding'), sindi.create_index('parts', 'embedding');
		CREATE INDEX ON "Docs" (embedding);
		CREATE INDEX ON "Docs" USING hnsw (other sparsevec_ip_ops) WHERE embedding IS NULL;
		CREATE INDEX ON unindexed USING hnsw (embedding sparsevec_ip_ops)`)
	output, _ := s.Doctor()
	harness.WantEqual(t, "mentions of HNSW indexes on other columns: "+output, strings.Count(output, "HNSW"), 0)

	s.Direct.Exec(`CREATE INDEX a ON "Docs" USING hnsw (embedding sparsevec_ip_ops);
		CREATE INDEX b ON parts USING hnsw ((embedding::sparsevec(9)) sparsevec_ip_ops);
		CREATE INDEX c ON part USING hnsw ((embedding::sparsevec(9)) sparsevec_l2_ops)`)
	output, healthy := s.Doctor()
	harness.WantMention(t, output, "HNSW index (public.a, public.b, public.c)", "Keep it while any search does not pass through the proxy")
	harness.WantEqual(t, "it is healthy: "+output, healthy, true)

	s.Direct.Exec(`CREATE INDEX d ON "Docs" USING hnsw (embedding sparsevec_cosine_ops)`)
	output, _ = s.Doctor()
	harness.WantMention(t, output, "(public.a, public.b, public.c, and 1 more)")
}

func TestUninstall(t *testing.T) {
	d := harness.NewDurable(t)
	uninstall := func(role string, flags ...string) string {
		output, _ := harness.Run(nil, append([]string{"uninstall", "--upstream", d.PG.URL(role, d.Database)}, flags...)...)
		return output
	}
	const left = `SELECT (SELECT count(*) FROM pg_namespace WHERE nspname = 'sindi'), (SELECT count(*) FROM pg_proc WHERE proname = 'sparse_ip'),
		(SELECT count(*) FROM pg_publication), (SELECT count(*) FROM pg_replication_slots), (SELECT count(*) FROM docs)`
	for _, own := range [][2]string{
		{"VIEW best", "AS " + harness.TopOfW}, {"TABLE sindi.notes", "()"}, {"VIEW listing", "AS TABLE sindi.indexed_columns"},
		{"FUNCTION best()", "RETURNS int8 LANGUAGE sql AS $$" + harness.BestOfW + "$$"},
	} {
		d.Direct.Exec("CREATE " + own[0] + " " + own[1])
		harness.WantMention(t, uninstall(d.Owner), "nothing was removed", strings.Fields(own[0])[1])
		d.Direct.Exec("DROP " + own[0])
	}
	harness.WantMention(t, uninstall(d.Replicator), "nothing was removed", "the role that installed")
	harness.WantEqual(t, "what is left", d.Direct.Value(left), "1|2|1|1|300")

	// A running proxy drops its slot and its counts by itself.
	d.Searcher().Finds(harness.TopOfW)
	harness.WantEqual(t, "the outcome", uninstall("postgres")[:7], "Removed")
	harness.WantEqual(t, "what is left", d.Direct.Value(left), "0|0|0|0|300")

	d.Install().Direct.Exec("SELECT sindi.create_index('docs', 'embedding')")
	harness.WantEqual(t, "searches of the new index", d.Searcher().Answered(), 0)
	d.Direct.Exec("SELECT sindi.drop_index('docs', 'embedding')")
	d.Proxy.Stop(syscall.SIGTERM)
	d.Direct.Exec("SELECT sindi.create_index('docs', 'embedding')")
	d.Start().Proxy.Await("checkpoint written")
	d.Proxy.Stop(syscall.SIGTERM)
	harness.WantMention(t, uninstall(d.Owner), "Removed", "as the proxy's role")
	harness.WantMention(t, uninstall(d.Replicator), "not installed", "slots dropped: 1")
	harness.WantEqual(t, "what is left", d.Direct.Value(left), "0|0|0|0|300")
}
