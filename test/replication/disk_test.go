package replication

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

const (
	// wideRows, given a table and a range of ids, inserts rows that have 60 of 200 tokens.
	wideRows = `INSERT INTO %s SELECT n, (SELECT jsonb_object_agg((n + 7 * i) %% 200, 1 + abs(hashint4(n * 100 + i)) %% 1000) FROM generate_series(1, 60) i)
		FROM generate_series(%d, %d) n`
	// diskLimit is less than half of what 5,000 such rows take.
	diskLimit = 600_000
)

// A diskSite has a proxy with a data directory, and tables whose indexes exceed its memory.
type diskSite struct {
	*harness.Durable
	searcher *harness.Searcher
}

func newDiskSite(t *testing.T) *diskSite {
	site := harness.OwnSite(t, map[string]string{"logical_decoding_work_mem": "64kB"})
	d := &diskSite{Durable: &harness.Durable{Site: site.Linked(), Dir: filepath.Join(t.TempDir(), "data")}}
	d.addTable("a")
	return d
}

func (d *diskSite) addTable(name string) {
	d.Direct.Exec(fmt.Sprintf("CREATE TABLE %[1]s (id int PRIMARY KEY, v jsonb); %[2]s; ANALYZE %[1]s; SELECT sindi.create_index('%[1]s', 'v')",
		name, fmt.Sprintf(wideRows, name, 1, 5000)))
}

func (d *diskSite) start(limit int) {
	d.searcher = d.Start("--max-memory", fmt.Sprint(limit), "--http", "127.0.0.1:0").Searcher()
}

func (d *diskSite) bytes(where, table string) float64 {
	return d.Metric(fmt.Sprintf(`index_%s_bytes{attribute="v",relation="public.%s"}`, where, table))
}

func wideSearch(table string) string {
	return "SELECT id FROM " + table + ` ORDER BY sparse_ip(v, '{"3": 1, "10": 2, "150": 1}'), id LIMIT 10`
}

// expectOnDisk checks that the indexes of the tables answer, partly from disk and within a limit on their memory.
// It also checks how many tables the proxy has read since the last call.
func (d *diskSite) expectOnDisk(limit float64, reads int64, tables ...string) {
	d.T.Helper()
	for _, table := range tables {
		d.searcher.Finds(wideSearch(table))
	}
	pgtest.Eventually(d.T, "the indexes to be within their memory", func() bool {
		var memory float64
		for _, table := range tables {
			memory += d.bytes("memory", table)
		}
		return memory <= limit
	})
	for _, table := range tables {
		harness.WantEqual(d.T, "that part of "+table+" is on disk", d.bytes("disk", table) > 0, true)
	}
	harness.WantMention(d.T, d.searcher.Status()[0].Detail, "iB on disk")
	harness.WantEqual(d.T, "reads of a table", d.Link.Copies.Swap(0), reads)
}

func TestIndexBeyondMemory(t *testing.T) {
	d := newDiskSite(t)
	d.start(diskLimit)
	d.expectOnDisk(diskLimit, 1, "a")

	d.Direct.Exec(fmt.Sprintf(wideRows, "a", 5001, 7500))
	d.Direct.Exec("UPDATE a SET id = -id WHERE id % 30 = 1; UPDATE a SET v = v WHERE id % 30 = 2")
	d.Direct.Exec("DELETE FROM a WHERE id % 3 = 0")
	d.expectOnDisk(diskLimit, 0, "a")

	d.Proxy.Stop(syscall.SIGTERM)
	d.start(diskLimit * 3 / 4)
	d.expectOnDisk(diskLimit*3/4, 0, "a")
	d.Proxy.Stop(syscall.SIGTERM)
	d.start(1 << 30)
	d.searcher.Finds(wideSearch("a"))
	harness.WantEqual(t, "bytes on disk with memory to spare", d.bytes("disk", "a"), 0)

	d.Proxy.Stop(syscall.SIGTERM)
	d.Start("--max-memory", "20kB").DialProxy(d.Owner).AwaitFailed("only its keys and directories have to stay there: --max-memory is 20 KiB")
}

func TestLargeTransactionIsStagedBeyondMemory(t *testing.T) {
	d := newDiskSite(t)
	d.start(2 * diskLimit)
	writer := d.DialDirect(d.Owner)
	writer.Exec("BEGIN; " + fmt.Sprintf(wideRows, "a", 5001, 10_000))
	// This commit flushes the WAL of the open transaction, whose rows alone exceed the memory.
	d.Direct.Exec("DELETE FROM a WHERE id = 1")
	d.searcher.Finds(wideSearch("a"))
	writer.Exec("COMMIT")
	d.expectOnDisk(2*diskLimit, 1, "a")
	harness.WantMention(t, d.Proxy.Output.String(), "large transaction was indexed while it ran")
}

