package replication

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// staleReads commits rows straight to Postgres, and counts those that the very next search misses.
func staleReads(c *harness.Searcher, writer *harness.Session, vector func(weight float32) string, rounds int) (stale int) {
	c.T.Helper()
	before := c.Answered()
	for i := 1; i <= rounds; i++ {
		writer.Exec("INSERT INTO docs (id, tenant_id, embedding) VALUES ($1, 0, $2)", -i, vector(float32(1000+10*i)))
		if c.Number("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 1", vector(1)) != -i {
			stale++
		}
	}
	harness.WantEqual(c.T, "searches that the index answered", c.Answered()-before, rounds)
	return stale
}

func TestNextSearchFindsACommit(t *testing.T) {
	for commit, rounds := range map[string]int{"on": 1000, "off": 300} {
		t.Run("synchronous_commit="+commit, func(t *testing.T) {
			s := harness.NewSite(t).Docs(corpus.Sparsevec, 500).Serve()
			c := s.Searcher()
			c.Exec("RESET sindi.recall")
			s.Direct.Exec("SET synchronous_commit = " + commit)
			vector := func(weight float32) string { return harness.OneTerm(corpus.Sparsevec, 7, weight) }
			harness.WantEqual(t, "stale reads", staleReads(c, s.Direct, vector, rounds), 0)
		})
	}
}

func TestEveryKindOfChange(t *testing.T) {
	harness.EachKind(t, func(t *testing.T, kind corpus.Type) {
		for _, identity := range []string{"DEFAULT", "FULL", "USING INDEX by_title"} {
			t.Run(identity, func(t *testing.T) {
				s := harness.NewSite(t).Docs(kind, 300)
				s.Direct.Exec(`ALTER TABLE docs ALTER embedding SET STORAGE EXTERNAL, ALTER title SET NOT NULL;
					CREATE UNIQUE INDEX by_title ON docs (title); ALTER TABLE docs REPLICA IDENTITY ` + identity)
				c, source := s.Serve().Searcher(), harness.NewVectors(kind, 2)
				toasted := source.Next(harness.Dimensions)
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
					s.Direct.Exec(change)
					check := c.Finds
					if change == "TRUNCATE docs" {
						check = c.Handles // an empty table needs no index
					}
					check(harness.Top, toasted)
					check(harness.Top, source.Next(30))
					harness.WantEqual(t, "rows after "+change[:13], int(*c.Status()[0].Rows), s.Direct.Number("SELECT count(embedding) FROM docs"))
				}
			})
		}
	})
}

func TestIndexesComeAndGoOnOneSlot(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 300).Serve()
	c := s.Searcher()
	stop := s.Churn("UPDATE docs SET embedding = ('{1:' || random() * 9 || '}/300')::sparsevec WHERE id = $1 % 300")
	for i := range 3 {
		s.Direct.Exec(fmt.Sprintf(`CREATE TABLE t%[1]d (id int PRIMARY KEY, a jsonb, b jsonb);
			INSERT INTO t%[1]d SELECT n, jsonb_build_object('w', n), jsonb_build_object('w', -n) FROM generate_series(1, 99) n;
			SELECT sindi.create_index('t%[1]d', 'a'), sindi.create_index('t%[1]d', 'b', '{"alpha": 0.5, "window_size": 64}')`, i))
		c.AwaitReady(3 + 2*i)
	}
	stop()
	s.Direct.Until(harness.OurSlots, 1)
	s.Direct.Exec(`UPDATE t0 SET a = '{"w": 500}', b = '{"w": 500}' WHERE id = 40; SELECT sindi.drop_index('t1', 'a'); DROP TABLE t2`)
	c.AwaitReady(4)
	c.Finds(`SELECT id FROM t0 ORDER BY sparse_ip(a, '{"w": 1}') LIMIT 3`)
	c.Finds(`SELECT id FROM t0 ORDER BY sparse_ip(b, '{"w": 1}') LIMIT 3`)
	c.Relays(`SELECT id FROM t1 ORDER BY sparse_ip(a, '{"w": 1}') LIMIT 3`)
	c.Finds(`SELECT id FROM t1 ORDER BY sparse_ip(b, '{"w": 1}') LIMIT 3`)
	c.Finds("SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1}/300'), id LIMIT 20")

	s.Direct.Exec("SELECT sindi.drop_index(relation, attribute) FROM sindi.indexed_columns")
	s.Direct.Until(harness.OurSlots, 0)
}

func TestNoCommitIsLostAtTheHandOver(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 3000)
	stop := s.Churn("INSERT INTO docs (id, embedding) VALUES (-$1::int, jsonb_build_object('w', $1))")
	c := s.Serve().Searcher()
	stop()
	c.Finds(harness.Top, `{"w": 1}`)
	harness.WantEqual(t, "rows", int(*c.Status()[0].Rows), s.Direct.Number("SELECT count(embedding) FROM docs"))
}

