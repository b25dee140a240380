// Package proxy is the running server. It starts the relay and the replica,
// hands each statement with a search to the executor, and serves the status,
// the metrics and the health checks.
package proxy

import (
	"context"
	"fmt"
	"log/slog"
	"net"

	"github.com/dustin/go-humanize"
	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/pgsindi/pgsindi/internal/executor"
	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
	"github.com/pgsindi/pgsindi/simd"
)

type proxy struct {
	relay    *pgwire.Relay
	planner  *planner.Planner
	executor *executor.Executor
	replica  *replica.Replica
	counters *counters
	log      *slog.Logger
}

// Serve runs the proxy until ctx ends. It then waits for the sessions to end, and closes the listeners.
func Serve(ctx context.Context, config Config, listeners ...net.Listener) error {
	for _, listener := range listeners {
		defer listener.Close()
	}
	if err := simd.Err(); err != nil {
		return err
	}
	upstream, err := pgx.ParseConfig(config.Upstream)
	if err != nil {
		return fmt.Errorf("--upstream: %w", err)
	}
	defaults, err := executor.BuiltInSettings.With(config.Recall, config.Fallback, config.Consistency)
	if err != nil {
		return err
	}
	config = config.withDefaults()
	log := config.Logger
	p := &proxy{planner: planner.New(), replica: replica.New(upstream, config.Options, log), counters: newCounters(), log: log}
	p.replica.Dropped = func(id int64) { p.counters.byIndex.Delete(id) }
	p.executor = executor.New(executor.Config{
		Planner: p.planner, Replica: p.replica, Defaults: defaults, Recorder: p.counters, Log: log,
		WaitTimeout: config.WaitTimeout, BuildWait: config.BuildWait, MaxFallbacks: config.MaxFallbacks, MaxSearches: config.MaxSearches,
	})
	p.relay = &pgwire.Relay{Upstream: &upstream.Config, Claim: p.claim, Logger: log, Policy: config.Policy}

	// The indexes outlast ctx, for the transactions that are left to finish.
	replicating, stopReplica := context.WithCancel(context.WithoutCancel(ctx))
	defer stopReplica()
	started := context.AfterFunc(ctx, stopReplica)
	stopped, err := p.replica.Start(replicating)
	if started(); err != nil {
		return err
	}
	serving, ctx := errgroup.WithContext(ctx)
	if config.HTTP != nil {
		defer p.serveHTTP(ctx, config)()
	}
	for _, listener := range listeners {
		log.Info("listening", "address", listener.Addr().String(), "kernel", simd.Kernel(), "max_memory", humanize.IBytes(uint64(config.MaxMemory)))
		if address, ok := listener.Addr().(*net.TCPAddr); ok && !address.IP.IsLoopback() && config.Certificate == nil {
			log.Warn("listening beyond this machine without TLS; see --tls-cert")
		}
		serving.Go(func() error { return p.relay.Serve(ctx, listener) })
	}
	<-ctx.Done()
	log.Info("stopping", "longest_wait_for_transactions", config.ShutdownTimeout)
	err = serving.Wait()
	stopReplica()
	stopped()
	return err
}
