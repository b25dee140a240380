package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5"
)

const pendingShards = "SELECT DISTINCT shard FROM sindi.shard_indexes() WHERE pending"

// shards has a Citus node's sindi.indexes and its publication follow the shards
// that the node holds. That may wait for locks, so it runs beside the supervisor.
type shards struct {
	outcome  chan error // nil unless a round runs
	cancel   context.CancelFunc
	started  time.Time
	failures int
	retryAt  time.Time
}

// follow starts a round if there is anything to do.
func (s *shards) follow(ctx context.Context, conn *pgx.Conn, config *pgx.ConnConfig, installed bool) {
	if s.outcome != nil || time.Now().Before(s.retryAt) {
		return
	}
	if installed {
		ctx, cancel := context.WithTimeout(ctx, connectTimeout)
		defer cancel()
		// If this fails, so does the round, and reports it.
		if tag, err := conn.Exec(ctx, pendingShards); err == nil && tag.RowsAffected() == 0 {
			return
		}
	}
	ctx, s.cancel = context.WithCancel(ctx)
	outcome := make(chan error, 1)
	s.outcome, s.started = outcome, time.Now()
	go func() { outcome <- followShards(ctx, config, installed) }()
}

func followShards(ctx context.Context, config *pgx.ConnConfig, installed bool) error {
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return err
	}
	defer hangUp(conn)
	if !installed {
		if _, err := conn.Exec(ctx, "SELECT sindi.follow_shard(NULL)"); err != nil {
			return err
		}
	}
	rows, _ := conn.Query(ctx, pendingShards)
	pending, err := pgx.CollectRows(rows, pgx.RowTo[uint32])
	for _, shard := range pending {
		if _, failure := conn.Exec(ctx, "SELECT sindi.follow_shard($1)", shard); failure != nil {
			err = errors.Join(err, fmt.Errorf("relation %d: %w", shard, failure))
		}
	}
	return err
}

// starting reports whether a round has just begun. Its shards are worth waiting for, so that they share a load.
func (s *shards) starting() bool { return s.outcome != nil && time.Since(s.started) < pollInterval }

func (s *shards) finish(err error, log *slog.Logger) {
	s.cancel()
	if s.outcome = nil; err == nil {
		s.failures = 0
		return
	}
	s.failures++
	pause := backoff(s.failures, firstRetry, lastRetry)
	s.retryAt = time.Now().Add(pause)
	log.Warn("cannot list the shards of this node; Postgres answers for those", "cause", err, "retry_in", pause)
}

func (s *shards) stop() {
	if s.outcome != nil {
		s.cancel()
		<-s.outcome //nolint:errcheck // it has been canceled
	}
}
