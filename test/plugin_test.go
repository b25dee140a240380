package test

import (
	"regexp"
	"slices"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// restrictsPlugins reports whether the server has output_plugin_libraries, which came in minor releases.
func (s *site) restrictsPlugins() bool {
	return s.admin.number("SELECT count(*) FROM pg_settings WHERE name = 'output_plugin_libraries'") == 1
}

// pluginFix returns the statement that doctor prescribes for the output plugin.
func (s *site) pluginFix(cause string) string {
	s.t.Helper()
	output, healthy := s.doctor()
	fix := regexp.MustCompile(cause + `.*\s+Fix: (ALTER ROLE \S+ SET output_plugin_libraries [^;]*;)`).FindStringSubmatch(output)
	if healthy || fix == nil {
		s.t.Fatalf("doctor has no fix for %q:\n%s", cause, output)
	}
	return fix[1]
}

// Citus is recognized by its setting, for which a placeholder stands in here.
func TestOutputPlugin(t *testing.T) {
	const citus, unlisted = "citus.enable_change_data_capture", "output_plugin_libraries = test_decoding"
	for name, c := range map[string]struct {
		settings      []string
		cause, plugin string
	}{
		"Citus":                      {[]string{citus + " = off"}, "", "pgoutput"},
		"Citus with its own decoder": {[]string{citus + " = on"}, "change data capture", "$libdir/./pgoutput"},
		"not listed":                 {[]string{unlisted}, "does not list pgoutput", "pgoutput"},
		"not listed on Citus":        {[]string{unlisted, citus + " = off"}, "does not list pgoutput", "pgoutput"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t).docs(corpus.Sparsevec, 50)
			if !s.restrictsPlugins() {
				// Such a server accepts every spelling, so only the choice is left to check.
				c.settings, c.cause = slices.DeleteFunc(c.settings, func(setting string) bool { return setting == unlisted }), ""
			}
			for _, setting := range c.settings {
				s.admin.exec("ALTER DATABASE " + s.database + " SET " + setting)
			}
			if c.cause != "" {
				fix := s.pluginFix(c.cause)
				s.serve().dialProxy(s.owner).awaitFailed(fix)
				s.proxy.stop(syscall.SIGTERM)
				s.admin.exec(fix)
			}

			// Doctor does not wait for an open transaction, as a load's slot does.
			s.direct.exec("BEGIN; DELETE FROM docs")
			output, _ := s.doctor()
			wantMention(t, output, "may decode with pgoutput")
			s.direct.exec("ROLLBACK")

			s.serve().searcher().finds(top, "{1:1}/300")
			s.admin.until("SELECT string_agg(plugin, ' ') = $1 FROM pg_replication_slots WHERE database = current_database()", c.plugin)
		})
	}
}
