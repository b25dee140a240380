package replication

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// The proxy logs one of these for each index, when a transaction commits whose staging had begun.
const (
	adoptedLog = "large transaction was indexed while it ran"
	givenUpLog = "large transaction is indexed after its commit"
)

// A stagingSite has 3,000 rows whose weight is their id, and a server that streams all but the
// smallest transactions. Every hundredth row has a TOASTed vector, and a TOASTed title as its filter column.
type stagingSite struct {
	*harness.Site
	c *harness.Searcher
}

func newStagingSite(t *testing.T) *stagingSite {
	s := harness.OwnSite(t, map[string]string{"logical_decoding_work_mem": "64kB"}).Docs(corpus.JSONB, 3000)
	s.Direct.Exec(`SELECT sindi.drop_index('docs', 'embedding'); CREATE TABLE other (n int);
		ALTER TABLE docs ALTER title SET STORAGE EXTERNAL, ALTER embedding SET STORAGE EXTERNAL; ` + harness.WeighByID + `;
		UPDATE docs SET title = repeat('x', 3000), embedding = embedding || jsonb_build_object('text', repeat('x', 3000)) WHERE id % 100 = 0;
		SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["tenant_id", "title"]}')`)
	return &stagingSite{Site: s}
}

func (s *stagingSite) serve(flags ...string) *stagingSite {
	s.c = s.Serve(flags...).Searcher()
	return s
}

// begin runs statements in a new transaction, and returns once the proxy has received their changes and shows none of them.
func (s *stagingSite) begin(statements string) *harness.Session {
	s.T.Helper()
	writer := s.DialDirect(s.Owner)
	s.stream(writer, "BEGIN; "+statements)
	return writer
}

func (s *stagingSite) stream(writer *harness.Session, statements string) {
	s.T.Helper()
	writer.Exec(statements)
	s.AwaitDecoding()
	s.c.Finds(harness.TwentyOfW)
}

// want checks the index against the table, and how many stages the proxy has adopted and given up so far.
func (s *stagingSite) want(adopted, givenUp int) {
	s.T.Helper()
	wantSameRows(s.Site, s.c)
	s.c.Finds(strings.Replace(harness.TwentyOfW, "ORDER BY", "WHERE tenant_id = 1 ORDER BY", 1))
	s.c.Finds("SELECT id FROM docs WHERE title = $1 ORDER BY sparse_ip(embedding, $2), id LIMIT 5", strings.Repeat("x", 3000), harness.VectorW)
	s.Proxy.Await(fmt.Sprintf("(?s)(%s.*){%d}", adoptedLog, adopted))
	s.Proxy.Await(fmt.Sprintf("(?s)(%s.*){%d}", givenUpLog, givenUp))
	harness.WantEqual(s.T, "stages adopted", strings.Count(s.Proxy.Output.String(), adoptedLog), adopted)
	harness.WantEqual(s.T, "stages given up", strings.Count(s.Proxy.Output.String(), givenUpLog), givenUp)
}

// insertRows inserts count rows, from an id on, whose weight is their id.
func insertRows(first, count int) string {
	return fmt.Sprintf("INSERT INTO docs (id, tenant_id, embedding) SELECT n, n %% 20, jsonb_build_object('w', n) FROM generate_series(%d, %d) n", first, first+count-1)
}

// reverseWeights turns the order of the rows around.
const reverseWeights = "UPDATE docs SET embedding = embedding || jsonb_build_object('w', 9000 - (embedding->'w')::int)"

