package benchmarks

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/klauspost/cpuid/v2"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/simd"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// A replicationBench has the set in table docs, and as batches of a binary COPY.
type replicationBench struct {
	*harness.Site
	query   string
	batches [][]byte
	figures map[string][]float64
	names   []string
}

// BenchmarkReplication times loads, restarts and bulk writes beside what Postgres takes for them.
func BenchmarkReplication(b *testing.B) {
	set, err := bigann.Open(*harness.BenchData)
	if err != nil {
		b.Fatalf("pass a set in -data: %v", err)
	}
	pg := harness.OwnServer(b, pgtest.Options{Durable: true, Settings: map[string]string{
		"shared_buffers": "2GB", "max_wal_size": "16GB", "checkpoint_timeout": "1h", "autovacuum": "off",
	}})
	r := &replicationBench{Site: harness.EmptySite(b, pg).Install(), figures: map[string][]float64{}, query: fmt.Sprint("{2000:1}/", set.Dimensions)}
	harness.Must(b, corpus.Load(ctx, r.Direct.Conn, set, corpus.Options{Table: "docs", Type: corpus.Sparsevec}))
	r.Direct.Exec("VACUUM FREEZE docs")
	r.Direct.Exec("SELECT sindi.create_index('docs', 'embedding')")
	for first := int64(0); first < set.Rows; first += harness.BatchRows {
		var batch bytes.Buffer
		r.copyOut(&batch, fmt.Sprintf("(SELECT * FROM docs WHERE id >= %d AND id < %d)", first, first+harness.BatchRows))
		r.batches = append(r.batches, batch.Bytes())
	}
	for range harness.BenchRounds {
		r.loadAndRestart()
	}
	r.Direct.Exec("SET synchronous_commit = off")
	for range harness.BenchRounds {
		r.bulkWrites()
	}
	r.Direct.Exec("DROP TABLE docs")
	harness.Must(b, corpus.Load(ctx, r.Direct.Conn, set, corpus.Options{Table: "docs", Type: corpus.JSONB}))
	r.Direct.Exec("SELECT sindi.create_index('docs', 'embedding')")
	r.query = `{"2000": 1}`
	for round := range harness.BenchRounds {
		r.loadJSONB(r.figures["first load, s"][round])
	}
	fmt.Printf("%d rows, kernel %s, CPU %s; medians of %d rounds\n", set.Rows, simd.Kernel(), cpuid.CPU.BrandName, harness.BenchRounds)
	for _, name := range r.names {
		fmt.Printf("%-52s %8.3f  %.3f\n", name, slices.Sorted(slices.Values(r.figures[name]))[harness.BenchRounds/2], r.figures[name])
	}
}

func (r *replicationBench) note(name string, figure float64) float64 {
	if r.figures[name] == nil {
		r.names = append(r.names, name)
	}
	r.figures[name] = append(r.figures[name], figure)
	return figure
}

func (r *replicationBench) time(name string, work func()) (seconds float64) {
	started := time.Now()
	work()
	return r.note(name+", s", time.Since(started).Seconds())
}

func (r *replicationBench) copyOut(to io.Writer, source string) {
	_, err := r.Direct.Conn.PgConn().CopyTo(ctx, to, "COPY "+source+" TO STDOUT (FORMAT binary)")
	harness.Must(r.T, err)
}

func (r *replicationBench) copyIn(table string, from io.Reader) {
	_, err := r.Direct.Conn.PgConn().CopyFrom(ctx, from, "COPY "+table+" FROM STDIN (FORMAT binary)")
	harness.Must(r.T, err)
}

// whole joins the batches into one COPY, without the headers and trailers between them.
func (r *replicationBench) whole() io.Reader {
	const header, trailer = 19, 2
	readers := []io.Reader{bytes.NewReader(r.batches[0][:header])}
	for _, batch := range r.batches {
		readers = append(readers, bytes.NewReader(batch[header:len(batch)-trailer]))
	}
	return io.MultiReader(append(readers, bytes.NewReader([]byte{0xff, 0xff}))...)
}

