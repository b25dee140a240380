package proxy

import (
	"cmp"
	"log/slog"
	"math"
	"net"
	"runtime"
	"sync"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/pgwire"
)

// The defaults of Config.
const (
	DefaultWaitTimeout        = 5 * time.Second
	DefaultMaxFallbacks       = 4
	DefaultCheckpointInterval = 30 * time.Second
	DefaultStreamTimeout      = 20 * time.Second
)

// searchesPerCore is above one so that quick searches need not wait for slow ones.
const searchesPerCore = 4

// Config configures Serve. Only Upstream is required.
type Config struct {
	// Upstream is a libpq URL or keyword string. Its role is used for replication only.
	Upstream string
	// Recall, Fallback and Consistency are the defaults of the sindi.* settings.
	Recall, Fallback, Consistency string
	// WaitTimeout bounds a search's wait for replication, and BuildWait that for an index that is being built.
	WaitTimeout, BuildWait time.Duration
	// MaxFallbacks is how many scans may run at once for searches that the index could not answer in time, or gave up on.
	MaxFallbacks int
	// MaxSearches is how many searches may work on the indexes at once.
	MaxSearches int
	// HTTP, if set, gets the routes for metrics and health, and with Profiling those of pprof.
	HTTP      net.Listener
	Profiling bool
	replica.Options
	pgwire.Policy
	Logger *slog.Logger
}

func (c Config) withDefaults() Config {
	c.WaitTimeout, c.MaxFallbacks = cmp.Or(c.WaitTimeout, DefaultWaitTimeout), cmp.Or(c.MaxFallbacks, DefaultMaxFallbacks)
	c.CheckpointInterval = cmp.Or(c.CheckpointInterval, DefaultCheckpointInterval)
	c.StreamTimeout, c.MaxMemory = cmp.Or(c.StreamTimeout, DefaultStreamTimeout), cmp.Or(c.MaxMemory, DefaultMaxMemory())
	c.MaxSearches = cmp.Or(c.MaxSearches, searchesPerCore*runtime.GOMAXPROCS(0))
	c.MaxClients = cmp.Or(c.MaxClients, pgwire.DefaultMaxClients)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c
}

// DefaultMaxMemory returns three quarters of the process's memory limit. The rest is for merges and sessions.
var DefaultMaxMemory = sync.OnceValue(func() int64 {
	least := uint64(math.MaxInt64)
	for _, limit := range []memlimit.Provider{memlimit.FromCgroup, memlimit.FromSystem} {
		if bytes, err := limit(); err == nil {
			least = min(least, bytes)
		}
	}
	return int64(least - least/4)
})
