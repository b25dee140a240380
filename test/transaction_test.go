package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// The tests of consistency search for the token w, which no row of docs has at first.
const (
	w       = `{"w": 1}`
	topOfW  = `SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"w": 1}'), id LIMIT 3`
	bestOfW = `SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`
	promote = `UPDATE docs SET embedding = jsonb_build_object('w', id) WHERE id = `
	simple  = pgx.QueryExecModeSimpleProtocol
)

func TestRepeatableReadSeesItsSnapshot(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 500).serve()
	c, query := s.searcher(), newVectors(corpus.Sparsevec, 2).next(30)
	s.direct.exec("CREATE TABLE other (n int)")

	c.both("BEGIN ISOLATION LEVEL REPEATABLE READ; INSERT INTO other VALUES (1)")
	c.finds(top, query)
	s.direct.exec("DELETE FROM docs WHERE id IN (SELECT id FROM ("+top+") best)", query)
	s.direct.exec("INSERT INTO docs (id, embedding) SELECT -n, $1 FROM generate_series(1, 20) n", query)
	// More rows than the proxy keeps the keys of.
	s.direct.exec("INSERT INTO docs (id, embedding) SELECT n, '{}/300' FROM generate_series(1001, 52000) n")
	s.searcher().finds(top, query)
	c.finds(top, query)
	c.both("COMMIT")
	c.finds(top, query)
}

func TestOwnWritesCount(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).serve()
	s.direct.exec(`CREATE TABLE inbox (id int);
		CREATE FUNCTION promote(int) RETURNS void LANGUAGE sql AS $$` + promote + `$1$$;
		CREATE FUNCTION on_insert() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM promote(NEW.id); RETURN NEW; END';
		CREATE TRIGGER promote AFTER INSERT ON inbox FOR EACH ROW WHEN (NEW.id > 0) EXECUTE FUNCTION on_insert()`)
	c := s.searcher()
	for _, write := range []string{
		promote + "7", "SELECT promote(7)", "INSERT INTO inbox VALUES (7)", "SAVEPOINT b; " + promote + "7; RELEASE b",
		"DO 'BEGIN PERFORM promote(7); EXCEPTION WHEN OTHERS THEN END'",
	} {
		c.exec("BEGIN; INSERT INTO inbox VALUES (0); SELECT FROM docs WHERE id = 1 FOR UPDATE; SAVEPOINT a")
		c.finds(topOfW)
		c.exec(write)
		c.wantAnswers("after "+write, 0, func() { wantEqual(t, "the best row after "+write, c.number(bestOfW), 7) })
		c.exec("ROLLBACK TO a")
		c.finds(topOfW)
		c.exec("ROLLBACK")
	}
	c.exec(promote + "8")
	c.exec("BEGIN; INSERT INTO inbox VALUES (0)")
	c.finds(topOfW)
}

// Each transaction searches, and then adds a row that the other's search would have found.
func TestSerializationFailureIsStillRaised(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300).serve()
	a, b := s.searcher(), s.searcher()
	for _, c := range []*searcher{a, b} {
		c.exec("BEGIN ISOLATION LEVEL SERIALIZABLE")
		c.relays(topOfW)
	}
	a.exec("INSERT INTO docs (id, embedding) VALUES (-1, $1)", w)
	b.exec("INSERT INTO docs (id, embedding) VALUES (-2, $1)", w)
	a.exec("COMMIT")
	wantEqual(t, "the second commit", b.refusal("COMMIT").Code, "40001")
}

