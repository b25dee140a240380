// Package harness runs the pgsindi binary as its users do, beside a real Postgres.
// That Postgres is also the oracle: it tells what each statement should return.
//
// # Where the tests are
//
// Each folder of test/ holds the tests of one area:
//
//	search       which statements the index answers, with what rows, and at what cost
//	consistency  which commits a search sees: transactions, lag, timeouts, random faults
//	replication  how the index follows its table: writes, migrations, checkpoints, memory
//	protocol     logins, TLS, cancel requests, message traces, shutdown, limits
//	security     that no role gains data or rights through the proxy
//	operations   the commands, the SQL functions, health, metrics, the manual's examples
//	citus        indexes on shards; the tests on a real cluster need -tags citus
//	clients      real drivers, ORMs and PgBouncer; these need -tags clients
//	benchmarks   loads, bulk writes, the relay, and the cost of a search
//	surface      that the released API, flags, SQL functions and metrics are still there
//	peers        the benchmark beside other engines
//
// A helper that only one area uses stays in that area's package.
//
// # Writing a test
//
//	func TestSearchFindsAnInsert(t *testing.T) {
//		s := harness.NewSite(t).Docs(corpus.JSONB, 300).Serve()
//		c := s.Searcher()
//		s.Direct.Exec(`INSERT INTO docs (id, embedding) VALUES (1000, '{"w": 1}')`)
//		c.Finds(harness.TopOfW)
//	}
//
// A [Site] is a database with its roles and its proxy. [NewSite] makes one on the server that
// the package's tests share. A test that restarts Postgres, changes its settings or holds
// up replication calls [OwnSite] instead. Both mark the test as parallel.
//
// A [Session] is a connection whose methods fail the test on an error. A [Searcher] sends each
// statement both through the proxy and straight to Postgres, compares the rows, and checks who
// answered. A [RawConn] sends protocol messages that no driver would. A [Link] sits between
// the proxy and Postgres, where it can delay or cut the traffic, and count it.
//
// Whatever a test starts is stopped when the test ends. A test that fails prints the proxy's log.
package harness
