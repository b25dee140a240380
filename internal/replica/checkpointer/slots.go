package checkpointer

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/schema"
)

// ErrSharedFolder says that another session has locked the data directory's identity.
var ErrSharedFolder = errors.New("another session has this --data-dir's identity; unless that is one of ours that has yet to time out, " +
	"another proxy runs on a copy of the folder: empty this one, and start again")

// ErrSlotInUse says that a slot could not be dropped, because its walsender has yet to exit.
var ErrSlotInUse = errors.New("a slot is still in use")

// SlotPrefix returns how the names of the data directory's slots begin.
func (c *Checkpointer) SlotPrefix() string { return schema.SlotPrefix + c.Folder.Identity() + "_" }

// Two proxies that run on copies of one data directory would drop each other's slots. So each
// takes an advisory lock that stands for the directory's identity, and then looks for the other's.
//
// Any role can take any advisory lock, so the lock must not exclude anyone by itself. The upper half
// of its key stands for the identity, and the lower half is any value that is free. Another lock with
// the same upper half counts only if its session belongs to a role that could drop the slots anyway.
const (
	lockQuery        = `SELECT pg_try_advisory_lock(hashtextextended($1, 0) # $2)`
	otherHolderQuery = `SELECT EXISTS (
		SELECT FROM pg_locks l JOIN pg_stat_activity holder USING (pid) JOIN pg_roles r ON r.oid = holder.usesysid
		 WHERE l.locktype = 'advisory' AND l.granted AND l.objsubid = 1 AND l.classid::int8 = (hashtextextended($1, 0) >> 32) & 4294967295
		   AND holder.datname = current_database() AND l.pid <> pg_backend_pid()
		   AND (r.rolreplication OR r.rolsuper OR r.rolname = session_user))`
)

// LockIdentity locks the data directory's identity until the session ends, unless the session has done so before.
// It returns ErrSharedFolder if another proxy holds such a lock too. Of two that try at once, at least one gets that error.
func (c *Checkpointer) LockIdentity(ctx context.Context, conn *pgx.Conn) error {
	if c.Session == conn {
		return nil
	}
	// The first attempt has a lower half of zero, because that is the only key that earlier versions try.
	for lower, locked := int64(0), false; !locked; lower = int64(rand.Uint32()) {
		if err := conn.QueryRow(ctx, lockQuery, c.SlotPrefix(), lower).Scan(&locked); err != nil {
			return err
		}
	}
	var shared bool
	if err := conn.QueryRow(ctx, otherHolderQuery, c.SlotPrefix()).Scan(&shared); err != nil || shared {
		return cmp.Or(err, ErrSharedFolder)
	}
	if c.Session == nil {
		if err := c.warnOfRetainedWAL(ctx, conn); err != nil {
			return err
		}
	}
	c.Session = conn
	return nil
}

// warnOfRetainedWAL logs the ways in which permanent slots could fill the server's disk.
func (c *Checkpointer) warnOfRetainedWAL(ctx context.Context, conn *pgx.Conn) error {
	var unlimited bool
	var idle []string
	err := conn.QueryRow(ctx, `SELECT current_setting('max_slot_wal_keep_size') = '-1',
		ARRAY(SELECT slot_name::text FROM pg_replication_slots WHERE starts_with(slot_name, $2) AND NOT active
		         AND NOT (starts_with(slot_name, $1) AND database = current_database()))`,
		c.SlotPrefix(), schema.SlotPrefix).Scan(&unlimited, &idle)
	if unlimited {
		c.config.Log.Warn("max_slot_wal_keep_size is unlimited, so while this proxy is down its slot retains WAL until the disk is full; set a limit")
	}
	if len(idle) > 0 {
		c.config.Log.Warn("slots of other proxies are idle, and retain WAL; if one is gone for good, call pg_drop_replication_slot",
			"slots", strings.Join(idle, ","))
	}
	return err
}

// DropSlots drops the data directory's slots, except for the checkpoint's and those in keep.
// LockIdentity must have succeeded in the session.
func (c *Checkpointer) DropSlots(ctx context.Context, conn *pgx.Conn, keep ...string) error {
	if c.Saved != nil {
		keep = append(keep, c.Saved.Slot)
	}
	var dropped, found int
	err := conn.QueryRow(ctx, `SELECT count(pg_drop_replication_slot(CASE WHEN NOT active THEN slot_name END)), count(*) FROM pg_replication_slots
		WHERE starts_with(slot_name, $1) AND database = current_database() AND slot_name <> ALL (coalesce($2::text[], '{}'))`,
		c.SlotPrefix(), keep).Scan(&dropped, &found)
	if err == nil && dropped < found {
		return ErrSlotInUse
	}
	return err
}