func TestLargeTransactionIsIndexedWhileItRuns(t *testing.T) {
	s := newStagingSite(t).serve()
	adopted := 0
	for _, test := range []struct {
		name, streamed, rest string
		adopted              bool
	}{
		{"inserts", insertRows(3001, 2000), "COMMIT", true},
		{"an abort", reverseWeights, "ROLLBACK", false},
		{"new vectors", reverseWeights, "COMMIT", true},
		{"another column", "UPDATE docs SET tags = NULL", "COMMIT", true},
		{"a filter column", "UPDATE docs SET tenant_id = tenant_id + 1", "COMMIT", true},
		{"new keys", "UPDATE docs SET id = -id", "UPDATE docs SET id = -id; COMMIT", true},
		{"upserts", insertRows(4000, 2000) + " ON CONFLICT (id) DO UPDATE SET embedding = excluded.embedding", "COMMIT", true},
		{"deletes", "DELETE FROM docs WHERE id > 3000; " + insertRows(5500, 100), "DELETE FROM docs WHERE id > 5590; COMMIT", true},
		{"to and from NULL", "UPDATE docs SET embedding = NULL WHERE id % 100 > 0", "UPDATE docs SET embedding = jsonb_build_object('w', id) WHERE id % 100 > 1; COMMIT", true},
		{"a released savepoint", "SAVEPOINT a; " + reverseWeights, "RELEASE a; COMMIT", true},
		{"a short rollback", reverseWeights + "; SAVEPOINT a; DELETE FROM docs WHERE id <= 900", "ROLLBACK TO a; COMMIT", true},
		{"a rollback without a Stream Abort", reverseWeights + "; SAVEPOINT a; " + harness.Emptied, "ROLLBACK TO a; COMMIT", true},
	} {
		t.Log(test.name)
		if s.begin(test.streamed).Exec(test.rest); test.adopted {
			adopted++
		}
		s.want(adopted, 0)
	}

	t.Log("staging starts again after a rollback")
	writer := s.begin("SAVEPOINT a; DELETE FROM docs")
	s.stream(writer, "ROLLBACK TO a; "+reverseWeights)
	writer.Exec("COMMIT")
	s.want(adopted+1, 0)

	t.Log("an older snapshot")
	s.c.Both("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
	s.begin("DELETE FROM docs WHERE id IN (" + harness.TopOfW + "); " + insertRows(-2000, 2000)).Exec("COMMIT")
	s.Searcher().Finds(harness.TwentyOfW)
	s.c.Finds(harness.TwentyOfW)
	s.c.Both("COMMIT")
	s.want(adopted+2, 0)

	// Staging may or may not start again before this commit arrives, so only the rows are checked.
	t.Log("a rollback of staged rows just before the commit")
	s.begin("SAVEPOINT a; " + reverseWeights).Exec("ROLLBACK TO a; " + harness.Promote + "7; COMMIT")
	wantSameRows(s.Site, s.c)
	wantLoads(s.Site, 1)
}

func TestLargeTransactionsAmongOthers(t *testing.T) {
	s := newStagingSite(t).serve()
	odd, even := s.begin(insertRows(3001, 2000)), s.begin(insertRows(5001, 2000))
	s.Direct.Exec(harness.Spilled + "(1, 2, 3, 4); DELETE FROM docs WHERE id IN (5, 6)")
	s.stream(odd, "UPDATE docs SET tenant_id = 1, embedding = jsonb_build_object('w', 2 * (embedding->'w')::int) WHERE id % 2 = 1")
	s.stream(even, "UPDATE docs SET id = -id WHERE id % 2 = 0")
	s.Direct.Exec(insertRows(20_000, 5))
	even.Exec("COMMIT")
	s.want(1, 0)
	odd.Exec("COMMIT")
	s.want(2, 0)

	t.Log("TRUNCATE and a new layout")
	writer := s.DialDirect(s.Owner)
	// A search of docs would wait for this transaction's lock, so one of another table waits for the stream.
	s.Direct.Exec("CREATE TABLE small (id int PRIMARY KEY, v jsonb); SELECT sindi.create_index('small', 'v')")
	s.c.AwaitReady(2)
	writer.Exec("BEGIN; " + insertRows(30_000, 100) + "; TRUNCATE docs; " + insertRows(1, 2000) + "; ALTER TABLE docs DROP tags; " + insertRows(2001, 2000))
	s.AwaitDecoding()
	s.c.Exec("SELECT id FROM small ORDER BY sparse_ip(v, $1) LIMIT 1", harness.VectorW)
	writer.Exec("COMMIT")
	s.Proxy.Await("(?s)(" + adoptedLog + ".*){3}")
	s.c.Recovers(harness.TwentyOfW)
	s.want(3, 0)
}

func TestIndexesComeAndGoDuringALargeTransaction(t *testing.T) {
	s := newStagingSite(t)
	s.Direct.Exec(`CREATE TABLE dropped (id int PRIMARY KEY, v jsonb); SELECT sindi.create_index('dropped', 'v');
		CREATE TABLE late (id int PRIMARY KEY, v jsonb)`)
	s.Linked()
	s.serve()

	// The load of a new index is held up after it has made its slot, so that both streams get the transaction.
	reached, release := s.Link.StopAt("LOCK TABLE")
	defer release()
	s.Direct.Exec("SELECT sindi.create_index('late', 'v')")
	<-reached
	const rows = " SELECT n, jsonb_build_object('w', n) FROM generate_series(1, 2000) n; "
	writer := s.begin("INSERT INTO dropped" + rows + "INSERT INTO late" + rows + reverseWeights)
	release()
	s.c.AwaitReady(3)
	s.stream(writer, harness.Promote+"7")
	s.Direct.Exec("SELECT sindi.drop_index('dropped', 'v')")
	s.Proxy.Await("index released.*dropped")
	writer.Exec("COMMIT")
	s.want(2, 0)
	s.c.Finds("SELECT id FROM late ORDER BY sparse_ip(v, $1), id LIMIT 20", harness.VectorW)
	wantLoads(s.Site, 3)
}

func TestCheckpointDuringALargeTransaction(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "data")
	s := newStagingSite(t).serve("--data-dir", dir)
	s.Proxy.Await("checkpoint written")
	manifest := func() string {
		content, err := os.ReadFile(filepath.Join(dir, "checkpoint"))
		harness.Must(t, err)
		return string(content)
	}
	first := manifest()
	aborted, committed := s.begin(insertRows(20_000, 2000)), s.begin(insertRows(3001, 2000))
	s.stream(s.Direct, harness.Spilled+"(7)")
	s.Proxy.Stop(syscall.SIGTERM)
	harness.WantEqual(t, "the proxy wrote a checkpoint as it stopped", manifest() != first, true)
	s.serve("--data-dir", dir).Proxy.Await("from=checkpoint")
	s.want(0, 0)
	s.stream(committed, reverseWeights)
	aborted.Exec("ROLLBACK")
	committed.Exec("COMMIT")
	s.want(1, 0)
	s.Proxy.Stop(syscall.SIGTERM)
	s.serve("--data-dir", dir).Proxy.Await("from=checkpoint")
	s.want(0, 0)
}

func TestLargeTransactionThatDoesNotFitBesideTheIndex(t *testing.T) {
	s := newStagingSite(t).serve()
	bytes := *s.c.Status()[0].Bytes
	s.Proxy.Stop(syscall.SIGTERM)
	s.serve("--max-memory", fmt.Sprint(bytes*3/2))
	s.begin(insertRows(3001, 10_000)).Exec("ROLLBACK")
	s.want(0, 0)
	s.begin(reverseWeights).Exec("COMMIT")
	s.want(0, 1)
	wantLoads(s.Site, 1)
}
