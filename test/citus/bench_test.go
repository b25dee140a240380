//go:build citus

package citus

import (
	"flag"
	"fmt"
	"slices"
	"strconv"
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

var benchShards = flag.Int("shards", 32, "number of shards for BenchmarkCitus; the default is Citus's")

const (
	timedSearch = "SELECT id FROM docs ORDER BY sparse_ip(embedding, $1) LIMIT 10"
	// Citus alone is slow, so it gets few of the queries.
	slowQueries = 10
)

// A citusBench has a set in the distributed table docs.
type citusBench struct {
	*citus
	set     *bigann.Set
	queries []string
}

// BenchmarkCitus compares a cluster's speed and results with and without proxies, and the proxies' memory with a single one's.
func BenchmarkCitus(b *testing.B) {
	set, err := bigann.Open(*harness.BenchData)
	if err != nil || set.Truth == nil {
		b.Fatalf("pass a set with a truth.gt in -data: %v", err)
	}
	c := citusBench{set: set, citus: newCitus(b, map[string]string{
		"citus.shard_count": strconv.Itoa(*benchShards), "shared_buffers": "1GB", "max_wal_size": "4GB", "checkpoint_timeout": "1h", "autovacuum": "off",
	})}
	c.sslmode = "disable"
	for _, query := range set.Queries {
		c.queries = append(c.queries, corpus.Sparsevec.Literal(query, set.Dimensions))
	}
	fmt.Printf("%d rows in %d shards, kernel %s, CPU %s\n", set.Rows, *benchShards, simd.Kernel(), cpuid.CPU.BrandName)
	harness.Must(b, corpus.Load(ctx, c.Install().Direct.Conn, set, corpus.Options{Table: "docs", Type: corpus.Sparsevec}))
	c.Direct.Exec("SELECT sindi.create_index('docs', 'embedding')")
	single := c.Serve().DialProxy(c.Owner)
	single.AwaitReady(1)
	c.timeSearches(single, 0, len(c.queries))
	whole := harness.MemoryOf(b, c.Proxy.Cmd.Process.Pid, "VmRSS")
	c.Proxy.Stop(syscall.SIGTERM)

	c.Direct.Exec("SELECT create_distributed_table('docs', 'id')")
	c.Direct.Exec("SELECT truncate_local_data_after_distributing_table('docs')")
	c.Direct.Exec("VACUUM (FREEZE, ANALYZE) docs")
	c.route(c.workers)
	c.awaitShards("docs.embedding")
	c.compareSpeed()
	for i, worker := range c.workers {
		held := harness.MemoryOf(b, worker.Proxy.Cmd.Process.Pid, "VmRSS")
		fmt.Printf("proxy %d holds %.0f MB: %.2f of a single proxy's %.0f MB\n", i+1, held/1e6, held/whole, whole/1e6)
	}
	c.rebalance()
}

// timeSearches returns the median time and the mean recall of a range of the queries.
func (c citusBench) timeSearches(s *harness.Session, from, to int) (median time.Duration, recall float64) {
	var times []time.Duration
	for i := from; i < to; i++ {
		started := time.Now()
		ids := s.Rows(timedSearch, c.queries[i])
		times = append(times, time.Since(started))
		for _, id := range c.set.Truth[i].IDs[:10] {
			if slices.Contains(ids, fmt.Sprint(id)) {
				recall += 0.1 / float64(to-from)
			}
		}
	}
	return slices.Sorted(slices.Values(times))[len(times)/2], recall
}

// bypassed runs work with a session for which Citus has no routes.
func (c citusBench) bypassed(work func(*harness.Session)) {
	c.Admin.Exec("CREATE TEMPORARY TABLE routes AS TABLE pg_dist_poolinfo; DELETE FROM pg_dist_poolinfo")
	s, before := c.DialDirect(c.Owner), c.answered()
	work(s)
	s.Close()
	harness.WantEqual(c.T, "answers by an index for Citus alone", c.answered()-before, 0)
	c.Admin.Exec("INSERT INTO pg_dist_poolinfo TABLE routes; DROP TABLE routes")
}

func (c citusBench) compareSpeed() {
	// The first half of the queries calibrates the recall, and the second is timed.
	var ratios []float64
	half := len(c.queries) / 2
	c.timeSearches(c.DialDirect(c.Owner), 0, half)
	for range harness.BenchRounds {
		var alone time.Duration
		c.bypassed(func(s *harness.Session) { alone, _ = c.timeSearches(s, half, half+slowQueries) })
		s, before := c.DialDirect(c.Owner), c.answered()
		routed, recall := c.timeSearches(s, half, 2*half)
		harness.WantEqual(c.T, "answers by the shards' indexes", c.answered()-before, half**benchShards)
		ratios = append(ratios, alone.Seconds()/routed.Seconds())
		fmt.Printf("Citus alone %v, with proxies %v at recall %.4f\n", alone, routed, recall)
	}
	fmt.Printf("median ratio %.1f\n", slices.Sorted(slices.Values(ratios))[harness.BenchRounds/2])
}

// rebalance compares exact searches with those of Citus alone, while a quarter of a worker's shards
// move away and the rebalancer evens the workers out again.
func (c citusBench) rebalance() {
	var want []string
	c.bypassed(func(s *harness.Session) {
		for _, query := range c.queries[:2*slowQueries] {
			want = append(want, s.Value(harness.Top, query))
		}
	})
	s := c.DialDirect(c.Owner)
	compare := func(phase string, done func() bool) {
		searches, before := 0, c.answered()
		for ; searches < len(want) || !done(); searches++ {
			s.Exec("BEGIN; SET LOCAL sindi.recall = 1")
			harness.WantEqual(c.T, phase, s.Value(harness.Top, c.queries[searches%len(want)]), want[searches%len(want)])
			s.Exec("COMMIT")
		}
		fmt.Printf("%s: %d exact searches compared\n", phase, searches)
		if phase != "during" { // the counts of a dropped index disappear with it
			harness.WantEqual(c.T, "answers by the shards' indexes", c.answered()-before, searches**benchShards)
		}
	}
	compare("before", func() bool { return true })

	mover, moved := c.DialDirect("postgres"), make(chan error, 1)
	from, to := c.nodeID(c.workers[0]), c.nodeID(c.workers[1])
	go func() {
		var err error
		for i := 0; i < max(1, *benchShards/8) && err == nil; i++ {
			_, err = mover.Try(`SELECT citus_move_shard_placement(min(shardid), $1::int, $2::int)
				FROM pg_dist_placement JOIN pg_dist_node USING (groupid) WHERE nodeid = $1`, from, to)
		}
		if err == nil {
			_, err = mover.Try("SELECT rebalance_table_shards('docs', threshold := 0, rebalance_strategy := 'by_shard_count')")
		}
		moved <- err
	}()
	compare("during", func() bool { return len(moved) > 0 })
	harness.Must(c.T, <-moved)
	c.awaitShards("docs.embedding")
	pgtest.Eventually(c.T, "an even spread", func() bool { return len(c.watcher(c.workers[0]).Status()) == *benchShards/2 })
	compare("after", func() bool { return true })
}
