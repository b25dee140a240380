// Package proxy answers searches: it joins the relay, the planner and the
// replica. execution.go has the steps of a statement, and search.go those of
// each search in it.
//
// It trusts no state about a session. What names mean, what is set and what the
// transaction can see are all asked of Postgres, on the client's connection,
// for each search.
package proxy

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
	"github.com/pgsindi/pgsindi/simd"
)

type proxy struct {
	planner     *planner.Planner
	replica     *replica.Replica
	defaults    settings
	waitTimeout time.Duration
	buildWait   time.Duration
	scans       chan struct{} // has an element for each fallback that has its turn
	searching   chan struct{} // and this for each search that works on an index
	log         *slog.Logger
	tallies     sync.Map // index id to *tally
	lessons     *lessons
	logged      *lru.Cache[uint64, struct{}] // the kinds of fallback
	steps       steps
	relay       *pgwire.Relay
}

// Serve runs the proxy until ctx ends and its sessions have, and closes the listeners.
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
	defaults, err := builtInSettings.with(config.Recall, config.Fallback, config.Consistency)
	if err != nil {
		return err
	}
	config = config.withDefaults()
	log := config.Logger
	p := &proxy{
		planner: planner.New(), replica: replica.New(upstream, config.Options, log), defaults: defaults, log: log, lessons: newLessons(),
		waitTimeout: config.WaitTimeout, buildWait: config.BuildWait, scans: make(chan struct{}, config.MaxFallbacks),
		searching: make(chan struct{}, config.MaxSearches), steps: newSteps(),
	}
	p.logged, _ = lru.New[uint64, struct{}](maxLogged) // fails only for a size below 1
	p.replica.Dropped = func(id int64) { p.tallies.Delete(id) }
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

// A sessionMemo holds hints about a session. A wrong one costs time and nothing else.
type sessionMemo struct {
	hunches []*hunch
	// prepared has the names that PREPARE last gave to searches.
	prepared []string
}

func memoOf(place *any) *sessionMemo {
	if *place == nil {
		*place = new(sessionMemo)
	}
	return (*place).(*sessionMemo)
}

func (p *proxy) claim(database string, place *any, sql []byte) *pgwire.Statement {
	memo, _ := (*place).(*sessionMemo)
	plan, literal := p.planner.Plan(sql, memo != nil && len(memo.prepared) > 0)
	switch {
	case plan == nil || !p.replica.Serves(database):
		return nil
	case plan.Status:
		return &pgwire.Statement{StandIn: statusStandIn, Answer: p.status}
	case plan.Script != nil:
		return script(plan.Script)
	case plan.Prepares != "":
		memoOf(place).notePrepared(plan.Prepares)
		return nil
	case plan.Execute != nil && !slices.Contains(memo.prepared, plan.Execute.Name):
		return nil
	}
	var explained string
	if plan.Explain != nil {
		explained = string(sql)
	}
	return &pgwire.Statement{Answer: func(ctx context.Context, call *pgwire.Call) (*pgwire.Result, error) {
		e := &execution{proxy: p, call: call, plan: plan, literal: literal, explain: plan.Explain, explained: explained, started: time.Now()}
		return e.answer(ctx)
	}}
}

var pieceKinds = map[planner.PieceKind]pgwire.PieceKind{
	planner.PieceOther: pgwire.PieceOther, planner.PiecePlanned: pgwire.PieceClaimed,
	planner.PieceBegin: pgwire.PieceBegin, planner.PieceEnd: pgwire.PieceEnd, planner.PieceSavepoint: pgwire.PieceSavepoint,
}

func script(pieces []planner.Piece) *pgwire.Statement {
	statement := new(pgwire.Statement)
	for _, piece := range pieces {
		statement.Script = append(statement.Script, pgwire.Piece{Start: piece.Start, End: piece.End, Kind: pieceKinds[piece.Kind]})
	}
	return statement
}