// With their padding, the transactions are streamed while they run, and pass through a file.
func TestTransactionsInProgress(t *testing.T) {
	s := ownSite(t, map[string]string{"max_prepared_transactions": "2", "logical_decoding_work_mem": "1MB"}).docs(corpus.JSONB, 300)
	s.direct.exec("ALTER TABLE docs ALTER title SET STORAGE EXTERNAL")
	c, other := s.serve().searcher(), s.dialDirect(s.owner)
	const padding = "; UPDATE docs SET title = repeat('x', 60000) WHERE id BETWEEN 101 AND 200; "
	other.exec("BEGIN; " + promote + "299" + strings.Replace(padding, "101 AND 200", "201 AND 298", 1))
	for _, step := range []string{
		"BEGIN; " + promote + "1" + padding, "COMMIT",
		"BEGIN; DELETE FROM docs WHERE id = 1" + padding, "ROLLBACK",
		"BEGIN; " + promote + "2; SAVEPOINT a; DELETE FROM docs WHERE id < 3; SAVEPOINT b" + padding, "RELEASE b; ROLLBACK TO a; " + promote + "3; COMMIT",
		"BEGIN; " + promote + "4; PREPARE TRANSACTION 'small'", "COMMIT PREPARED 'small'",
		"BEGIN; " + promote + "5" + padding + "PREPARE TRANSACTION 'large'", "COMMIT PREPARED 'large'",
		"BEGIN; DELETE FROM docs WHERE id < 9" + padding + "PREPARE TRANSACTION 'undone'", "ROLLBACK PREPARED 'undone'",
		"SELECT pg_logical_emit_message(true, 'pgsindi', 'D'), pg_logical_emit_message(false, 'pgsindi', 'T')",
	} {
		s.direct.exec(step)
		// This commit has the search wait for all that the step has written.
		s.admin.exec("SELECT pg_logical_emit_message(true, 'test', '')")
		c.finds(topOfW)
	}
	other.exec("COMMIT")
	wantEqual(t, "the best rows", fmt.Sprint(c.finds(topOfW)), "[299 5 4]")
	s.admin.until("SELECT sum(stream_txns) >= 4 FROM pg_stat_replication_slots")
	wantEqual(t, "loads", strings.Count(s.proxy.output.String(), "index ready"), 1)
}

func TestXidEpochAndWraparound(t *testing.T) {
	t.Parallel()
	s := emptySite(t, ownServer(t, pgtest.Options{Settings: map[string]string{"autovacuum": "off"}})).install().docs(corpus.JSONB, 300)
	s.admin.exec("VACUUM FREEZE")
	s.restart(false, func(dataDir string) error {
		// The last segment of the commit log has to exist.
		if err := os.WriteFile(filepath.Join(dataDir, "pg_xact", "0FFF"), make([]byte, 256<<10), 0o666); err != nil {
			return err
		}
		if err := os.Chmod(filepath.Join(dataDir, "pg_xact", "0FFF"), 0o666); err != nil {
			return err
		}
		return s.pg.Run(ctx, "pg_resetwal", "--epoch=3", "--next-transaction-id=4294967256", "--oldest-transaction-id=4294967000", dataDir)
	})
	c, old := s.serve().searcher(), s.searcher()
	s.direct.exec(promote + "1")
	old.both("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
	s.direct.exec("SET synchronous_commit = off; DELETE FROM docs WHERE id = 1")
	for id := 2; id < 50; id++ {
		s.direct.exec(promote + strconv.Itoa(id))
		c.finds(topOfW)
		old.finds(topOfW)
	}
	wantEqual(t, "the epoch", s.direct.number("SELECT pg_current_xact_id()::text::int8 >> 32"), 4)
}

// A commit that waits for a standby is streamed, but not yet visible.
func TestIndexAheadOfSynchronousReplication(t *testing.T) {
	s := ownSite(t, map[string]string{"synchronous_standby_names": "absent", "synchronous_commit": "local"}).docs(corpus.JSONB, 300)
	s.direct.exec(promote + "1")
	c, writer := s.serve().searcher(), s.dialDirect(s.owner)
	writer.exec("SET synchronous_commit = on")
	deleted := writer.begin("DELETE FROM docs WHERE id = 1")
	pgtest.Eventually(t, "the delete to reach the index", func() bool { return *c.status()[0].Rows == 293 })
	wantEqual(t, "the best row", c.finds(bestOfW)[0], "1")

	// Nor does the proxy stand in for the standby, once the setting names it.
	s.configure("synchronous_standby_names", "*")
	c.awaitFailed("synchronous_standby_names")
	wantEqual(t, "waiting commits", s.admin.value("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"), "t")
	if _, err := deleted(); err != nil {
		t.Error(err)
	}
}

// Postgres leaves a session's own xid out of its snapshot, which shows once a later transaction has ended.
func TestSearchSeesTheCommitOfATransactionThatSearched(t *testing.T) {
	s := ownSite(t, map[string]string{"wal_writer_delay": "10s"}).docs(corpus.JSONB, 300).serve()
	s.direct.exec("CREATE TABLE other (n int)")
	c := s.searcher()
	c.exec("SET synchronous_commit = off; SET sindi.fallback = error")
	for id := 1; id < 20; id++ {
		c.exec("BEGIN; INSERT INTO other VALUES (1)")
		s.direct.exec("INSERT INTO other VALUES (2)")
		c.rows(bestOfW)
		c.exec(fmt.Sprint(promote, id, "; COMMIT"))
		wantEqual(t, "the best row", c.number(bestOfW), id)
	}
	wantEqual(t, "searches that the index answered", c.answered(), 2*19)
}
