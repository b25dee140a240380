package operations

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestRoutesAndMetrics(t *testing.T) {
	s, finish := harness.Building(t, "--http", "127.0.0.1:0")
	harness.WantEqual(t, "/healthz", fmt.Sprint(s.Get("/healthz")), "200ok\n")
	harness.WantEqual(t, "/readyz", fmt.Sprint(s.Get("/readyz")), "503building public.docs.embedding\n")
	harness.WantMention(t, fmt.Sprint(s.Get("/debug/pprof/")), "404")
	finish()
	c := s.Searcher()
	harness.WantEqual(t, "/readyz", fmt.Sprint(s.Get("/readyz")), "200ready\n")

	c.Finds(harness.TopOfW)
	c.Exec("RESET sindi.recall")
	c.Finds(harness.BestOfW)
	c.Relays(strings.TrimSuffix(harness.TopOfW, "LIMIT 3"))
	const index = `attribute="embedding",relation="public.docs"`
	for series, want := range map[string]float64{
		`searches_total{attribute="embedding",outcome="index",reason="",relation="public.docs"}`:         2,
		`searches_total{attribute="embedding",outcome="fallback",reason="limit",relation="public.docs"}`: 1,

		`search_duration_seconds_count{step="wait"}`: 2, `index_state{` + index + `,state="ready"}`: 1, `index_rows{` + index + `}`: 294,
		`recall_target{` + index + `}`: 0.99, `following`: 1, `client_connections`: 3,
	} {
		harness.WantEqual(t, series, s.Metric(series), want)
	}
	pgtest.Eventually(t, "retained WAL", func() bool { return s.Metric("retained_wal_bytes") > 0 })

	_, all := s.Get("/metrics")
	for _, match := range regexp.MustCompile(`(?m)^# TYPE (\S+)`).FindAllStringSubmatch(all, -1) {
		harness.WantEqual(t, match[1]+" has our prefix", strings.HasPrefix(match[1], "pgsindi_"), true)
	}
	rules, err := os.ReadFile("../../packaging/alerts.yml")
	harness.Must(t, err)
	for _, name := range regexp.MustCompile(`pgsindi_\w+`).FindAllString(string(rules), -1) {
		harness.WantMention(t, all, "# TYPE "+name+" ")
	}

	c.Exec("BEGIN")
	harness.Must(t, s.Proxy.Cmd.Process.Signal(syscall.SIGTERM))
	s.Proxy.Await("msg=stopping")
	harness.WantEqual(t, "/readyz", fmt.Sprint(s.Get("/readyz")), "503stopping\n")
	c.Exec("COMMIT")
	s.Serve("--http", "127.0.0.1:0", "--pprof")
	harness.WantMention(t, fmt.Sprint(s.Get("/debug/pprof/heap?debug=1")), "200heap profile")
}

func TestFallbackIsLoggedOnce(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.JSONB, 100).Serve()
	c := s.Searcher()
	const search = `SELECT id FROM docs WHERE %s /* hush */ ORDER BY sparse_ip(embedding, '{"w": 1}')`
	for _, filter := range []string{"id IN (1)", "id IN (2, 3.5, -4)", "id IN (5, 6)", "title = 'hush'", "title = $$other$$"} {
		c.Rows(fmt.Sprintf(search, filter))
	}
	s.Proxy.Await("title = ")
	s.Proxy.Stop(syscall.SIGTERM)
	log := s.Proxy.Output.String()
	harness.WantMention(t, log, "reason=limit", "SELECT id FROM docs WHERE id IN (?) ORDER BY sparse_ip(embedding, ?)")
	harness.WantEqual(t, "lines, and values", fmt.Sprint(strings.Count(log, "Postgres answers a search"), strings.Count(log, "hush")), "2 0")
}

func TestLogAsJSON(t *testing.T) {
	s := harness.NewSite(t)
	serve := []string{"serve", "--listen", "127.0.0.1:0", "--log-format", "json", "--upstream"}
	p := harness.Start(t, nil, append(serve, s.PG.URL(s.Replicator, s.Database))...)
	p.Await(`"msg":"listening"`)
	p.Stop(syscall.SIGTERM)
	harness.WantMention(t, p.Output.String(), `"longest_wait_for_transactions":20}`)

	refused, err := harness.Run(nil, append(serve, s.PG.URL("nobody", s.Database))...)
	harness.WantMention(t, fmt.Sprint(refused, err), `"level":"ERROR"`, "check the user", "exit status 1")
	unparsed, _ := harness.Run(nil, append(serve, "password=hush port=none")...)
	harness.WantMention(t, unparsed, "--upstream")
	harness.WantEqual(t, "the password is in the log", strings.Contains(unparsed, "hush"), false)
	for line := range strings.Lines(p.Output.String() + refused + unparsed) {
		harness.WantEqual(t, "is JSON: "+line, json.Valid([]byte(line)), true)
	}
}

func TestRebuildKeepsServing(t *testing.T) {
	const rebuild = "SELECT sindi.rebuild_index('docs', 'embedding')"
	d := harness.NewDurable(t)
	c, loads := d.Searcher(), func() int { return strings.Count(d.Proxy.Output.String(), "index ready") }
	reached, release := d.Link.StopAt("TO STDOUT")
	d.Direct.Exec(rebuild)
	<-reached
	d.Write()
	c.Finds(harness.TopOfW)
	c.AwaitStatus("ready", "rebuilding")

	// No search falls back to Postgres while the new index replaces the old one.
	c.Exec("SET sindi.fallback = error")
	var done atomic.Bool
	var searching sync.WaitGroup
	searches := 0
	d.Link.Paths()
	searching.Go(func() {
		for ; !done.Load(); searches++ {
			best, err := c.Try(harness.BestOfW)
			harness.WantEqual(t, "the best row", fmt.Sprint(best, err), "[1] <nil>")
		}
	})
	release()
	pgtest.Eventually(t, "the new index", func() bool { return loads() == 2 })
	done.Store(true)
	searching.Wait()
	harness.WantEqual(t, "searches that were given keys from an index", d.Link.Paths(), harness.Paths{Ordinary: searches})
	d.Expect(2, "it has been rebuilt")

	// A rebuild that is requested while the proxy is down happens after the proxy starts again.
	d.Proxy.Stop(syscall.SIGTERM)
	d.Direct.Exec(rebuild)
	d.Start()
	pgtest.Eventually(t, "the checkpoint's index, and a new one", func() bool { return loads() == 2 })
	d.Expect(1, "from=checkpoint")
	harness.WantMention(t, d.Direct.Refusal("SELECT sindi.rebuild_index('docs', 'title')").Message, "has no index")
}
