package replica

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/checkpoint"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/schema"
)

const (
	// A checkpoint of columns that have not changed is cheap, and comes quietShare times as often.
	// Postgres frees WAL only at the confirmation after next.
	quietShare = 4
	// lastSaveRetry is the longest pause after a checkpoint has failed.
	lastSaveRetry = 10 * time.Minute
	// finalTimeout bounds the checkpoint of a proxy that stops.
	finalTimeout = 20 * time.Second
)

var errSharedFolder = errors.New("another session has this --data-dir's identity; unless that is one of ours that has yet to time out, " +
	"another proxy runs on a copy of the folder: empty this one, and start again")

var errSlotInUse = errors.New("a slot is still in use")

// A keeper looks after the data directory and its permanent slots, for the supervisor.
type keeper struct {
	*Replica
	folder  *checkpoint.Folder
	claimed *pgx.Conn // the session that holds the folder's advisory lock
	saved   *manifest // nil if the folder has no checkpoint
	saving  *saving   // nil unless one runs

	wrote, tried time.Time // when the last pieces were written; when any checkpoint last ended
	failures     int
}

func newKeeper(r *Replica, folder *checkpoint.Folder) *keeper {
	k := &keeper{Replica: r, folder: folder, saved: new(manifest)}
	if err := folder.Read(k.saved); errors.Is(err, fs.ErrNotExist) {
		k.discard()
	} else if err != nil {
		k.reject(unusable("%w", err))
	}
	return k
}

// slotPrefix begins the names of the folder's slots.
func (k *keeper) slotPrefix() string { return schema.SlotPrefix + k.folder.Identity() + "_" }

func (k *keeper) reject(why error) {
	k.log.Warn("the indexes will be loaded from their tables", "cause", why)
	k.discard()
}

func (k *keeper) discard() {
	k.saved = nil
	if err := k.folder.Discard(); err != nil {
		k.log.Warn("cannot remove the checkpoint", "error", err)
	}
}

// claim makes a new session the only one for the folder's identity, and so for its slots.
func (k *keeper) claim(ctx context.Context, conn *pgx.Conn) error {
	if k.claimed == conn {
		return nil
	}
	if err := claimIdentity(ctx, conn, k.slotPrefix()); err != nil {
		return err
	}
	var unlimited bool
	var idle []string
	err := conn.QueryRow(ctx, `SELECT current_setting('max_slot_wal_keep_size') = '-1',
		ARRAY(SELECT slot_name::text FROM pg_replication_slots WHERE starts_with(slot_name, $2) AND NOT active
		         AND NOT (starts_with(slot_name, $1) AND database = current_database()))`,
		k.slotPrefix(), schema.SlotPrefix).Scan(&unlimited, &idle)
	if err != nil {
		return err
	}
	if k.claimed == nil && unlimited {
		k.log.Warn("max_slot_wal_keep_size is unlimited, so while this proxy is down its slot retains WAL until the disk is full; set a limit")
	}
	if k.claimed == nil && len(idle) > 0 {
		k.log.Warn("slots of other proxies are idle, and retain WAL; if one is gone for good, call pg_drop_replication_slot",
			"slots", strings.Join(idle, ","))
	}
	k.claimed = conn
	return nil
}

// tend lets go of a checkpoint and of slots that no index needs, and starts a checkpoint if one is due.
func (k *keeper) tend(ctx context.Context, conn *pgx.Conn, s *stream, l *load) {
	if k.saved != nil && s == nil && l == nil && !k.resumable() {
		if len(k.entries) > 0 {
			k.log.Warn("the indexes will be loaded from their tables", "cause", unusable("its indexes are gone, altered or too large"))
		}
		k.discard()
	}
	var busy []string
	if s != nil {
		busy = append(busy, s.slot)
	}
	if l != nil {
		busy = append(busy, l.slot)
	}
	ctx, cancel := context.WithTimeout(ctx, k.options.StreamTimeout)
	defer cancel()
	// One that is still in use goes at a later poll.
	if err := k.dropSlots(ctx, conn, busy...); err != nil && !errors.Is(err, errSlotInUse) {
		k.log.Warn("cannot drop an old replication slot", "error", err)
	}

	if s == nil || k.saving != nil {
		return
	}
	switch interval := k.options.CheckpointInterval; {
	case k.failures > 0:
		if time.Since(k.tried) > backoff(k.failures, interval/quietShare, max(interval, lastSaveRetry)) {
			k.save(s, false)
		}
	case k.saved == nil || k.saved.Slot != s.slot:
		if time.Since(k.tried) > pollInterval/quietShare {
			k.save(s, false)
		}
	case time.Since(k.tried) > interval/quietShare:
		k.save(s, time.Since(k.wrote) < interval)
	}
}

