// Package shards keeps sindi.indexes and the publication of a Citus node in step with the shards that
// the node holds, by calling sindi.follow_shard. Once a shard is listed there, the replica treats it
// like any other table. The package knows nothing of columns or streams.
//
// It calls that function only in a session where the function's authors can gain no rights (see login.go).
package shards

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/task"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

const (
	// After a check for pending shards, the next one waits checkPauseFactor times as long as that took, up to maxCheckPause.
	checkPauseFactor, maxCheckPause = 30, 5 * time.Second
	// The pause before a shard that has failed is tried again doubles from firstRetry to maxRetry.
	firstRetry, maxRetry = 500 * time.Millisecond, 30 * time.Second
	// callTimeout ends a call of sindi.follow_shard that does not give up by itself.
	callTimeout = time.Minute
	// ownTables is passed in place of a shard to create the node's tables of the schema sindi, which must exist first.
	ownTables uint32 = 0
)

// A Lister lists a node's pending shards in batches. A batch may wait for locks, so it runs in the background.
// Only one goroutine may use a Lister.
type Lister struct {
	Login    Login
	Upstream *pgx.ConnConfig
	Log      *slog.Logger

	batch     *task.Task       // nil unless a batch is running; its error applies to all its shards
	pending   []uint32         // the batch's shards
	results   map[uint32]error // written by the batch, for each of its shards
	nextCheck time.Time
	failed    map[uint32]failure
}

// A failure keeps a shard that could not be listed out of the batches for a while.
type failure struct {
	cause   error
	count   int
	retryAt time.Time
}

// Poll starts a batch if any shard is pending. conn is a session of the proxy's role, with the given server.
func (l *Lister) Poll(ctx context.Context, conn *pgx.Conn, server *catalog.Server) {
	if !server.Sharded {
		clear(l.failed)
		return
	}
	if l.batch != nil || time.Now().Before(l.nextCheck) {
		return
	}
	pending := []uint32{ownTables}
	if server.Installed {
		started := time.Now()
		check, cancel := context.WithTimeout(ctx, upstream.ConnectTimeout)
		defer cancel()
		var err error
		if pending, err = catalog.ReadPendingShards(check, conn); err != nil {
			l.Log.Warn("cannot look for new shards; Postgres answers for those", "cause", err)
			l.nextCheck = time.Now().Add(maxCheckPause)
			return
		}
		l.nextCheck = time.Now().Add(min(checkPauseFactor*time.Since(started), maxCheckPause))
	}
	maps.DeleteFunc(l.failed, func(shard uint32, _ failure) bool { return !slices.Contains(pending, shard) })
	pending = slices.DeleteFunc(pending, func(shard uint32) bool { return time.Now().Before(l.failed[shard].retryAt) })
	if len(pending) == 0 {
		return
	}
	config, err := l.Login.choose(ctx, conn, l.Upstream)
	l.pending, l.results = pending, map[uint32]error{}
	l.batch = task.Start(ctx, func(ctx context.Context) error {
		if err != nil {
			return err
		}
		return l.list(ctx, config)
	})
}

// list calls sindi.follow_shard for each pending shard, and records the results. It returns an error only if it cannot log in.
// config must come from Login.choose, because the session runs the installing role's code.
func (l *Lister) list(ctx context.Context, config *pgx.ConnConfig) error {
	conn, err := dial(ctx, config)
	if err != nil {
		return err
	}
	defer upstream.Close(conn)
	for _, shard := range l.pending {
		call, cancel := context.WithTimeout(ctx, callTimeout)
		_, l.results[shard] = conn.Exec(call, "SELECT sindi.follow_shard(nullif($1::oid, 0))", shard)
		cancel()
	}
	return nil
}

// BatchDone returns a channel that is closed when the running batch has ended, or nil if none is running.
// The caller must then call FinishBatch.
func (l *Lister) BatchDone() <-chan struct{} {
	if l.batch == nil {
		return nil
	}
	return l.batch.Done
}

// FinishBatch records which shards of the batch have failed.
func (l *Lister) FinishBatch() {
	if l.failed == nil {
		l.failed = map[uint32]failure{}
	}
	var failed []uint32
	for _, shard := range l.pending {
		if err := cmp.Or(l.results[shard], l.batch.Err); err != nil {
			count := l.failed[shard].count + 1
			l.failed[shard] = failure{err, count, time.Now().Add(task.Backoff(count, firstRetry, maxRetry))}
			failed = append(failed, shard)
		}
	}
	if l.batch = nil; len(failed) > 0 {
		l.Log.Warn("cannot list some shards of this node; Postgres answers for those",
			"shards", len(failed), "relation", failed[0], "cause", l.failed[failed[0]].cause)
	}
}

// JustStarted reports whether a batch has been running for less than a second.
// Its shards are worth waiting for, so that they can share one load.
func (l *Lister) JustStarted() bool {
	return l.batch != nil && time.Since(l.batch.Started) < time.Second
}

// Problem returns why the pending shards cannot be listed until someone changes the set-up, or "".
func (l *Lister) Problem() string {
	for _, f := range l.failed {
		if _, ok := errors.AsType[*LoginError](f.cause); ok {
			return f.cause.Error()
		}
	}
	return ""
}

// Stop ends the running batch, if there is one.
func (l *Lister) Stop() {
	if l.batch != nil {
		l.batch.Stop()
	}
}
