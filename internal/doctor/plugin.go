package doctor

import (
	"context"
	"errors"
	"slices"

	"github.com/pgsindi/pgsindi/internal/replica/slot"
)

// checkPlugin finds out whether the server lets the proxy's role decode with pgoutput.
func (c *checker) checkPlugin(ctx context.Context) {
	const subject = "plugin"
	if !c.TrySlot {
		return
	}
	err := slot.TryPlugin(ctx, c.config)
	switch refusal, refused := errors.AsType[*slot.PluginError](err); {
	case err == nil:
		c.ok(subject, "role %s may decode with pgoutput", c.config.User)
	case refused:
		c.report(Problem, subject, refusal.Cause(), refusal.Fix()+" That takes a superuser. On a managed server, add the same names to that setting.")
	case slices.ContainsFunc(c.findings, func(f Finding) bool { return f.Level == Problem }):
		// No slot can be created until an earlier problem, such as wal_level, is fixed.
	default:
		c.report(Warning, subject, "it could not be checked: "+cause(err), "Run the checks again later.")
	}
}
