package test

import (
	"fmt"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

const ourSlots = "SELECT count(*) = $1 FROM pg_replication_slots WHERE database = current_database()"

// staleReads commits rows straight to Postgres, and counts those that the very next search misses.
func staleReads(c *searcher, writer *session, vector func(weight float32) string, rounds int) (stale int) {
	c.t.Helper()
	before := c.answered()
	for i := 1; i <= rounds; i++ {
		writer.exec("INSERT INTO docs (id, tenant_id, embedding) VALUES ($1, 0, $2)", -i, vector(float32(1000+10*i)))
		if c.number("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 1", vector(1)) != -i {
			stale++
		}
	}
	wantEqual(c.t, "searches that the index answered", c.answered()-before, rounds)
	return stale
}

func TestNextSearchFindsACommit(t *testing.T) {
	for commit, rounds := range map[string]int{"on": 1000, "off": 300} {
		t.Run("synchronous_commit="+commit, func(t *testing.T) {
			s := newSite(t).docs(corpus.Sparsevec, 500).serve()
			c := s.searcher()
			c.exec("RESET sindi.recall")
			s.direct.exec("SET synchronous_commit = " + commit)
			vector := func(weight float32) string { return one(corpus.Sparsevec, 7, weight) }
			wantEqual(t, "stale reads", staleReads(c, s.direct, vector, rounds), 0)
		})
	}
}

func TestEveryKindOfChange(t *testing.T) {
	eachKind(t, func(t *testing.T, kind corpus.Type) {
		for _, identity := range []string{"DEFAULT", "FULL", "USING INDEX by_title"} {
			t.Run(identity, func(t *testing.T) {
				s := newSite(t).docs(kind, 300)
				s.direct.exec(`ALTER TABLE docs ALTER embedding SET STORAGE EXTERNAL, ALTER title SET NOT NULL;
					CREATE UNIQUE INDEX by_title ON docs (title); ALTER TABLE docs REPLICA IDENTITY ` + identity)
				c, source := s.serve().searcher(), newVectors(kind, 2)
				toasted := source.next(dimensions)
				for _, change := range []string{
					"INSERT INTO docs VALUES (1000, 0, 'a', NULL, '" + toasted + "')",
					"UPDATE docs SET tenant_id = 9 WHERE id = 1000",
					"UPDATE docs SET id = 1001, title = 'b' WHERE id = 1000",
					"INSERT INTO docs SELECT 1002, 0, 'c', NULL, embedding FROM docs WHERE id = 1001; UPDATE docs SET id = 1000, title = 'a' WHERE id = 1002",
					"UPDATE docs SET embedding = NULL WHERE id = 1001",
					"UPDATE docs SET embedding = '" + toasted + "' WHERE id IN (1, 50)",
					"BEGIN; DELETE FROM docs WHERE id = 1; SAVEPOINT a; DELETE FROM docs; ROLLBACK TO a; COMMIT",
					"BEGIN; TRUNCATE docs; ROLLBACK",
					"UPDATE docs SET id = -id, title = title || '!'",
					"DELETE FROM docs WHERE id % 2 = 0",
					"CREATE TEMP TABLE kept AS SELECT * FROM docs WHERE id % 3 = 0; TRUNCATE docs; INSERT INTO docs SELECT * FROM kept",
					"VACUUM FULL docs",
					"TRUNCATE docs",
				} {
					s.direct.exec(change)
					check := c.finds
					if change == "TRUNCATE docs" {
						check = c.handles // an empty table needs no index
					}
					check(top, toasted)
					check(top, source.next(30))
					wantEqual(t, "rows after "+change[:13], int(*c.status()[0].Rows), s.direct.number("SELECT count(embedding) FROM docs"))
				}
			})
		}
	})
}

func TestIndexesComeAndGoOnOneSlot(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 300).serve()
	c := s.searcher()
	stop := s.churn("UPDATE docs SET embedding = ('{1:' || random() * 9 || '}/300')::sparsevec WHERE id = $1 % 300")
	for i := range 3 {
		s.direct.exec(fmt.Sprintf(`CREATE TABLE t%[1]d (id int PRIMARY KEY, a jsonb, b jsonb);
			INSERT INTO t%[1]d SELECT n, jsonb_build_object('w', n), jsonb_build_object('w', -n) FROM generate_series(1, 99) n;
			SELECT sindi.create_index('t%[1]d', 'a'), sindi.create_index('t%[1]d', 'b', '{"alpha": 0.5, "window_size": 64}')`, i))
		c.awaitReady(3 + 2*i)
	}
	stop()
	s.direct.until(ourSlots, 1)
	s.direct.exec(`UPDATE t0 SET a = '{"w": 500}', b = '{"w": 500}' WHERE id = 40; SELECT sindi.drop_index('t1', 'a'); DROP TABLE t2`)
	c.awaitReady(4)
	c.finds(`SELECT id FROM t0 ORDER BY sparse_ip(a, '{"w": 1}') LIMIT 3`)
	c.finds(`SELECT id FROM t0 ORDER BY sparse_ip(b, '{"w": 1}') LIMIT 3`)
	c.relays(`SELECT id FROM t1 ORDER BY sparse_ip(a, '{"w": 1}') LIMIT 3`)
	c.finds(`SELECT id FROM t1 ORDER BY sparse_ip(b, '{"w": 1}') LIMIT 3`)
	c.finds("SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300'), id LIMIT 20")

	s.direct.exec("SELECT sindi.drop_index(relation, attribute) FROM sindi.indexed_columns")
	s.direct.until(ourSlots, 0)
}

