package replication

import (
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// spillingSite has rows whose weight is their id, and a server that streams all but the smallest transactions.
func spillingSite(t *testing.T) *harness.Site {
	s := harness.OwnSite(t, map[string]string{
		"logical_decoding_work_mem": "64kB", "max_prepared_transactions": "1", "synchronous_standby_names": "absent", "synchronous_commit": "local",
	}).Docs(corpus.JSONB, 300)
	s.Direct.Exec("ALTER TABLE docs ALTER title SET STORAGE EXTERNAL; CREATE TABLE other (n int); " + harness.WeighByID)
	return s
}

// wantSameRows checks that the index has the table's rows.
func wantSameRows(s *harness.Site, c *harness.Searcher) {
	s.T.Helper()
	c.Finds(harness.TwentyOfW)
	c.Finds(strings.Replace(harness.TwentyOfW, `"w": 1`, `"w": -1`, 1))
	harness.WantEqual(s.T, "rows", int(*c.Status()[0].Rows), s.Direct.Number("SELECT count(embedding) FROM docs"))
}

func TestRolledBackSubtransactionsStayOutOfTheIndex(t *testing.T) {
	s := spillingSite(t)
	// The stream's xids lack the epoch, which pg_xact_status needs.
	s.Restart(false, func(dataDir string) error { return s.PG.Run(ctx, "pg_resetwal", "--epoch=3", dataDir) })
	c, writer := s.Serve().Searcher(), s.DialDirect(s.Owner)
	for _, test := range []struct{ name, streamed, rest string }{
		// This case must come first, so that the stream's only Relation message for the table is in the part that is rolled back.
		{"followed by a change", "SAVEPOINT a; " + harness.Emptied, "ROLLBACK TO a; " + harness.Spilled + "(7); COMMIT"},
		{"alone", "SAVEPOINT a; " + harness.Emptied, "ROLLBACK TO a; COMMIT"},
		{"nested in one that stays", "SAVEPOINT a; " + harness.Spilled + "(7); SAVEPOINT b; " + harness.Emptied, "ROLLBACK TO b; RELEASE a; COMMIT"},
		{"released inside one that is rolled back", "SAVEPOINT a; SAVEPOINT b; " + harness.Emptied + "; RELEASE b", "ROLLBACK TO a; COMMIT"},
		{"released", "SAVEPOINT a; " + harness.Emptied, "RELEASE a; COMMIT"},
		{"prepared", "SAVEPOINT a; " + harness.Emptied, "ROLLBACK TO a; " + harness.Spilled + "(8); PREPARE TRANSACTION 'p'"},
		{"with a new key", "SAVEPOINT a; UPDATE docs SET id = -id, title = " + harness.LongText + " WHERE id = 299", "ROLLBACK TO a; COMMIT"},
		{"with another column", "SAVEPOINT a; ALTER TABLE docs ADD more int; " + harness.Emptied, "ROLLBACK TO a; " + harness.Spilled + "(9); COMMIT"},
		{"with TRUNCATE", "SAVEPOINT a; TRUNCATE docs; INSERT INTO docs VALUES (1, 0, " + harness.LongText + ")", "ROLLBACK TO a; COMMIT"},
		{"among thousands", `DO $$BEGIN FOR i IN 1..6000 LOOP BEGIN
			UPDATE docs SET embedding = jsonb_build_object('w', i) WHERE id = 1 + i % 290; PERFORM 1 / (i % 7);
			EXCEPTION WHEN division_by_zero THEN END; END LOOP; END$$; SAVEPOINT a; ` + harness.Emptied, "ROLLBACK TO a; COMMIT"},
	} {
		t.Log(test.name)
		writer.Exec("BEGIN; " + test.streamed)
		s.AwaitDecoding()
		if writer.Exec(test.rest); test.name == "prepared" {
			writer.Exec("COMMIT PREPARED 'p'")
		}
		wantSameRows(s, c)
		s.Direct.Exec(harness.WeighByID)
	}

	// An exception block ends when its lock is granted.
	s.Direct.Exec("SELECT pg_advisory_lock(1)")
	outcome := writer.Begin("DO $$BEGIN "+harness.Emptied+"; PERFORM pg_advisory_xact_lock(1); RAISE 'undo'; EXCEPTION WHEN raise_exception THEN END$$", harness.Simple)
	s.Direct.Until("SELECT count(*) = 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted")
	s.AwaitDecoding()
	s.Direct.Exec("SELECT pg_advisory_unlock(1)")
	_, err := outcome()
	harness.Must(t, err)
	wantSameRows(s, c)
	harness.WantEqual(t, "loads", strings.Count(s.Proxy.Output.String(), "index ready"), 1)
}

// While the commit waits for a standby, Postgres calls the subtransactions that stay "in progress".
func TestSubtransactionsOfACommitThatIsNotYetVisible(t *testing.T) {
	s := spillingSite(t)
	c, writer := s.Serve().Searcher(), s.DialDirect(s.Owner)
	writer.Exec("BEGIN; SET LOCAL synchronous_commit = on; SAVEPOINT a; " + harness.Spilled + "(7); SAVEPOINT b; " + harness.Emptied)
	s.AwaitDecoding()
	writer.Exec("ROLLBACK TO b")
	outcome := writer.Begin("COMMIT")
	s.Admin.Until("SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
	wantSameRows(s, c)
	s.Admin.Exec("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
	_, err := outcome()
	harness.Must(t, err)
	wantSameRows(s, c)
	harness.WantEqual(t, "the best row", c.Value(harness.BestOfW), "7")
}

func TestSubtransactionsAcrossARestart(t *testing.T) {
	s, dir := spillingSite(t), filepath.Join(t.TempDir(), "data")
	s.Serve("--data-dir", dir).Proxy.Await("checkpoint written")
	writer := s.DialDirect(s.Owner)
	writer.Exec("BEGIN; SAVEPOINT a; " + harness.Spilled + "(7); RELEASE a; SAVEPOINT b; " + harness.Emptied)
	s.AwaitDecoding()
	s.Proxy.Stop(syscall.SIGKILL)
	s.Serve("--data-dir", dir).Searcher()
	writer.Exec("ROLLBACK TO b; COMMIT")
	wantSameRows(s, s.Searcher())

	// The next start replays the same transaction, long after it has ended.
	s.Proxy.Stop(syscall.SIGKILL)
	s.Direct.Exec("BEGIN; SAVEPOINT a; " + harness.Spilled + "(8); SAVEPOINT b; " + harness.Emptied + "; ROLLBACK TO b; COMMIT")
	s.Admin.Exec("VACUUM FREEZE")
	wantSameRows(s, s.Serve("--data-dir", dir).Searcher())
	harness.WantMention(t, s.Proxy.Output.String(), "from=checkpoint")
}

// The stream ends, and the next one asks for each transaction at its commit.
func TestSubtransactionWhoseStatusCannotBeRead(t *testing.T) {
	s := spillingSite(t)
	s.Admin.Exec("REVOKE EXECUTE ON FUNCTION pg_xact_status FROM PUBLIC")
	c, writer := s.Serve().Searcher(), s.DialDirect(s.Owner)
	for range 2 {
		writer.Exec("BEGIN; SAVEPOINT a; " + harness.Emptied)
		s.AwaitDecoding()
		writer.Exec("ROLLBACK TO a; COMMIT")
		c.Recovers(harness.TwentyOfW)
		wantSameRows(s, c)
	}
	harness.WantEqual(t, "streams that ended", strings.Count(s.Proxy.Output.String(), "replication stream ended"), 1)
	harness.WantMention(t, s.Proxy.Output.String(), "permission denied for function pg_xact_status")
}
