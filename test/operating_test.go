package test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// get returns the status and the body of a route of the proxy.
func (s *site) get(path string) (status int, body string) {
	s.t.Helper()
	response, err := http.Get("http://" + s.proxy.await(`msg="serving HTTP" address=(\S+)`)[1] + path)
	must(s.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(s.t, err)
	return response.StatusCode, string(text)
}

func (s *site) metric(series string) float64 {
	s.t.Helper()
	_, all := s.get("/metrics")
	match := regexp.MustCompile(`(?m)^pgsindi_` + regexp.QuoteMeta(series) + ` (\S+)$`).FindStringSubmatch(all)
	if match == nil {
		s.t.Fatalf("no series %s in:\n%s", series, all)
	}
	value, _ := strconv.ParseFloat(match[1], 64)
	return value
}

func TestRoutesAndMetrics(t *testing.T) {
	s, finish := building(t, "--http", "127.0.0.1:0")
	wantEqual(t, "/healthz", fmt.Sprint(s.get("/healthz")), "200ok\n")
	wantEqual(t, "/readyz", fmt.Sprint(s.get("/readyz")), "503building public.docs.embedding\n")
	wantMention(t, fmt.Sprint(s.get("/debug/pprof/")), "404")
	finish()
	c := s.searcher()
	wantEqual(t, "/readyz", fmt.Sprint(s.get("/readyz")), "200ready\n")

	c.finds(topOfW)
	c.exec("RESET sindi.recall")
	c.finds(bestOfW)
	c.relays(strings.TrimSuffix(topOfW, "LIMIT 3"))
	const index = `attribute="embedding",relation="public.docs"`
	for series, want := range map[string]float64{
		`searches_total{attribute="embedding",outcome="index",reason="",relation="public.docs"}`:         2,
		`searches_total{attribute="embedding",outcome="fallback",reason="limit",relation="public.docs"}`: 1,

		`search_duration_seconds_count{step="wait"}`: 2, `index_state{` + index + `,state="ready"}`: 1, `index_rows{` + index + `}`: 294,
		`recall_target{` + index + `}`: 0.99, `following`: 1, `client_connections`: 3,
	} {
		wantEqual(t, series, s.metric(series), want)
	}
	pgtest.Eventually(t, "retained WAL", func() bool { return s.metric("retained_wal_bytes") > 0 })

	_, all := s.get("/metrics")
	for _, match := range regexp.MustCompile(`(?m)^# TYPE (\S+)`).FindAllStringSubmatch(all, -1) {
		wantEqual(t, match[1]+" has our prefix", strings.HasPrefix(match[1], "pgsindi_"), true)
	}
	rules, err := os.ReadFile("../packaging/alerts.yml")
	must(t, err)
	for _, name := range regexp.MustCompile(`pgsindi_\w+`).FindAllString(string(rules), -1) {
		wantMention(t, all, "# TYPE "+name+" ")
	}

	c.exec("BEGIN")
	must(t, s.proxy.cmd.Process.Signal(syscall.SIGTERM))
	s.proxy.await("msg=stopping")
	wantEqual(t, "/readyz", fmt.Sprint(s.get("/readyz")), "503stopping\n")
	c.exec("COMMIT")
	s.serve("--http", "127.0.0.1:0", "--pprof")
	wantMention(t, fmt.Sprint(s.get("/debug/pprof/heap?debug=1")), "200heap profile")
}

func TestFallbackIsLoggedOnce(t *testing.T) {
	s := newSite(t).docs(corpus.JSONB, 100).serve()
	c := s.searcher()
	const search = `SELECT id FROM docs WHERE %s /* hush */ ORDER BY sparse_ip(embedding, '{"w": 1}')`
	for _, filter := range []string{"id IN (1)", "id IN (2, 3.5, -4)", "id IN (5, 6)", "title = 'hush'", "title = $$other$$"} {
		c.rows(fmt.Sprintf(search, filter))
	}
	s.proxy.await("title = ")
	s.proxy.stop(syscall.SIGTERM)
	log := s.proxy.output.String()
	wantMention(t, log, "reason=limit", "SELECT id FROM docs WHERE id IN (?) ORDER BY sparse_ip(embedding, ?)")
	wantEqual(t, "lines, and values", fmt.Sprint(strings.Count(log, "Postgres answers a search"), strings.Count(log, "hush")), "2 0")
}

func TestLogAsJSON(t *testing.T) {
	s := newSite(t)
	serve := []string{"serve", "--listen", "127.0.0.1:0", "--log-format", "json", "--upstream"}
	p := start(t, nil, append(serve, s.pg.URL(s.replicator, s.database))...)
	p.await(`"msg":"listening"`)
	p.stop(syscall.SIGTERM)
	wantMention(t, p.output.String(), `"longest_wait_for_transactions":20}`)

	refused, err := pgsindi(nil, append(serve, s.pg.URL("nobody", s.database))...)
	wantMention(t, fmt.Sprint(refused, err), `"level":"ERROR"`, "check the user", "exit status 1")
	unparsed, _ := pgsindi(nil, append(serve, "password=hush port=none")...)
	wantMention(t, unparsed, "--upstream")
	wantEqual(t, "the password is in the log", strings.Contains(unparsed, "hush"), false)
	for line := range strings.Lines(p.output.String() + refused + unparsed) {
		wantEqual(t, "is JSON: "+line, json.Valid([]byte(line)), true)
	}
}

func TestRebuildKeepsServing(t *testing.T) {
	const rebuild = "SELECT sindi.rebuild_index('docs', 'embedding')"
	d := newDurable(t)
	c, loads := d.searcher(), func() int { return strings.Count(d.proxy.output.String(), "index ready") }
	reached, release := d.link.stopAt("TO STDOUT")
	d.direct.exec(rebuild)
	<-reached
	d.write()
	c.finds(topOfW)
	c.awaitStatus("ready", "rebuilding")

	// No search falls back at the hand-over.
	c.exec("SET sindi.fallback = error")
	var done atomic.Bool
	var searching sync.WaitGroup
	searches := 0
	d.link.paths()
	searching.Go(func() {
		for ; !done.Load(); searches++ {
			best, err := c.try(bestOfW)
			wantEqual(t, "the best row", fmt.Sprint(best, err), "[1] <nil>")
		}
	})
	release()
	pgtest.Eventually(t, "the new index", func() bool { return loads() == 2 })
	done.Store(true)
	searching.Wait()
	wantEqual(t, "searches that were given keys from an index", d.link.paths(), paths{ordinary: searches})
	d.expect(2, "it has been rebuilt")

	// One that is asked for while the proxy is down follows its restart.
	d.proxy.stop(syscall.SIGTERM)
	d.direct.exec(rebuild)
	d.start()
	pgtest.Eventually(t, "the checkpoint's index, and a new one", func() bool { return loads() == 2 })
	d.expect(1, "from=checkpoint")
	wantMention(t, d.direct.refusal("SELECT sindi.rebuild_index('docs', 'title')").Message, "has no index")
}
