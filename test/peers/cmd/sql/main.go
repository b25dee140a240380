// Command sql is the peer benchmark's worker for searches through SQL: pgvector's
// HNSW, its scan, and pgsindi, all on one throwaway Postgres. PGSINDI_TEST_PG_BIN
// names the bin directory of that Postgres.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/localpg"
	"github.com/pgsindi/pgsindi/internal/proxy"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/test/peers/internal/worker"
)

// The tables have the same rows, and only graphTable has an HNSW index.
const (
	plainTable = "docs"
	graphTable = "docs_hnsw"
)

func main() {
	ctx, cancel := context.WithCancel(context.Background())
	worker.Main(&engine{ctx: ctx, cancel: cancel})
}

type engine struct {
	ctx             context.Context // ends the proxy
	cancel          context.CancelFunc
	postgres        *localpg.Server
	direct, proxied *pgx.Conn
	queries         []string
	efSearch        int // as set on direct
}

func (e *engine) Build(set *bigann.Set) (map[string]any, error) {
	for _, query := range set.Queries {
		e.queries = append(e.queries, corpus.Sparsevec.Literal(query, set.Dimensions))
	}
	if err := e.load(set); err != nil {
		return nil, fmt.Errorf("load the tables: %w", err)
	}
	answer := map[string]any{}
	if err := e.buildOurs(answer); err != nil {
		return nil, fmt.Errorf("build pgsindi's index: %w", err)
	}
	if err := e.buildGraph(answer); err != nil {
		return nil, fmt.Errorf("build the HNSW index: %w", err)
	}
	return answer, nil
}

func (e *engine) load(set *bigann.Set) (err error) {
	e.postgres, err = localpg.Start(e.ctx, localpg.Options{
		BinDir:   os.Getenv("PGSINDI_TEST_PG_BIN"),
		Password: rand.Text(),
		Settings: map[string]string{
			"shared_buffers":                   "2GB",
			"maintenance_work_mem":             "2GB",
			"max_wal_size":                     "4GB",
			"max_parallel_maintenance_workers": strconv.Itoa(runtime.NumCPU() - 1),
			"max_parallel_workers_per_gather":  "0",
		},
	})
	if err != nil {
		return err
	}
	if e.direct, err = pgx.Connect(e.ctx, e.url()); err != nil {
		return err
	}
	if _, err := e.direct.Exec(e.ctx, "CREATE EXTENSION vector"); err != nil {
		return err
	}
	for _, table := range []string{plainTable, graphTable} {
		if err := corpus.Load(e.ctx, e.direct, set, corpus.Options{Table: table, Type: corpus.Sparsevec}); err != nil {
			return err
		}
		if _, err := e.direct.Exec(e.ctx, "VACUUM FREEZE "+table); err != nil {
			return err
		}
	}
	return schema.Install(e.ctx, e.direct, "public")
}

func (e *engine) url() string { return e.postgres.URL(localpg.Superuser, "postgres") }

func (e *engine) startProxy() error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	go func() {
		defer e.cancel()
		logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
		if err := proxy.Serve(e.ctx, proxy.Config{Upstream: e.url(), Logger: logger}, listener); e.ctx.Err() == nil {
			logger.Error("the proxy stopped", "error", err)
		}
	}()
	if e.proxied, err = pgx.Connect(e.ctx, strings.Replace(e.url(), e.postgres.Addr(), listener.Addr().String(), 1)); err != nil {
		return err
	}
	_, err = e.proxied.Exec(e.ctx, "SET sindi.fallback = error")
	return err
}

func (e *engine) buildOurs(answer map[string]any) error {
	if err := e.startProxy(); err != nil {
		return err
	}
	start := time.Now()
	if _, err := e.proxied.Exec(e.ctx, "SELECT sindi.create_index('"+plainTable+"', 'embedding')"); err != nil {
		return err
	}
	for ; ; time.Sleep(10 * time.Millisecond) {
		rows, _ := e.proxied.Query(e.ctx, "SHOW sindi.status") // its error comes with the rows
		status, err := pgx.CollectOneRow(rows, pgx.RowToMap)
		switch {
		case err != nil && !errors.Is(err, pgx.ErrNoRows):
			return err
		case status["state"] == "failed":
			return fmt.Errorf("%v", status["detail"])
		case status["state"] == "ready":
			answer["seconds"], answer["bytes"] = time.Since(start).Seconds(), status["bytes"]
			return nil
		}
	}
}

func (e *engine) buildGraph(answer map[string]any) error {
	start := time.Now()
	_, err := e.direct.Exec(e.ctx, fmt.Sprintf(`
		ALTER TABLE %[1]s SET (parallel_workers = %[2]d);
		CREATE INDEX graph ON %[1]s USING hnsw (embedding sparsevec_ip_ops)`, graphTable, runtime.NumCPU()-1))
	if err != nil {
		return err
	}
	answer["hnsw_seconds"] = time.Since(start).Seconds()

	var bytes int64
	var version string
	err = e.direct.QueryRow(e.ctx, `
		SELECT pg_relation_size('graph'), format('%s on Postgres %s', extversion, current_setting('server_version'))
		FROM pg_extension WHERE extname = 'vector'`).Scan(&bytes, &version)
	answer["hnsw_bytes"], answer["version"] = bytes, version
	return err
}

func (e *engine) Search(r worker.Request, ids []int32) (int, error) {
	conn, table := e.direct, plainTable
	switch r.Via {
	case "pgsindi":
		conn = e.proxied
	case "hnsw":
		table = graphTable
	}
	if r.Via != "pgsindi" && r.EfSearch != e.efSearch {
		if err := e.setEfSearch(r.EfSearch); err != nil {
			return 0, err
		}
	}
	// pgx prepares a statement on its first use.
	sql := fmt.Sprintf("SELECT id FROM %s ORDER BY embedding <#> $1 LIMIT %d", table, r.K)
	for i, query := range e.queries[r.First:][:r.Count] {
		rows, _ := conn.Query(e.ctx, sql, query) // its error comes with the rows
		if _, err := pgx.AppendRows(ids[i*r.K:i*r.K], rows, pgx.RowTo[int32]); err != nil {
			return 0, err
		}
	}
	return 0, nil
}

// setEfSearch makes the planner use HNSW, whatever it thinks of the cost; or for 0, lets it scan.
func (e *engine) setEfSearch(ef int) error {
	sql := "RESET enable_seqscan"
	if ef != 0 {
		sql = fmt.Sprintf("SET enable_seqscan = off; SET hnsw.ef_search = %d", ef)
	}
	e.efSearch = ef
	_, err := e.direct.Exec(e.ctx, sql)
	return err
}

func (e *engine) Close() {
	e.cancel()
	if e.postgres != nil {
		if err := e.postgres.Stop(); err != nil {
			fmt.Fprintln(os.Stderr, err)
		}
	}
}
