package replica

import (
	"context"
	"errors"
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
	// followTimeout ends a call of sindi.follow_shard that does not give up by itself.
	followTimeout = time.Minute
)

// shards has a Citus node's sindi.indexes and its publication follow the shards
// that the node holds. That may wait for locks, so it runs beside the supervisor.
type shards struct {
	login    ShardLogin
	outcome  chan map[uint32]error // nil unless a round runs
	cancel   context.CancelFunc
	started  time.Time
	nextLook time.Time
	setbacks map[uint32]setback
}

// A setback keeps a shard that cannot be listed out of the rounds for a while.
type setback struct {
	cause    error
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
	config, err := s.login.choose(ctx, conn, config)
	ctx, s.cancel = context.WithCancel(ctx)
	outcome := make(chan map[uint32]error, 1)
	s.outcome, s.started = outcome, time.Now()
	go func() {
		if err != nil {
			outcome <- failAll(pending, err)
		} else {
			outcome <- followShards(ctx, config, pending)
		}
	}()
}

func pendingShards(ctx context.Context, conn *pgx.Conn) ([]uint32, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	listed, err := readListing(ctx, conn, 0)
	if err != nil {
		return nil, err
	}
	pending, _, err := readPending(ctx, conn, &listed)
	return pending, err
}

func failAll(pending []uint32, err error) map[uint32]error {
	outcomes := map[uint32]error{}
	for _, shard := range pending {
		outcomes[shard] = err
	}
	return outcomes
}

// followShards returns each shard's outcome. config must come from ShardLogin.choose, since the session runs the installing role's code.
func followShards(ctx context.Context, config *pgx.ConnConfig, pending []uint32) map[uint32]error {
	conn, err := dialShardLogin(ctx, config)
	if err != nil {
		return failAll(pending, err)
	}
	defer hangUp(conn)
	outcomes := map[uint32]error{}
	for _, shard := range pending {
		call, cancel := context.WithTimeout(ctx, followTimeout)
		_, outcomes[shard] = conn.Exec(call, "SELECT sindi.follow_shard(nullif($1::oid, 0))", shard)
		cancel()
	}
	return outcomes
}

// problem returns why the shards that are pending cannot be listed until someone changes the set-up, or "".
func (s *shards) problem() string {
	for _, setback := range s.setbacks {
		if _, ok := errors.AsType[*ShardLoginError](setback.cause); ok {
			return setback.cause.Error()
		}
	}
	return ""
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
			s.setbacks[shard], failed = setback{err, failures, time.Now().Add(backoff(failures, firstRetry, lastRetry))}, append(failed, shard)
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