// churn repeats a statement, with the number of the round as $1, until it is stopped.
func (s *site) churn(sql string) (stop func()) {
	writer, done := s.dialDirect(s.owner), make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for round := 1; ; round++ {
			select {
			case <-done:
				return
			case <-time.After(time.Millisecond): // so as not to outrun a proxy under the race detector
			}
			if _, err := writer.conn.Exec(ctx, sql, round); err != nil {
				s.t.Errorf("%s: %v", sql, err)
				return
			}
		}
	})
	stop = sync.OnceFunc(func() { close(done); running.Wait() })
	s.t.Cleanup(stop)
	return stop
}

func TestNoCommitIsLostAtTheHandOver(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 3000)
	stop := s.churn("INSERT INTO docs (id, embedding) VALUES (-$1::int, jsonb_build_object('w', $1))")
	c := s.serve().searcher()
	stop()
	c.finds(top, `{"w": 1}`)
	wantEqual(t, "rows", int(*c.status()[0].Rows), s.direct.number("SELECT count(embedding) FROM docs"))
}

const bestEmbedding = `SELECT embedding FROM docs ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`

// Each transaction moves the one best vector to another row, and the index runs ahead of the reader.
func TestSnapshotBesideWrites(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 300)
	s.direct.exec(`UPDATE docs SET embedding = '{"w": 9}' WHERE id = 1`)
	c := s.serve().searcher()
	s.churn(`UPDATE docs SET embedding = CASE WHEN id = $1 % 300 + 1 THEN '{"w": 9}'::jsonb ELSE '{"w": 1}' END
		WHERE id IN ($1 % 300 + 1, ($1 - 1) % 300 + 1)`)
	c.exec("SET sindi.fallback = error")
	for range 200 {
		c.exec("BEGIN ISOLATION LEVEL REPEATABLE READ")
		wantEqual(t, "the best row", c.value(bestEmbedding), `{"w": 9}`)
		c.exec("COMMIT")
	}
	wantEqual(t, "searches that the index answered", c.answered(), 200)
}

func TestPostgresAnswersWhileTheIndexBuilds(t *testing.T) {
	t.Parallel()
	s := emptySite(t, ownServer(t, pgtest.Options{})).install().serve()
	c := s.searcher()
	// A slot cannot be made while a transaction that has written is open.
	blocker := s.dialDirect(s.owner)
	blocker.exec("BEGIN; SELECT pg_current_xact_id()")
	s.docs(corpus.Sparsevec, 300)
	query := one(corpus.Sparsevec, 1, 1)
	c.relays(top, query)
	wantEqual(t, "state", c.status()[0].State, "building")
	c.exec("SET sindi.fallback = error")
	wantMention(t, c.refusal(top, query).Message, "not ready")

	s.direct.until(ourSlots, 1)
	s.proxy.stop(syscall.SIGTERM)
	s.direct.until(ourSlots, 0)
	s.serve().direct.until(ourSlots, 1)
	blocker.exec("COMMIT")
	s.searcher().finds(top, query)
}

func TestIdleIndexRetainsNoWAL(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 10).serve()
	s.searcher()
	s.direct.exec("CREATE TABLE other AS SELECT generate_series(1, 10000)")
	s.direct.until("SELECT bool_and(confirmed_flush_lsn >= $1) FROM pg_replication_slots WHERE database = current_database()",
		s.direct.value("SELECT pg_current_wal_flush_lsn()"))
}

func TestMissingRightsOfTheProxy(t *testing.T) {
	s := newSite(t).docs(corpus.Sparsevec, 100)
	s.admin.exec(fmt.Sprintf("REVOKE ALL ON docs FROM %[1]s; ALTER TABLE docs ENABLE ROW LEVEL SECURITY; ALTER ROLE %[1]s NOREPLICATION", s.replicator))
	c := s.serve().dialProxy(s.owner)
	for _, remedy := range []string{"GRANT SELECT ON public.docs TO %s;", "ALTER ROLE %s BYPASSRLS;", `ALTER ROLE "%s" REPLICATION;`} {
		remedy = fmt.Sprintf(remedy, s.replicator)
		c.awaitFailed(remedy)
		s.admin.exec(remedy)
	}
	s.searcher().finds(top, "{1:1}/300")
}

func TestServersThatCannotBeFollowed(t *testing.T) {
	for setting, value := range map[string]string{"wal_level": "replica", "synchronous_standby_names": "*", "max_replication_slots": "0"} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			pg := ownServer(t, pgtest.Options{Settings: map[string]string{setting: value, "synchronous_commit": "local"}})
			s := emptySite(t, pg).install().docs(corpus.Sparsevec, 100).serve()
			c := s.dialProxy(s.owner)
			c.awaitFailed(setting)
			wantEqual(t, "rows", c.value(top, "{1:1}/300"), s.direct.value(top, "{1:1}/300"))
		})
	}
}

func TestBytesThatAreNotUTF8(t *testing.T) {
	t.Parallel()
	s := emptySite(t, cluster, "ENCODING SQL_ASCII LOCALE 'C' TEMPLATE template0").install().docs(corpus.JSONB, 100).serve()
	c := s.searcher()
	s.direct.exec(`INSERT INTO docs (id, title, embedding) VALUES (0, convert_from('\x81', 'SQL_ASCII'), '{"é": 1}')`)
	wantEqual(t, "the best row", c.finds(top, `{"é": 2}`)[0], "0|-2")
}
