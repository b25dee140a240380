package proxy

import (
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica"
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

	metricSearches = describeByIndex("searches_total", "Searches, by who answered, and why if that was Postgres.", "outcome", "reason")
	metricState    = describeByIndex("index_state", "Is 1 for the state that the index is in.", "state")
	metricRows     = describeByIndex("index_rows", "Rows with a vector.")
	metricBytes    = describeByIndex("index_memory_bytes", "The index's memory.")
	metricLag      = describeByIndex("replication_lag_bytes", "WAL that has yet to be applied.")
	metricRecall   = describeByIndex("recall_measured", "The recall of sampled searches, for the size of LIMIT that is worst off against its target.")
	metricTarget   = describeByIndex("recall_target", "That target.")
)

// steps are the histograms of a statement's time.
type steps struct {
	*prometheus.HistogramVec
	ask, wait, index, postgres, total prometheus.Observer
}

func newSteps() steps {
	all := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "search_duration_seconds", Help: "The time of statements whose searches the index answered, by step.",
		Buckets: prometheus.ExponentialBuckets(50e-6, 2, 19),
	}, []string{"step"})
	step := func(name string) prometheus.Observer { return all.WithLabelValues(name) }
	return steps{all, step("ask"), step("wait"), step("index"), step("postgres"), step("total")}
}

// observe notes the times of a statement whose searches the index has answered.
func (e *execution) observe() {
	if e.explain != nil || len(e.taken) == 0 || slices.ContainsFunc(e.taken, func(s *search) bool { return s.refusal != nil }) {
		return
	}
	var waited, searched time.Duration
	for _, s := range e.taken {
		waited, searched = waited+time.Duration(s.report.wait), searched+time.Duration(s.report.index)
	}
	total, asked := time.Since(e.started), e.asked.Sub(e.started)
	var early time.Duration
	if e.early != nil {
		early = e.early.took
	}
	e.steps.ask.Observe(asked.Seconds())
	e.steps.wait.Observe(waited.Seconds())
	e.steps.index.Observe((early + searched).Seconds())
	e.steps.postgres.Observe((total - asked - waited - searched).Seconds())
	e.steps.total.Observe(total.Seconds())
}

func (p *proxy) newRegistry(config Config) *prometheus.Registry {
	registry := prometheus.NewRegistry()
	prometheus.WrapRegistererWithPrefix("pgsindi_", registry).MustRegister(
		p.steps, &collector{p, config}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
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
		report.searches(c.tally(x.ID))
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

func (s sink) searches(t *tally) {
	s.send(metricSearches, prometheus.CounterValue, float64(t.answered.Load()), "index", "")
	fallbacks, _ := t.read()
	for reason, n := range fallbacks {
		s.send(metricSearches, prometheus.CounterValue, float64(n), "fallback", reason)
	}
}

func (s sink) column(column *replica.Column, wal *replica.WAL) {
	rows, bytes := column.Size()
	s.gauge(metricRows, float64(rows))
	s.gauge(metricBytes, float64(bytes))
	if wal != nil {
		s.gauge(metricLag, float64(column.Lag(wal.Flushed)))
	}
	var worst *index.Calibration
	for _, calibration := range column.Calibration() {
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
