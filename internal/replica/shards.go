package replica

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	// idleShare is how many times its own duration a look for pending shards is put off, up to lastLook.
	idleShare, lastLook = 30, 5 * time.Second
	// noShard stands for the node's own tables, which come before any shard.
	noShard uint32 = 0
)

// shards has a Citus node's sindi.indexes and its publication follow the shards
// that the node holds. That may wait for locks, so it runs beside the supervisor.
type shards struct {
	outcome  chan map[uint32]error // nil unless a round runs
	cancel   context.CancelFunc
	started  time.Time
	nextLook time.Time
	setbacks map[uint32]setback
}

// A setback keeps a shard that cannot be listed out of the rounds for a while.
type setback struct {
	failures int
	retryAt  time.Time
}

// follow starts a round if there is anything to do.
func (s *shards) follow(ctx context.Context, conn *pgx.Conn, config *pgx.ConnConfig, installed bool, log *slog.Logger) {
	if s.outcome != nil || time.Now().Before(s.nextLook) {
		return
	}
	pending := []uint32{noShard}
	if installed {
		started := time.Now()
		var err error
		if pending, err = pendingShards(ctx, conn); err != nil {
			log.Warn("cannot look for new shards; Postgres answers for those", "cause", err)
			s.nextLook = time.Now().Add(lastLook)
			return
		}
		s.nextLook = time.Now().Add(min(idleShare*time.Since(started), lastLook))
	}
	maps.DeleteFunc(s.setbacks, func(shard uint32, _ setback) bool { return !slices.Contains(pending, shard) })
	if pending = slices.DeleteFunc(pending, func(shard uint32) bool { return time.Now().Before(s.setbacks[shard].retryAt) }); len(pending) == 0 {
		return
	}
	ctx, s.cancel = context.WithCancel(ctx)
	outcome := make(chan map[uint32]error, 1)
	s.outcome, s.started = outcome, time.Now()
	go func() { outcome <- followShards(ctx, config, pending) }()
}

func pendingShards(ctx context.Context, conn *pgx.Conn) ([]uint32, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	rows, _ := conn.Query(ctx, "SELECT sindi.pending_shards()")
	return pgx.CollectRows(rows, pgx.RowTo[uint32])
}

// followShards returns each shard's outcome.
func followShards(ctx context.Context, config *pgx.ConnConfig, pending []uint32) map[uint32]error {
	outcomes := map[uint32]error{}
	conn, err := pgx.ConnectConfig(ctx, config)
	if err == nil {
		defer hangUp(conn)
	}
	for _, shard := range pending {
		if outcomes[shard] = err; err == nil {
			_, outcomes[shard] = conn.Exec(ctx, "SELECT sindi.follow_shard(nullif($1::oid, 0))", shard)
		}
	}
	return outcomes
}

// starting reports whether a round has just begun. Its shards are worth waiting for, so that they share a load.
func (s *shards) starting() bool { return s.outcome != nil && time.Since(s.started) < pollInterval }

func (s *shards) finish(outcomes map[uint32]error, log *slog.Logger) {
	s.cancel()
	if s.outcome = nil; s.setbacks == nil {
		s.setbacks = map[uint32]setback{}
	}
	var failed []uint32
	for shard, err := range outcomes {
		if err != nil {
			failures := s.setbacks[shard].failures + 1
			s.setbacks[shard], failed = setback{failures, time.Now().Add(backoff(failures, firstRetry, lastRetry))}, append(failed, shard)
		}
	}
	if len(failed) > 0 {
		log.Warn("cannot list some shards of this node; Postgres answers for those", "shards", len(failed), "relation", failed[0], "cause", outcomes[failed[0]])
	}
}

func (s *shards) stop() {
	if s.outcome != nil {
		s.cancel()
		<-s.outcome
	}
}