const bestEmbedding = `SELECT embedding FROM docs ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`

// Each transaction moves the one best vector to another row, and the index runs ahead of the reader.
func TestSnapshotBesideWrites(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 300)
	s.Direct.Exec(`UPDATE docs SET embedding = '{"w": 9}' WHERE id = 1`)
	c := s.Serve().Searcher()
	s.Churn(`UPDATE docs SET embedding = CASE WHEN id = $1 % 300 + 1 THEN '{"w": 9}'::jsonb ELSE '{"w": 1}' END
		WHERE id IN ($1 % 300 + 1, ($1 - 1) % 300 + 1)`)
	c.Exec("SET sindi.fallback = error")
	for range 200 {
		c.Exec("BEGIN ISOLATION LEVEL REPEATABLE READ")
		harness.WantEqual(t, "the best row", c.Value(bestEmbedding), `{"w": 9}`)
		c.Exec("COMMIT")
	}
	// If many rows change between a snapshot and its search, a scan of so small a table costs less.
	if c.Handled() != 200 || c.Answered() < 150 {
		t.Errorf("of 200 searches: %+v", c.Watcher.Status())
	}
}

func TestPostgresAnswersWhileTheIndexBuilds(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.OwnServer(t, pgtest.Options{})).Install().Serve()
	c := s.Searcher()
	// A slot cannot be made while a transaction that has written is open.
	blocker := s.DialDirect(s.Owner)
	blocker.Exec("BEGIN; SELECT pg_current_xact_id()")
	s.Docs(corpus.Sparsevec, 300)
	query := harness.OneTerm(corpus.Sparsevec, 1, 1)
	c.Relays(harness.Top, query)
	harness.WantEqual(t, "state", c.Status()[0].State, "building")
	c.Exec("SET sindi.fallback = error")
	harness.WantMention(t, c.Refusal(harness.Top, query).Message, "not ready")

	s.Direct.Until(harness.OurSlots, 1)
	s.Proxy.Stop(syscall.SIGTERM)
	s.Direct.Until(harness.OurSlots, 0)
	s.Serve().Direct.Until(harness.OurSlots, 1)
	blocker.Exec("COMMIT")
	s.Searcher().Finds(harness.Top, query)
}

func TestIdleIndexRetainsNoWAL(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 10).Serve()
	s.Searcher()
	s.Direct.Exec("CREATE TABLE other AS SELECT generate_series(1, 10000)")
	s.Direct.Until("SELECT bool_and(confirmed_flush_lsn >= $1) FROM pg_replication_slots WHERE database = current_database()",
		s.Direct.Value("SELECT pg_current_wal_flush_lsn()"))
}

func TestMissingRightsOfTheProxy(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 100)
	s.Admin.Exec(fmt.Sprintf("REVOKE ALL ON docs FROM %[1]s; ALTER TABLE docs ENABLE ROW LEVEL SECURITY; ALTER ROLE %[1]s NOREPLICATION", s.Replicator))
	c := s.Serve().DialProxy(s.Owner)
	for _, remedy := range []string{"GRANT SELECT ON public.docs TO %s;", "ALTER ROLE %s BYPASSRLS;", `ALTER ROLE "%s" REPLICATION;`} {
		remedy = fmt.Sprintf(remedy, s.Replicator)
		c.AwaitFailed(remedy)
		s.Admin.Exec(remedy)
	}
	s.Searcher().Finds(harness.Top, "{1:1}/300")
}

func TestServersThatCannotBeFollowed(t *testing.T) {
	for setting, value := range map[string]string{"wal_level": "replica", "synchronous_standby_names": "*", "max_replication_slots": "0"} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			pg := harness.OwnServer(t, pgtest.Options{Settings: map[string]string{setting: value, "synchronous_commit": "local"}})
			s := harness.EmptySite(t, pg).Install().Docs(corpus.Sparsevec, 100).Serve()
			c := s.DialProxy(s.Owner)
			c.AwaitFailed(setting)
			harness.WantEqual(t, "rows", c.Value(harness.Top, "{1:1}/300"), s.Direct.Value(harness.Top, "{1:1}/300"))
		})
	}
}

func TestBytesThatAreNotUTF8(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.Cluster, "ENCODING SQL_ASCII LOCALE 'C' TEMPLATE template0").Install().Docs(corpus.JSONB, 100).Serve()
	c := s.Searcher()
	s.Direct.Exec(`INSERT INTO docs (id, title, embedding) VALUES (0, convert_from('\x81', 'SQL_ASCII'), '{"é": 1}')`)
	harness.WantEqual(t, "the best row", c.Finds(harness.Top, `{"é": 2}`)[0], "0|-2")
}
