package replication

import (
	"slices"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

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
			s := harness.NewSite(t).Docs(corpus.Sparsevec, 50)
			if !s.RestrictsPlugins() {
				// Such a server accepts every name for the plugin, so the test can only check which name the proxy chose.
				c.settings, c.cause = slices.DeleteFunc(c.settings, func(setting string) bool { return setting == unlisted }), ""
			}
			for _, setting := range c.settings {
				s.Admin.Exec("ALTER DATABASE " + s.Database + " SET " + setting)
			}
			if c.cause != "" {
				fix := s.PluginFix(c.cause)
				s.Serve().DialProxy(s.Owner).AwaitFailed(fix)
				s.Proxy.Stop(syscall.SIGTERM)
				s.Admin.Exec(fix)
			}

			// Doctor does not wait for an open transaction, as a load's slot does.
			s.Direct.Exec("BEGIN; DELETE FROM docs")
			output, _ := s.Doctor()
			harness.WantMention(t, output, "may decode with pgoutput")
			s.Direct.Exec("ROLLBACK")

			s.Serve().Searcher().Finds(harness.Top, "{1:1}/300")
			s.Admin.Until("SELECT string_agg(plugin, ' ') = $1 FROM pg_replication_slots WHERE database = current_database()", c.plugin)
		})
	}
}
