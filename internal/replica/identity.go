package replica

import (
	"context"
	"math/rand/v2"

	"github.com/jackc/pgx/v5"
)

// Two proxies that run on copies of one data directory would drop each other's slots. So each
// announces the directory's identity with an advisory lock, and then looks for the other's.
//
// Any role can take any advisory lock, so the lock excludes nobody by itself. The upper half of its
// key stands for the identity, and the lower half is any that is free. A lock with the same upper
// half counts only if its session belongs to a role that could drop the slots anyway.
const (
	announceQuery = `SELECT pg_try_advisory_lock(hashtextextended($1, 0) # $2)`
	rivalQuery    = `SELECT EXISTS (
		SELECT FROM pg_locks l JOIN pg_stat_activity holder USING (pid) JOIN pg_roles r ON r.oid = holder.usesysid
		 WHERE l.locktype = 'advisory' AND l.granted AND l.objsubid = 1 AND l.classid::int8 = (hashtextextended($1, 0) >> 32) & 4294967295
		   AND holder.datname = current_database() AND l.pid <> pg_backend_pid()
		   AND (r.rolreplication OR r.rolsuper OR r.rolname = session_user))`
)

// claimIdentity announces an identity until the session ends, and returns errSharedFolder if another proxy
// has announced it too. Of two that do so at once, at least one gets that error.
func claimIdentity(ctx context.Context, conn *pgx.Conn, identity string) error {
	// The first key is the only one that earlier versions try.
	for lower, announced := int64(0), false; !announced; lower = int64(rand.Uint32()) {
		if err := conn.QueryRow(ctx, announceQuery, identity, lower).Scan(&announced); err != nil {
			return err
		}
	}
	var shared bool
	err := conn.QueryRow(ctx, rivalQuery, identity).Scan(&shared)
	if shared {
		return errSharedFolder
	}
	return err
}
