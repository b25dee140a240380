package consistency

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestRepeatableReadSeesItsSnapshot(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 500).Serve()
	c, query := s.Searcher(), harness.NewVectors(corpus.Sparsevec, 2).Next(30)
	s.Direct.Exec("CREATE TABLE other (n int)")

	c.Both("BEGIN ISOLATION LEVEL REPEATABLE READ; INSERT INTO other VALUES (1)")
	c.Finds(harness.Top, query)
	s.Direct.Exec("DELETE FROM docs WHERE id IN (SELECT id FROM ("+harness.Top+") best)", query)
	s.Direct.Exec("INSERT INTO docs (id, embedding) SELECT -n, $1 FROM generate_series(1, 20) n", query)
	// This changes more rows than the proxy remembers as recently changed.
	s.Direct.Exec("INSERT INTO docs (id, embedding) SELECT n, '{}/300' FROM generate_series(1001, 52000) n")
	s.Searcher().Finds(harness.Top, query)
	c.Finds(harness.Top, query)
	c.Both("COMMIT")
	c.Finds(harness.Top, query)
}

func TestOwnWritesCount(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve()
	s.Direct.Exec(`CREATE TABLE inbox (id int);
		CREATE FUNCTION promote(int) RETURNS void LANGUAGE sql AS $$` + harness.Promote + `$1$$;
		CREATE FUNCTION on_insert() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM promote(NEW.id); RETURN NEW; END';
		CREATE TRIGGER promote AFTER INSERT ON inbox FOR EACH ROW WHEN (NEW.id > 0) EXECUTE FUNCTION on_insert()`)
	c := s.Searcher()
	for _, write := range []string{
		harness.Promote + "7", "SELECT promote(7)", "INSERT INTO inbox VALUES (7)", "SAVEPOINT b; " + harness.Promote + "7; RELEASE b",
		"DO 'BEGIN PERFORM promote(7); EXCEPTION WHEN OTHERS THEN END'",
	} {
		c.Exec("BEGIN; INSERT INTO inbox VALUES (0); SELECT FROM docs WHERE id = 1 FOR UPDATE; SAVEPOINT a")
		c.Finds(harness.TopOfW)
		c.Exec(write)
		c.WantAnswers("after "+write, 0, func() { harness.WantEqual(t, "the best row after "+write, c.Number(harness.BestOfW), 7) })
		c.Exec("ROLLBACK TO a")
		c.Finds(harness.TopOfW)
		c.Exec("ROLLBACK")
	}
	c.Exec(harness.Promote + "8")
	c.Exec("BEGIN; INSERT INTO inbox VALUES (0)")
	c.Finds(harness.TopOfW)
}

// Each transaction searches, and then adds a row that the other's search would have found.
func TestSerializationFailureIsStillRaised(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve()
	a, b := s.Searcher(), s.Searcher()
	for _, c := range []*harness.Searcher{a, b} {
		c.Exec("BEGIN ISOLATION LEVEL SERIALIZABLE")
		c.Relays(harness.TopOfW)
	}
	a.Exec("INSERT INTO docs (id, embedding) VALUES (-1, $1)", harness.VectorW)
	b.Exec("INSERT INTO docs (id, embedding) VALUES (-2, $1)", harness.VectorW)
	a.Exec("COMMIT")
	harness.WantEqual(t, "the second commit", b.Refusal("COMMIT").Code, "40001")
}

// With their padding, the transactions are streamed while they run, and pass through a file.
func TestTransactionsInProgress(t *testing.T) {
	s := harness.OwnSite(t, map[string]string{"max_prepared_transactions": "2", "logical_decoding_work_mem": "1MB"}).Docs(corpus.JSONB, 300)
	s.Direct.Exec("ALTER TABLE docs ALTER title SET STORAGE EXTERNAL")
	c, other := s.Serve().Searcher(), s.DialDirect(s.Owner)
	const padding = "; UPDATE docs SET title = repeat('x', 60000) WHERE id BETWEEN 101 AND 200; "
	other.Exec("BEGIN; " + harness.Promote + "299" + strings.Replace(padding, "101 AND 200", "201 AND 298", 1))
	for _, step := range []string{
		"BEGIN; " + harness.Promote + "1" + padding, "COMMIT",
		"BEGIN; DELETE FROM docs WHERE id = 1" + padding, "ROLLBACK",
		"BEGIN; " + harness.Promote + "2; SAVEPOINT a; DELETE FROM docs WHERE id < 3; SAVEPOINT b" + padding, "RELEASE b; ROLLBACK TO a; " + harness.Promote + "3; COMMIT",
		"BEGIN; " + harness.Promote + "4; PREPARE TRANSACTION 'small'", "COMMIT PREPARED 'small'",
		"BEGIN; " + harness.Promote + "5" + padding + "PREPARE TRANSACTION 'large'", "COMMIT PREPARED 'large'",
		"BEGIN; DELETE FROM docs WHERE id < 9" + padding + "PREPARE TRANSACTION 'undone'", "ROLLBACK PREPARED 'undone'",
		"SELECT pg_logical_emit_message(true, 'pgsindi', 'D'), pg_logical_emit_message(false, 'pgsindi', 'T')",
	} {
		s.Direct.Exec(step)
		// This commit makes the search wait until the proxy has received all that the step has written.
		s.Admin.Exec("SELECT pg_logical_emit_message(true, 'test', '')")
		c.Finds(harness.TopOfW)
	}
	other.Exec("COMMIT")
	harness.WantEqual(t, "the best rows", fmt.Sprint(c.Finds(harness.TopOfW)), "[299 5 4]")
	s.Admin.Until("SELECT sum(stream_txns) >= 4 FROM pg_stat_replication_slots")
	harness.WantEqual(t, "loads", strings.Count(s.Proxy.Output.String(), "index ready"), 1)
}

