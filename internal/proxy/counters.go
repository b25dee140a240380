package proxy

import (
	"fmt"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgsindi/pgsindi/internal/executor"
	"github.com/pgsindi/pgsindi/internal/fallback"
)

// counters holds the counts and times of searches, for the status and the metrics. It is the executor's Recorder.
type counters struct {
	byIndex sync.Map // from an index's id to its *counts
	// durations has the five histograms below, by their label.
	durations                           *prometheus.HistogramVec
	probe, wait, index, postgres, total prometheus.Observer
}

func newCounters() *counters {
	durations := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "search_duration_seconds", Help: "The time of statements whose searches the index answered, by step.",
		Buckets: prometheus.ExponentialBuckets(50e-6, 2, 19),
	}, []string{"step"})
	step := func(name string) prometheus.Observer { return durations.WithLabelValues(name) }
	return &counters{durations: durations, probe: step("ask"), wait: step("wait"), index: step("index"), postgres: step("postgres"), total: step("total")}
}

func (c *counters) of(indexID int64) *counts {
	n, ok := c.byIndex.Load(indexID)
	if !ok {
		n, _ = c.byIndex.LoadOrStore(indexID, &counts{fallbacks: map[string]int64{}})
	}
	return n.(*counts)
}

func (c *counters) Answered(indexID int64) { c.of(indexID).answered.Add(1) }
func (c *counters) Scanned(indexID int64)  { c.of(indexID).scanned.Add(1) }

func (c *counters) FellBack(indexID int64, reason *fallback.Reason) {
	n := c.of(indexID)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.fallbacks[reason.Name]++
	n.lastReason = reason
}

func (c *counters) Timed(t executor.Times) {
	c.probe.Observe(t.Probe.Seconds())
	c.wait.Observe(t.Wait.Seconds())
	c.index.Observe(t.Index.Seconds())
	c.postgres.Observe(t.Postgres.Seconds())
	c.total.Observe(t.Total.Seconds())
}

// counts are those of the searches on one index.
type counts struct {
	answered, scanned atomic.Int64

	mu         sync.Mutex
	fallbacks  map[string]int64 // by the reason's name
	lastReason *fallback.Reason
}

func (n *counts) readFallbacks() (byReason map[string]int64, last *fallback.Reason) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return maps.Clone(n.fallbacks), n.lastReason
}

// String words the counts for the status.
func (n *counts) String() string {
	fallbacks, last := n.readFallbacks()
	var total int64
	for _, count := range fallbacks {
		total += count
	}
	text := fmt.Sprintf("%d answered, %d left to Postgres", n.answered.Load(), total)
	if last != nil {
		text += " (last: " + last.Cause + ")"
	}
	if scanned := n.scanned.Load(); scanned > 0 {
		text += fmt.Sprintf(", %d scanned because that costs less", scanned)
	}
	return text
}
