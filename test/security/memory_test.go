package security

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// wantLittleGrowth checks that the proxy keeps less than 20 MB of the 50 MB that run sends it.
func wantLittleGrowth(s *harness.Site, run func()) {
	s.T.Helper()
	// The race detector takes several bytes for each of the heap's, so this goes by Go's own count.
	live := func() float64 {
		s.Get("/debug/pprof/heap?gc=1")
		return s.Metric("go_memstats_heap_alloc_bytes")
	}
	before := live()
	run()
	if grown := live() - before; grown > 20<<20 {
		s.T.Errorf("the proxy has kept %.0f MB", grown/(1<<20))
	}
}

func profiled(t *testing.T) *harness.Site {
	s := harness.NewSite(t)
	s.Direct.Exec(`CREATE TABLE docs (id text PRIMARY KEY, n int, embedding jsonb);
		INSERT INTO docs SELECT n, n, jsonb_build_object('w', n) FROM generate_series(1, 100) n; SELECT sindi.create_index('docs', 'embedding')`)
	s.Serve("--http", "127.0.0.1:0", "--pprof").DialProxy(s.Owner).AwaitReady(1)
	return s
}

func TestSessionPinsLittleMemory(t *testing.T) {
	s := profiled(t)
	c := s.DialProxy(s.Owner)
	wantLittleGrowth(s, func() {
		c.Exec("SELECT length(set_config('sindi.recall', '0.9' || repeat(' ', 2000000), false))")
		for i := range 25 {
			c.Rows(strings.Replace(harness.BestOfW, "SELECT id", fmt.Sprint("SELECT id AS a", i), 1))
		}
	})

	c.Exec("RESET sindi.recall; " + forgeryKit)
	c.Exec("PREPARE p AS "+harness.BestOfW, harness.Simple)
	c.Rows("EXECUTE p", harness.Simple)
	forge(c, `EXTRACT\(epoch FROM s.prepare_time\)`, "repeat('x', 2000000) || random()")
	wantLittleGrowth(s, func() {
		for range 25 {
			c.Rows("EXECUTE p", harness.Simple)
		}
	})
}

func TestLongKeysPinLittleMemory(t *testing.T) {
	s := profiled(t)
	s.Direct.Exec(`INSERT INTO docs VALUES (repeat('x', 200000), 0, '{"w": 1}')`)
	wantLittleGrowth(s, func() {
		s.Direct.Exec("DO 'BEGIN FOR i IN 1..250 LOOP UPDATE docs SET n = n - 1 WHERE n <= 0; END LOOP; END'")
		s.Searcher().Finds(harness.BestOfW)
	})
}

func TestCatalogOfIndexesHasALimit(t *testing.T) {
	s := profiled(t)
	s.Direct.Exec("UPDATE sindi.indexes SET options = jsonb_build_object('pad', repeat('x', 17000000))")
	s.Proxy.Await("sindi.indexes is larger than 16 MB")
}
