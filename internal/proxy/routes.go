package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/pgsindi/pgsindi/internal/replica"
)

// serveHTTP serves the routes until stop is called. Once the context stopping is done, /readyz and /serving answer 503.
func (p *proxy) serveHTTP(stopping context.Context, config Config) (stop func()) {
	errorLog := slog.NewLogLogger(p.log.Handler(), slog.LevelWarn)
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", promhttp.HandlerFor(p.newRegistry(config), promhttp.HandlerOpts{ErrorLog: errorLog}))
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	routes.Handle("GET /readyz", p.healthCheck(stopping, "ready", unready))
	routes.Handle("GET /serving", p.healthCheck(stopping, "serving", notServing))
	if config.Profiling {
		routes.HandleFunc("GET /debug/pprof/", pprof.Index)
		routes.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		routes.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	server := &http.Server{Handler: routes, ErrorLog: errorLog, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 5 * time.Minute}
	p.log.Info("serving HTTP", "address", config.HTTP.Addr().String())
	go func() {
		if err := server.Serve(config.HTTP); !errors.Is(err, http.ErrServerClosed) {
			p.log.Error("cannot serve HTTP", "error", err)
		}
	}()
	return func() { _ = server.Close() }
}

// healthCheck answers 503 while the proxy is stopping or obstacle names a cause, and otherwise 200 with ok as its body.
func (p *proxy) healthCheck(stopping context.Context, ok string, obstacle func(replica.Overview) string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		cause := "stopping"
		if stopping.Err() == nil {
			cause = obstacle(p.replica.Overview())
		}
		if cause != "" {
			http.Error(w, cause, http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, ok)
	}
}

const waitingForPostgres = "waiting for Postgres"

func building(x replica.Index) string { return "building " + x.Table + "." + x.Attribute }

// unready returns why some index is yet to be ready, or "". An index that has failed does not count.
func unready(o replica.Overview) string {
	if o.Global.State == replica.Building {
		return waitingForPostgres
	}
	for x, status := range o.Indexes {
		if status.State == replica.Building {
			return building(x)
		}
	}
	return ""
}

// notServing returns why a load balancer should send the proxy no new clients, or "". All proxies
// build a new index at the same time, so only the indexes that were found at start count.
func notServing(o replica.Overview) string {
	switch {
	case o.Unreachable, o.Starting && o.Global.State == replica.Building:
		return waitingForPostgres
	case o.Starting && o.Global.State == "":
		return "looking for shards"
	case len(o.Initial) > 0:
		return building(o.Initial[0])
	}
	return ""
}