// search returns once the index has answered, which means that it has caught up with every commit.
func (r *replicationBench) search() {
	c := r.DialProxy(r.Owner)
	defer c.Close()
	c.Exec("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 1", r.query)
}

func (r *replicationBench) start(flags ...string) {
	r.Serve(append(flags, "--fallback", "error", "--build-wait", "10m", "--wait-timeout", "10m")...)
	r.search()
}

func (r *replicationBench) loadAndRestart() {
	r.Admin.Exec("CHECKPOINT")
	dir := filepath.Join(r.T.TempDir(), "data")
	copied := r.time("binary COPY TO", func() { r.copyOut(io.Discard, "docs (id, embedding)") })
	loaded := r.time("first load", func() { r.start("--data-dir", dir) })
	r.time("first checkpoint", func() { r.Proxy.Await("checkpoint written") })
	r.Proxy.Stop(syscall.SIGKILL)
	restarted := r.time("restart", func() { r.start("--data-dir", dir) })
	r.note("first load / COPY TO", loaded/copied)
	r.note("first load / restart", loaded/restarted)
	r.Proxy.Await("from=checkpoint")
	r.Proxy.Stop(syscall.SIGTERM)
	r.Admin.Until("SELECT bool_and(NOT active) FROM pg_replication_slots")
	r.Admin.Exec("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots")
	harness.Must(r.T, os.RemoveAll(dir))
}

// loadJSONB compares the load of a jsonb column with that of a sparsevec, and with the time that Postgres takes to print the column.
func (r *replicationBench) loadJSONB(sparsevecSeconds float64) {
	r.Admin.Exec("CHECKPOINT")
	copied := r.time("jsonb: binary COPY TO", func() { r.copyOut(io.Discard, "docs (id, embedding)") })
	loaded := r.time("jsonb: first load", func() { r.start() })
	r.Proxy.Stop(syscall.SIGTERM)
	r.note("jsonb: first load / COPY TO", loaded/copied)
	r.note("jsonb: first load / that of sparsevec", loaded/sparsevecSeconds)
}

func (r *replicationBench) bulkWrites() {
	empty := func() {
		r.Direct.Exec("TRUNCATE docs")
		r.Admin.Exec("CHECKPOINT")
	}
	inBatches := func() {
		for _, batch := range r.batches {
			r.copyIn("docs", bytes.NewReader(batch))
		}
	}
	empty()
	alone := r.time("COPY FROM in batches, no proxy", inBatches)
	empty()
	r.start()
	defer r.Proxy.Stop(syscall.SIGTERM)
	keepUp := func(name string, write func()) float64 {
		harness.Must(r.T, os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", r.Proxy.Cmd.Process.Pid), []byte("5"), 0))
		written := r.time(name, write)
		r.note(name+": wait / write", r.time(name+": wait after it", r.search)/written)
		r.note(name+": peak / final memory", harness.MemoryOf(r.T, r.Proxy.Cmd.Process.Pid, "VmHWM")/harness.MemoryOf(r.T, r.Proxy.Cmd.Process.Pid, "VmRSS"))
		return written
	}
	r.note("COPY FROM in batches, with / without the proxy", keepUp("COPY FROM in batches", inBatches)/alone)
	empty()
	keepUp("one COPY FROM", func() { r.copyIn("docs", r.whole()) })
	r.Direct.Exec("CREATE TABLE other (LIKE docs)")
	r.Admin.Exec("CHECKPOINT")
	keepUp("one COPY FROM, other table", func() { r.copyIn("other", r.whole()) })
	r.Direct.Exec("DROP TABLE other")
	r.Admin.Exec("CHECKPOINT")
	// The vectors have to change, because the proxy skips an update that leaves a row's vector as it was.
	keepUp("UPDATE of all rows", func() { r.Direct.Exec("UPDATE docs SET embedding = l2_normalize(embedding)") })
}