// dropSlots drops the folder's slots, but for the checkpoint's and the given ones.
func (k *keeper) dropSlots(ctx context.Context, conn *pgx.Conn, keep ...string) error {
	if k.saved != nil {
		keep = append(keep, k.saved.Slot)
	}
	var dropped, found int
	err := conn.QueryRow(ctx, `SELECT count(pg_drop_replication_slot(CASE WHEN NOT active THEN slot_name END)), count(*) FROM pg_replication_slots
		WHERE starts_with(slot_name, $1) AND database = current_database() AND slot_name <> ALL (coalesce($2::text[], '{}'))`,
		k.slotPrefix(), keep).Scan(&dropped, &found)
	if err == nil && dropped < found {
		return errSlotInUse
	}
	return err
}

// resumable reports whether the checkpoint has an index that is still wanted, and that may fit.
func (k *keeper) resumable() bool {
	for _, e := range k.entries {
		if k.saved.find(&e.definition) != nil && !errors.Is(e.failure, errTooLarge) {
			return true
		}
	}
	return false
}

func (k *keeper) save(s *stream, onlyQuiet bool) {
	k.saving = (&saving{Replica: k.Replica, folder: k.folder, stream: s, previous: k.saved, onlyQuiet: onlyQuiet}).start()
}

func (k *keeper) finishSaving() {
	job := k.saving
	<-job.done
	k.saving, k.tried = nil, time.Now()
	var warning string
	switch {
	case errors.Is(job.err, errPostponed):
		return
	case job.err != nil:
		// The old checkpoint would hold the slot back, and fill Postgres's disk as well.
		warning = fmt.Sprintf("no checkpoint can be written, so a restart will read the table: %v", job.err)
		k.log.Error("cannot write a checkpoint; until one succeeds, a restart will read the tables", "error", job.err)
		k.failures++
		k.discard()
	default:
		if job.previous == nil || job.result.Anchor != job.previous.Anchor {
			k.wrote = time.Now()
		}
		if job.previous == nil || job.result.Slot != job.previous.Slot {
			k.log.Info("checkpoint written", "slot", job.result.Slot)
		}
		k.saved, k.failures = job.result, 0
	}
	k.locked(func() { k.warning = warning })
}

func (k *keeper) abortSaving() {
	if k.saving != nil {
		k.saving.cancel()
		k.finishSaving()
	}
}

// confirmable returns how far the stream's slot may be confirmed, of what it has reached.
func (k *keeper) confirmable(s *stream, reached mvcc.LSN) mvcc.LSN {
	switch {
	case s != nil && k.saved != nil && k.saved.Slot == s.slot:
		return min(reached, k.saved.Unchanged)
	case k.failures > 0 && k.saving == nil:
		return reached
	}
	return 0
}

// close writes a last checkpoint of the stream, if there is one, and gives up the folder.
func (k *keeper) close(s *stream) {
	defer k.folder.Close()
	if s == nil {
		return
	}
	deadline := time.After(finalTimeout)
	inTime := func() bool {
		defer k.finishSaving()
		select {
		case <-k.saving.done:
			return true
		case <-deadline:
			s.stop()
			k.saving.cancel()
			return false
		}
	}
	if k.saving == nil || inTime() {
		k.save(s, false)
		inTime()
	}
}
