package harness

import (
	"io"
	"net/http"
	"regexp"
	"strconv"
)

// Doctor runs pgsindi doctor as the proxy's role, and reports whether it found nothing to fix.
func (s *Site) Doctor(flags ...string) (output string, healthy bool) {
	output, err := Run(nil, append([]string{"doctor", "--upstream", s.PG.URL(s.Replicator, s.Database)}, flags...)...)
	return output, err == nil
}

// Get sends an HTTP request to the proxy, and returns the status and the body of the response.
func (s *Site) Get(path string) (status int, body string) {
	s.T.Helper()
	response, err := http.Get("http://" + s.Proxy.Await(`msg="serving HTTP" address=(\S+)`)[1] + path)
	Must(s.T, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	Must(s.T, err)
	return response.StatusCode, string(text)
}

// Metric returns the value of one series of /metrics, which is named without the prefix pgsindi_.
func (s *Site) Metric(series string) float64 {
	s.T.Helper()
	_, all := s.Get("/metrics")
	match := regexp.MustCompile(`(?m)^pgsindi_` + regexp.QuoteMeta(series) + ` (\S+)$`).FindStringSubmatch(all)
	if match == nil {
		s.T.Fatalf("no series %s in:\n%s", series, all)
	}
	value, _ := strconv.ParseFloat(match[1], 64)
	return value
}

// RestrictsPlugins reports whether the server has output_plugin_libraries, which came in minor releases.
func (s *Site) RestrictsPlugins() bool {
	return s.Admin.Number("SELECT count(*) FROM pg_settings WHERE name = 'output_plugin_libraries'") == 1
}

// PluginFix returns the statement that doctor prescribes for the output plugin.
func (s *Site) PluginFix(cause string) string {
	s.T.Helper()
	output, healthy := s.Doctor()
	fix := regexp.MustCompile(cause + `.*\s+Fix: (ALTER ROLE \S+ SET output_plugin_libraries [^;]*;)`).FindStringSubmatch(output)
	if healthy || fix == nil {
		s.T.Fatalf("doctor has no fix for %q:\n%s", cause, output)
	}
	return fix[1]
}
