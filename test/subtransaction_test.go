package test

import (
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// Postgres spills a transaction to disk when logical_decoding_work_mem fills up in the middle of a TOASTed
// value, and streams it once the row is complete. If a subtransaction has spilled more than the 4,096 changes
// that Postgres reads back at a time, and is then rolled back, no Stream Abort comes.
const (
	// longText has more than 4,096 TOAST chunks.
	longText = "repeat('x', 8300000)"
	// spilled makes the rows whose ids follow the best ones, in a way that spills.
	spilled = `UPDATE docs SET title = repeat('x', 100000), embedding = jsonb_build_object('w', 5000 + id) WHERE id IN `
	// emptied takes away the weight of one of the best rows, in a way that loses the Stream Abort.
	emptied = "UPDATE docs SET title = " + longText + ", embedding = '{}' WHERE id = 299"

	weighByID = "UPDATE docs SET embedding = jsonb_build_object('w', id), title = ''"
	twentyOfW = `SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"w": 1}'), id LIMIT 20`
)

// spillingSite has rows whose weight is their id, and a server that streams all but the smallest transactions.
func spillingSite(t *testing.T) *site {
	s := ownSite(t, map[string]string{
		"logical_decoding_work_mem": "64kB", "max_prepared_transactions": "1", "synchronous_standby_names": "absent", "synchronous_commit": "local",
	}).docs(corpus.JSONB, 300)
	s.direct.exec("ALTER TABLE docs ALTER title SET STORAGE EXTERNAL; CREATE TABLE other (n int); " + weighByID)
	return s
}

// wantSameRows checks that the index has the table's rows.
func (s *site) wantSameRows(c *searcher) {
	s.t.Helper()
	c.finds(twentyOfW)
	c.finds(strings.Replace(twentyOfW, `"w": 1`, `"w": -1`, 1))
	wantEqual(s.t, "rows", int(*c.status()[0].Rows), s.direct.number("SELECT count(embedding) FROM docs"))
}

func TestRolledBackSubtransactionsStayOutOfTheIndex(t *testing.T) {
	s := spillingSite(t)
	// The stream's xids lack the epoch, which pg_xact_status needs.
	s.restart(false, func(dataDir string) error { return s.pg.Run(ctx, "pg_resetwal", "--epoch=3", dataDir) })
	c, writer := s.serve().searcher(), s.dialDirect(s.owner)
	for _, test := range []struct{ name, streamed, rest string }{
		// This one comes first, because only the rolled-back part describes the table to the stream.
		{"followed by a change", "SAVEPOINT a; " + emptied, "ROLLBACK TO a; " + spilled + "(7); COMMIT"},
		{"alone", "SAVEPOINT a; " + emptied, "ROLLBACK TO a; COMMIT"},
		{"nested in one that stays", "SAVEPOINT a; " + spilled + "(7); SAVEPOINT b; " + emptied, "ROLLBACK TO b; RELEASE a; COMMIT"},
		{"released inside one that is rolled back", "SAVEPOINT a; SAVEPOINT b; " + emptied + "; RELEASE b", "ROLLBACK TO a; COMMIT"},
		{"released", "SAVEPOINT a; " + emptied, "RELEASE a; COMMIT"},
		{"prepared", "SAVEPOINT a; " + emptied, "ROLLBACK TO a; " + spilled + "(8); PREPARE TRANSACTION 'p'"},
		{"with a new key", "SAVEPOINT a; UPDATE docs SET id = -id, title = " + longText + " WHERE id = 299", "ROLLBACK TO a; COMMIT"},
		{"with another column", "SAVEPOINT a; ALTER TABLE docs ADD more int; " + emptied, "ROLLBACK TO a; " + spilled + "(9); COMMIT"},
		{"with TRUNCATE", "SAVEPOINT a; TRUNCATE docs; INSERT INTO docs VALUES (1, 0, " + longText + ")", "ROLLBACK TO a; COMMIT"},
		{"among thousands", `DO $$BEGIN FOR i IN 1..6000 LOOP BEGIN
			UPDATE docs SET embedding = jsonb_build_object('w', i) WHERE id = 1 + i % 290; PERFORM 1 / (i % 7);
			EXCEPTION WHEN division_by_zero THEN END; END LOOP; END$$; SAVEPOINT a; ` + emptied, "ROLLBACK TO a; COMMIT"},
	} {
		t.Log(test.name)
		writer.exec("BEGIN; " + test.streamed)
		s.awaitDecoding()
		if writer.exec(test.rest); test.name == "prepared" {
			writer.exec("COMMIT PREPARED 'p'")
		}
		s.wantSameRows(c)
		s.direct.exec(weighByID)
	}

	// An exception block ends when its lock is granted.
	s.direct.exec("SELECT pg_advisory_lock(1)")
	outcome := writer.begin("DO $$BEGIN "+emptied+"; PERFORM pg_advisory_xact_lock(1); RAISE 'undo'; EXCEPTION WHEN raise_exception THEN END$$", simple)
	s.direct.until("SELECT count(*) = 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted")
	s.awaitDecoding()
	s.direct.exec("SELECT pg_advisory_unlock(1)")
	_, err := outcome()
	must(t, err)
	s.wantSameRows(c)
	wantEqual(t, "loads", strings.Count(s.proxy.output.String(), "index ready"), 1)
}

// awaitDecoding returns once Postgres has sent all that open transactions have written so far, or has no stream.
func (s *site) awaitDecoding() {
	s.t.Helper()
	s.direct.exec("INSERT INTO other VALUES (1)")
	s.admin.until("SELECT coalesce(bool_or(sent_lsn >= $1), true) FROM pg_stat_replication WHERE state IN ('catchup', 'streaming')",
		s.admin.value("SELECT pg_current_wal_flush_lsn()"))
}

// While the commit waits for a standby, Postgres calls the subtransactions that stay "in progress".
func TestSubtransactionsOfACommitThatIsNotYetVisible(t *testing.T) {
	s := spillingSite(t)
	c, writer := s.serve().searcher(), s.dialDirect(s.owner)
	writer.exec("BEGIN; SET LOCAL synchronous_commit = on; SAVEPOINT a; " + spilled + "(7); SAVEPOINT b; " + emptied)
	s.awaitDecoding()
	writer.exec("ROLLBACK TO b")
	outcome := writer.begin("COMMIT")
	s.admin.until("SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
	s.wantSameRows(c)
	s.admin.exec("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
	_, err := outcome()
	must(t, err)
	s.wantSameRows(c)
	wantEqual(t, "the best row", c.value(bestOfW), "7")
}

func TestSubtransactionsAcrossARestart(t *testing.T) {
	s, dir := spillingSite(t), filepath.Join(t.TempDir(), "data")
	s.serve("--data-dir", dir).proxy.await("checkpoint written")
	writer := s.dialDirect(s.owner)
	writer.exec("BEGIN; SAVEPOINT a; " + spilled + "(7); RELEASE a; SAVEPOINT b; " + emptied)
	s.awaitDecoding()
	s.proxy.stop(syscall.SIGKILL)
	s.serve("--data-dir", dir).searcher()
	writer.exec("ROLLBACK TO b; COMMIT")
	s.wantSameRows(s.searcher())

	// The next start replays the same transaction, long after it has ended.
	s.proxy.stop(syscall.SIGKILL)
	s.direct.exec("BEGIN; SAVEPOINT a; " + spilled + "(8); SAVEPOINT b; " + emptied + "; ROLLBACK TO b; COMMIT")
	s.admin.exec("VACUUM FREEZE")
	s.wantSameRows(s.serve("--data-dir", dir).searcher())
	wantMention(t, s.proxy.output.String(), "from=checkpoint")
}

// The stream ends, and the next one asks for each transaction at its commit.
func TestSubtransactionWhoseStatusCannotBeRead(t *testing.T) {
	s := spillingSite(t)
	s.admin.exec("REVOKE EXECUTE ON FUNCTION pg_xact_status FROM PUBLIC")
	c, writer := s.serve().searcher(), s.dialDirect(s.owner)
	for range 2 {
		writer.exec("BEGIN; SAVEPOINT a; " + emptied)
		s.awaitDecoding()
		writer.exec("ROLLBACK TO a; COMMIT")
		c.recovers(twentyOfW)
		s.wantSameRows(c)
	}
	wantEqual(t, "streams that ended", strings.Count(s.proxy.output.String(), "replication stream ended"), 1)
	wantMention(t, s.proxy.output.String(), "permission denied for function pg_xact_status")
}
