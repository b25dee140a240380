// Package executor runs a client's statement that has searches. It probes the
// session, turns each search into a request for package search, and gives the
// client the outcome: a checked page, a restricted statement, or its own statement.
//
// It supplies the two interfaces that a search needs: session.go runs rewritten
// statements on the client's connection, and index.go reads the replica.
//
// Invariants:
//
//   - Nothing that is known of a session is trusted for a later statement. A Memo holds only hints.
//   - A session is given the keys of an index only after a statement that it cannot replace has shown that its role may read them.
//   - The client's own statement, and any rewritten one with a side effect, runs at most once.
package executor

import (
	"context"
	"hash/maphash"
	"log/slog"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/search/cost"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// maxLogged is how many kinds of fallback are remembered as logged.
const maxLogged = 4096

// Config configures an Executor. All fields are required.
type Config struct {
	Planner  *planner.Planner
	Replica  *replica.Replica
	Defaults Settings
	// WaitTimeout bounds a search's wait for replication, and BuildWait its wait for an index that is being built.
	WaitTimeout, BuildWait time.Duration
	// MaxFallbacks is how many fallbacks may scan at once, and MaxSearches how many searches may work on the indexes at once.
	MaxFallbacks, MaxSearches int
	Recorder                  Recorder
	Log                       *slog.Logger
}

// A Recorder counts searches for the status and the metrics. It is called from many sessions at once.
type Recorder interface {
	// Answered counts a search that the index has answered.
	Answered(indexID int64)
	// Scanned counts a search for which a scan was chosen, because that costs less.
	Scanned(indexID int64)
	// FellBack counts a search that was left to Postgres.
	FellBack(indexID int64, reason *fallback.Reason)
	// Timed takes the times of a statement whose searches the index has all answered.
	Timed(Times)
}

// Times says where the time of a statement went. Index may overlap Probe.
type Times struct{ Probe, Wait, Index, Postgres, Total time.Duration }

// An Executor holds what all sessions share.
type Executor struct {
	config     Config
	statistics *cost.Statistics
	// These are semaphores, for the fallbacks that are scanning and for the searches that work on an index.
	scanSlots, searchSlots chan struct{}

	seed   maphash.Seed
	logged *lru.Cache[uint64, struct{}] // hashes of the kinds of fallback
}

// New returns an Executor.
func New(config Config) *Executor {
	logged, _ := lru.New[uint64, struct{}](maxLogged) // It fails only for a size below 1.
	return &Executor{
		config: config, statistics: cost.NewStatistics(), seed: maphash.MakeSeed(), logged: logged,
		scanSlots: make(chan struct{}, config.MaxFallbacks), searchSlots: make(chan struct{}, config.MaxSearches),
	}
}

// Statement returns the handler that pgwire calls for a statement which has searches, or is an EXECUTE.
// sql is the statement's text, and literal is the query vector that Planner.Plan took out of that text, if any.
func (x *Executor) Statement(plan *planner.Plan, sql, literal []byte) *pgwire.Statement {
	var explained string
	if plan.Explain != nil {
		explained = string(sql)
	}
	return &pgwire.Statement{Answer: func(ctx context.Context, call *pgwire.Call) (*pgwire.Result, error) {
		e := &execution{
			executor: x, call: call, memo: MemoOf(call.Memo()), plan: plan, literal: literal,
			explain: plan.Explain, explained: explained, started: time.Now(),
		}
		result, err := e.run(ctx)
		return result, e.finish(ctx, err)
	}}
}