func TestXidEpochAndWraparound(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.OwnServer(t, pgtest.Options{Settings: map[string]string{"autovacuum": "off"}})).Install().Docs(corpus.JSONB, 300)
	s.Admin.Exec("VACUUM FREEZE")
	s.Restart(false, func(dataDir string) error {
		// The last segment of the commit log has to exist.
		if err := os.WriteFile(filepath.Join(dataDir, "pg_xact", "0FFF"), make([]byte, 256<<10), 0o666); err != nil {
			return err
		}
		if err := os.Chmod(filepath.Join(dataDir, "pg_xact", "0FFF"), 0o666); err != nil {
			return err
		}
		return s.PG.Run(ctx, "pg_resetwal", "--epoch=3", "--next-transaction-id=4294967256", "--oldest-transaction-id=4294967000", dataDir)
	})
	c, old := s.Serve().Searcher(), s.Searcher()
	s.Direct.Exec(harness.Promote + "1")
	old.Both("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
	s.Direct.Exec("SET synchronous_commit = off; DELETE FROM docs WHERE id = 1")
	for id := 2; id < 50; id++ {
		s.Direct.Exec(harness.Promote + strconv.Itoa(id))
		c.Finds(harness.TopOfW)
		old.Finds(harness.TopOfW)
	}
	harness.WantEqual(t, "the epoch", s.Direct.Number("SELECT pg_current_xact_id()::text::int8 >> 32"), 4)
}

// A commit that waits for a standby is streamed, but not yet visible.
func TestIndexAheadOfSynchronousReplication(t *testing.T) {
	s := harness.OwnSite(t, map[string]string{"synchronous_standby_names": "absent", "synchronous_commit": "local"}).Docs(corpus.JSONB, 300)
	s.Direct.Exec(harness.Promote + "1")
	c, writer := s.Serve().Searcher(), s.DialDirect(s.Owner)
	writer.Exec("SET synchronous_commit = on")
	deleted := writer.Begin("DELETE FROM docs WHERE id = 1")
	pgtest.Eventually(t, "the delete to reach the index", func() bool { return *c.Status()[0].Rows == 293 })
	harness.WantEqual(t, "the best row", c.Finds(harness.BestOfW)[0], "1")

	// The proxy must not acknowledge the commit in the standby's place, even when the setting names the proxy.
	s.Configure("synchronous_standby_names", "*")
	c.AwaitFailed("synchronous_standby_names")
	harness.WantEqual(t, "waiting commits", s.Admin.Value("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"), "t")
	if _, err := deleted(); err != nil {
		t.Error(err)
	}
}

// Postgres leaves a session's own xid out of its snapshot, which shows once a later transaction has ended.
func TestSearchSeesTheCommitOfATransactionThatSearched(t *testing.T) {
	s := harness.OwnSite(t, map[string]string{"wal_writer_delay": "10s"}).Docs(corpus.JSONB, 300).Serve()
	s.Direct.Exec("CREATE TABLE other (n int)")
	c := s.Searcher()
	c.Exec("SET synchronous_commit = off; SET sindi.fallback = error")
	for id := 1; id < 20; id++ {
		c.Exec("BEGIN; INSERT INTO other VALUES (1)")
		s.Direct.Exec("INSERT INTO other VALUES (2)")
		c.Rows(harness.BestOfW)
		c.Exec(fmt.Sprint(harness.Promote, id, "; COMMIT"))
		harness.WantEqual(t, "the best row", c.Number(harness.BestOfW), id)
	}
	harness.WantEqual(t, "searches that the index answered", c.Answered(), 2*19)
}
