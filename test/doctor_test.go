package test

import (
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

func (s *site) doctor(flags ...string) (output string, healthy bool) {
	output, err := pgsindi(nil, append([]string{"doctor", "--upstream", s.pg.URL(s.replicator, s.database)}, flags...)...)
	return output, err == nil
}

// Each statement that doctor prints is run as it stands.
func TestDoctorsFixesWork(t *testing.T) {
	s := ownSite(t, map[string]string{"wal_level": "replica", "max_replication_slots": "0"}).docs(corpus.Sparsevec, 2000)
	s.admin.exec("REVOKE ALL ON docs FROM " + s.replicator + "; ALTER TABLE docs ENABLE ROW LEVEL SECURITY; ALTER ROLE " + s.replicator + " NOREPLICATION")
	s.serve().proxy.await(`check=wal_level .*ALTER SYSTEM`)
	s.proxy.stop(syscall.SIGTERM)
	output, healthy := s.doctor()
	wantMention(t, output, "rds.logical_replication", "cloudsql.logical_decoding", "Supabase", "Neon", "not tried there")
	for round := 0; !healthy && round < 3; round++ {
		for _, fix := range regexp.MustCompile(`Fix: ((?:ALTER|GRANT) [^;]*);`).FindAllStringSubmatch(output, -1) {
			s.admin.exec(fix[1])
		}
		s.restart(false, nil)
		output, healthy = s.doctor()
	}
	if !healthy || strings.Contains(output, "warning") {
		t.Fatal(output)
	}
	wantMention(t, output, "about 2,000 rows in 298 KiB")
	s.serve().searcher().finds(top, "{1:1}/300")

	s.admin.exec("SELECT pg_create_logical_replication_slot('pgsindi_left', 'pgoutput')")
	s.admin.exec("CREATE ROLE rds_superuser")
	s.direct.exec("CREATE TABLE t (id int PRIMARY KEY, a jsonb); SELECT sindi.create_index('t', 'a'); ALTER TABLE t DROP CONSTRAINT t_pkey")
	s.configure("synchronous_commit", "local")
	s.configure("synchronous_standby_names", "*")
	output, healthy = s.doctor("--max-memory", "100kB")
	wantMention(t, output, "pg_drop_replication_slot('pgsindi_left')", "max_slot_wal_keep_size is unlimited", "RDS", "public.t has no primary key",
		"synchronous_standby_names matches", "Raise --max-memory", "problems found: 4")
	wantEqual(t, "it is healthy, or names another provider", healthy || strings.Contains(output, "Neon"), false)
}

func TestDoctorWithoutAnInstallOrAServer(t *testing.T) {
	t.Parallel()
	s := emptySite(t, cluster)
	output, _ := s.doctor()
	wantMention(t, output, "not installed", "pgsindi install", "problems found: 1")
	s.database = "missing"
	output, _ = s.doctor()
	wantMention(t, output, `database "missing" does not exist`, "--upstream", "problems found: 1")
}

func TestDoctorFindsWhatHasDrifted(t *testing.T) {
	s := ownSite(t, map[string]string{"max_wal_senders": "0"})
	s.direct.exec("DROP PUBLICATION pgsindi")
	output, _ := pgsindi([]string{"PGSINDI_KERNEL=mmx"}, "doctor", "--upstream", s.pg.URL(s.replicator, s.database))
	wantMention(t, output, "Unset PGSINDI_KERNEL", "ALTER SYSTEM SET max_wal_senders = 10;", "publication pgsindi does not exist", "problems found: 3")

	s.install().direct.exec("UPDATE sindi.schema_version SET version = 99")
	output, _ = s.doctor()
	wantMention(t, output, "it has version 99", "Use a newer pgsindi", "problems found: 2")
}

func TestDoctorMentionsHNSWIndexesOnIndexedColumns(t *testing.T) {
	s := newSite(t)
	s.direct.exec(`CREATE TABLE "Docs" (id int PRIMARY KEY, embedding sparsevec(9), other sparsevec(9));
		CREATE TABLE parts (id int PRIMARY KEY, embedding sparsevec) PARTITION BY RANGE (id);
		CREATE TABLE part PARTITION OF parts DEFAULT;
		CREATE TABLE unindexed (embedding sparsevec(9));
		SELECT sindi.create_index('"Docs"', 'embedding'), sindi.create_index('parts', 'embedding');
		CREATE INDEX ON "Docs" (embedding);
		CREATE INDEX ON "Docs" USING hnsw (other sparsevec_ip_ops) WHERE embedding IS NULL;
		CREATE INDEX ON unindexed USING hnsw (embedding sparsevec_ip_ops)`)
	output, _ := s.doctor()
	wantEqual(t, "mentions of HNSW indexes on other columns: "+output, strings.Count(output, "HNSW"), 0)

	s.direct.exec(`CREATE INDEX a ON "Docs" USING hnsw (embedding sparsevec_ip_ops);
		CREATE INDEX b ON parts USING hnsw ((embedding::sparsevec(9)) sparsevec_ip_ops);
		CREATE INDEX c ON part USING hnsw ((embedding::sparsevec(9)) sparsevec_l2_ops)`)
	output, healthy := s.doctor()
	wantMention(t, output, "HNSW index (public.a, public.b, public.c)", "Keep it while any search does not pass through the proxy")
	wantEqual(t, "it is healthy: "+output, healthy, true)

	s.direct.exec(`CREATE INDEX d ON "Docs" USING hnsw (embedding sparsevec_cosine_ops)`)
	output, _ = s.doctor()
	wantMention(t, output, "(public.a, public.b, public.c, and 1 more)")
}

func TestUninstall(t *testing.T) {
	d := newDurable(t)
	uninstall := func(role string, flags ...string) string {
		output, _ := pgsindi(nil, append([]string{"uninstall", "--upstream", d.pg.URL(role, d.database)}, flags...)...)
		return output
	}
	const left = `SELECT (SELECT count(*) FROM pg_namespace WHERE nspname = 'sindi'), (SELECT count(*) FROM pg_proc WHERE proname = 'sparse_ip'),
		(SELECT count(*) FROM pg_publication), (SELECT count(*) FROM pg_replication_slots), (SELECT count(*) FROM docs)`
	for _, own := range [][2]string{
		{"VIEW best", "AS " + topOfW}, {"TABLE sindi.notes", "()"}, {"VIEW listing", "AS TABLE sindi.indexed_columns"},
		{"FUNCTION best()", "RETURNS int8 LANGUAGE sql AS $$" + bestOfW + "$$"},
	} {
		d.direct.exec("CREATE " + own[0] + " " + own[1])
		wantMention(t, uninstall(d.owner), "nothing was removed", strings.Fields(own[0])[1])
		d.direct.exec("DROP " + own[0])
	}
	wantMention(t, uninstall(d.replicator), "nothing was removed", "the role that installed")
	wantEqual(t, "what is left", d.direct.value(left), "1|2|1|1|300")

	// A proxy that runs lets go of its slot by itself, and of its counts.
	d.searcher().finds(topOfW)
	wantEqual(t, "the outcome", uninstall("postgres")[:7], "Removed")
	wantEqual(t, "what is left", d.direct.value(left), "0|0|0|0|300")

	d.install().direct.exec("SELECT sindi.create_index('docs', 'embedding')")
	wantEqual(t, "searches of the new index", d.searcher().answered(), 0)
	d.direct.exec("SELECT sindi.drop_index('docs', 'embedding')")
	d.proxy.stop(syscall.SIGTERM)
	d.direct.exec("SELECT sindi.create_index('docs', 'embedding')")
	d.start().proxy.await("checkpoint written")
	d.proxy.stop(syscall.SIGTERM)
	wantMention(t, uninstall(d.owner), "Removed", "as the proxy's role")
	wantMention(t, uninstall(d.replicator), "not installed", "slots dropped: 1")
	wantEqual(t, "what is left", d.direct.value(left), "0|0|0|0|300")
}