func TestIndexesShareTheMemory(t *testing.T) {
	const limit = 4 * diskLimit // one index fits, and two do not
	d := newDiskSite(t)
	d.start(limit)
	inMemory := func() bool { return d.bytes("disk", "a") == 0 }
	pgtest.Eventually(t, "the first index to be in memory", inMemory)
	d.addTable("b")
	d.searcher.AwaitReady(2)
	d.expectOnDisk(limit, 2, "a", "b")

	// A rebuild runs beside the old index.
	d.Direct.Exec("SELECT sindi.rebuild_index('b', 'v')")
	d.Proxy.Await("it has been rebuilt")
	d.expectOnDisk(limit, 1, "a", "b")

	d.Direct.Exec("SELECT sindi.drop_index('b', 'v')")
	pgtest.Eventually(t, "the first index to come back into memory", inMemory)
	d.searcher.Finds(wideSearch("a"))
	harness.WantEqual(t, "a failure", strings.Contains(d.Proxy.Output.String(), "does not fit"), false)
}

func TestDamageOnDiskGivesAFreshLoad(t *testing.T) {
	d := newDiskSite(t)
	d.start(diskLimit / 2)
	d.expectOnDisk(diskLimit/2, 1, "a")
	damageSegments := func(damage func(path string) error) {
		paths, _ := filepath.Glob(filepath.Join(d.Dir, "*.piece"))
		for _, path := range paths {
			if info, err := os.Stat(path); err == nil && info.Size() > 50_000 {
				harness.Must(t, damage(path))
			}
		}
	}
	truncate := func(path string) error { return os.Truncate(path, 4096) }
	overwrite := func(path string) error {
		return os.WriteFile(path, []byte(strings.ToUpper(harness.FileText(t, path))), 0o600)
	}
	for loads, damage := range []func(string) error{truncate, overwrite} {
		pgtest.Eventually(t, "a checkpoint", func() bool { return strings.Count(d.Proxy.Output.String(), "checkpoint written") > loads })
		damageSegments(damage)
		d.searcher.Recovers(wideSearch("a"))
		d.expectOnDisk(diskLimit/2, 1, "a")
	}
	d.Proxy.Stop(syscall.SIGTERM)
	log := d.Proxy.Output.String()
	harness.WantEqual(t, "warnings of damage", strings.Count(log, "a file in --data-dir is damaged"), 2)
	harness.WantEqual(t, "an attempt to resume", strings.Contains(log, "checkpoint cannot be used"), false)

	damageSegments(truncate)
	d.start(diskLimit / 2)
	d.expectOnDisk(diskLimit/2, 1, "a")
	harness.WantMention(t, d.Proxy.Output.String(), "it is damaged or cut short")
}

func TestFirstVersionCheckpointOpensBeyondMemory(t *testing.T) {
	t.Parallel()
	// The key's index is the first object of its step, so that it has the same OID in every version of Postgres.
	steps := []string{
		"CREATE TABLE a (id int NOT NULL, v jsonb); " + fmt.Sprintf(wideRows, "a", 1, 300),
		"ALTER TABLE a ADD PRIMARY KEY (id), ALTER v SET STATISTICS 10",
		"SELECT sindi.create_index('a', 'v')",
	}
	durable := siteOfFirstCheckpoint(t, "../testdata/checkpoint-v1-wide", steps, "DELETE FROM a WHERE id % 10 = 3", wideSearch("a"))
	if durable == nil {
		return
	}
	const limit = 70_000
	d := &diskSite{Durable: durable}
	for range 2 { // the second start is from the checkpoint that the first has written
		d.start(limit)
		d.expectOnDisk(limit, 0, "a")
		d.Proxy.Stop(syscall.SIGTERM)
	}
}

func TestCalibrationSurvivesARestart(t *testing.T) {
	d := harness.NewDurable(t)
	samples := func(c *harness.Searcher) (n int) {
		if match := regexp.MustCompile(`(\d+) samples`).FindStringSubmatch(c.Status()[0].Detail); match != nil {
			_, _ = fmt.Sscan(match[1], &n)
		}
		return n
	}
	query := 0
	calibrate := func(c *harness.Searcher) int {
		want := samples(c) + 10
		for samples(c) < want {
			if query++; query > 5000 {
				t.Fatalf("too few searches are sampled: %+v", c.Status())
			}
			c.Finds(harness.Top, fmt.Sprintf(`{"1": %d, "2": 50, "3": 20}`, query))
		}
		return want
	}
	searcher := func() *harness.Searcher {
		c := d.Searcher()
		c.Exec("SET sindi.recall = " + harness.NearlyExact)
		return c
	}
	restart := func(signal syscall.Signal, want int) *harness.Searcher {
		d.Proxy.Stop(signal)
		d.Start("--checkpoint-interval", "1s")
		c := searcher()
		if got := samples(c); got < want {
			t.Errorf("after %v there are %d samples, and there were %d", signal, got, want)
		}
		return c
	}
	// Nobody writes the table. The samples are saved at a shutdown, and also while the proxy runs.
	c := restart(syscall.SIGTERM, calibrate(searcher()))
	roots := func() string {
		_, indexes, _ := strings.Cut(harness.FileText(t, filepath.Join(d.Dir, "checkpoint")), `"roots"`)
		return indexes
	}
	awaitSave := func() {
		before := roots()
		pgtest.Eventually(t, "new samples to be saved", func() bool {
			c.Finds(harness.Top, fmt.Sprintf(`{"1": %d, "4": 1}`, query))
			query++
			return roots() != before
		})
	}
	awaitSave() // the first checkpoint after a start is written in any case
	want := calibrate(c)
	awaitSave()
	restart(syscall.SIGKILL, want)
	harness.WantEqual(t, "reads of the table", d.Link.Copies.Load(), 1)
}
