package proxy

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/simd"
)

// Metrics' names and labels are a promise to users.

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, labels, nil)
}

func describeByIndex(name, help string, labels ...string) *prometheus.Desc {
	return describe(name, help, append([]string{"relation", "attribute"}, labels...)...)
}

var (
	metricInfo      = describe("info", "Is 1; its label names the kernel.", "kernel")
	metricFollowing = describe("following", "Whether the proxy can read the catalog of a server that it can follow.")
	metricRetained  = describe("retained_wal_bytes", "The most WAL that a slot of any proxy on this database retains.")
	metricMemory    = describe("index_memory_limit_bytes", "The value of --max-memory.")
	metricClients   = describe("client_connections", "Sessions of clients.")
	metricLimit     = describe("client_connections_limit", "The value of --max-clients.")

	metricSearches = describeByIndex("searches_total", "Searches, by their outcome: index, scan, or fallback with its reason.", "outcome", "reason")
	metricState    = describeByIndex("index_state", "Is 1 for the state that the index is in.", "state")
	metricRows     = describeByIndex("index_rows", "Rows with a vector.")
	metricBytes    = describeByIndex("index_memory_bytes", "The index's memory.")
	metricDisk     = describeByIndex("index_disk_bytes", "The part of the index that does not fit in memory, and is read from --data-dir.")
	metricLag      = describeByIndex("replication_lag_bytes", "WAL that has yet to be applied.")
	metricRecall   = describeByIndex("recall_measured", "The recall of sampled searches, for the size of LIMIT that is worst off against its target.")
	metricTarget   = describeByIndex("recall_target", "That target.")
)

func (p *proxy) newRegistry(config Config) *prometheus.Registry {
	registry := prometheus.NewRegistry()
	prometheus.WrapRegistererWithPrefix("pgsindi_", registry).MustRegister(
		p.counters.durations, &collector{p, config}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}

// A collector reads the proxy's state when that is asked for.
type collector struct {
	*proxy
	config Config
}

// Describe names nothing, since the indexes come and go.
func (c *collector) Describe(chan<- *prometheus.Desc) {}

func (c *collector) Collect(metrics chan<- prometheus.Metric) {
	o := c.replica.Overview()
	report := sink{metrics: metrics}
	report.gauge(metricInfo, 1, simd.Kernel())
	report.gauge(metricFollowing, oneIf(o.Following))
	// A figure that cannot be read is left out, so that nobody takes its last value for the present one.
	if o.WAL != nil {
		report.gauge(metricRetained, float64(o.WAL.Retained))
	}
	report.gauge(metricMemory, float64(c.config.MaxMemory))
	report.gauge(metricClients, float64(c.relay.Clients()))
	report.gauge(metricLimit, float64(c.config.MaxClients))
	for x, status := range o.Indexes {
		report := sink{metrics, []string{x.Table, x.Attribute}}
		report.searches(c.counters.of(x.ID))
		for _, state := range []replica.State{replica.Building, replica.Ready, replica.Failed} {
			report.gauge(metricState, oneIf(status.State == state), string(state))
		}
		if status.Column != nil {
			report.column(status.Column, o.WAL)
		}
	}
}

// A sink takes metrics whose first labels are the same.
type sink struct {
	metrics chan<- prometheus.Metric
	labels  []string
}

func (s sink) send(desc *prometheus.Desc, kind prometheus.ValueType, value float64, labels ...string) {
	// A database in SQL_ASCII may have names that are no valid labels.
	if metric, err := prometheus.NewConstMetric(desc, kind, value, slices.Concat(s.labels, labels)...); err == nil {
		s.metrics <- metric
	}
}

func (s sink) gauge(desc *prometheus.Desc, value float64, labels ...string) {
	s.send(desc, prometheus.GaugeValue, value, labels...)
}

func (s sink) searches(counts *counts) {
	s.send(metricSearches, prometheus.CounterValue, float64(counts.answered.Load()), "index", "")
	s.send(metricSearches, prometheus.CounterValue, float64(counts.scanned.Load()), "scan", "")
	fallbacks, _ := counts.readFallbacks()
	for reason, n := range fallbacks {
		s.send(metricSearches, prometheus.CounterValue, float64(n), "fallback", reason)
	}
}

func (s sink) column(c *column.Column, wal *replica.WAL) {
	rows, bytes := c.Size()
	s.gauge(metricRows, float64(rows))
	s.gauge(metricBytes, float64(bytes))
	s.gauge(metricDisk, float64(c.DiskBytes()))
	if wal != nil {
		s.gauge(metricLag, float64(c.Lag(wal.Flushed)))
	}
	var worst *index.Calibration
	for _, calibration := range c.Calibration() {
		if calibration.Effort == 0 {
			calibration.Recall = 1 // such searches are exact
		}
		if worst == nil || calibration.Recall-calibration.Target < worst.Recall-worst.Target {
			worst = &calibration
		}
	}
	if worst != nil {
		s.gauge(metricRecall, worst.Recall)
		s.gauge(metricTarget, worst.Target)
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
