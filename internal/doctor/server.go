package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/schema"
)

const (
	oldestVersion = 140000
	// maxRetainedWAL is the amount of WAL above which an active slot gets a warning.
	maxRetainedWAL = 4 << 30
)

var errTooOld = errors.New("the server is too old")

func (c *checker) checkServer(ctx context.Context) error {
	var number int
	var version, walLevel, standbys string
	var recovering bool
	err := c.conn.QueryRow(ctx, `SELECT current_setting('server_version_num')::int, current_setting('server_version'), pg_is_in_recovery(),
		current_setting('wal_level'), current_setting('synchronous_standby_names'), (`+providerQuery+`)`,
	).Scan(&number, &version, &recovering, &walLevel, &standbys, &c.provider)
	switch {
	case err != nil:
		return err
	case number < oldestVersion:
		c.report(Problem, "version", "Postgres "+version+" is too old", "Upgrade to Postgres 14 or later.")
		return errTooOld
	case recovering:
		c.report(Problem, "version", "Postgres "+version+" is a standby", "Point --upstream at the primary.")
	default:
		c.ok("version", "Postgres %s, a primary", version)
	}

	if !c.needsProxy(ctx) {
		return nil
	}
	if walLevel == "logical" {
		c.ok("wal_level", "logical")
	} else {
		c.report(Problem, "wal_level", "it is "+walLevel+", not logical", "ALTER SYSTEM SET wal_level = logical; and restart Postgres.", logicalWAL...)
	}
	if application := cmp.Or(c.config.RuntimeParams["application_name"], "pgsindi"); catalog.NamesStandby(standbys, application) {
		c.report(Problem, "standbys", fmt.Sprintf("synchronous_standby_names matches %q, so commits would count the proxy as a standby", application),
			"List the real standbys by name: ALTER SYSTEM SET synchronous_standby_names = 'standby1, standby2'; SELECT pg_reload_conf();")
	} else {
		c.ok("standbys", "synchronous_standby_names does not match the proxy")
	}
	if err := c.checkCapacity(ctx); err != nil {
		return err
	}
	c.checkReplicationLogin(ctx)
	c.checkPlugin(ctx)
	return c.checkSlots(ctx)
}

// checkCapacity counts the free replication slots and WAL senders. A proxy needs
// one of each, and a second of each while it loads another index.
func (c *checker) checkCapacity(ctx context.Context) error {
	var slots, slotsUsed, senders, sendersUsed, ours, oursActive int
	err := c.conn.QueryRow(ctx, `SELECT current_setting('max_replication_slots')::int, (SELECT count(*) FROM pg_replication_slots),
		current_setting('max_wal_senders')::int, (SELECT count(*) FROM pg_stat_replication), count(*), count(*) FILTER (WHERE active)
		FROM pg_replication_slots WHERE starts_with(slot_name, $1) AND database = current_database()`, schema.SlotPrefix,
	).Scan(&slots, &slotsUsed, &senders, &sendersUsed, &ours, &oursActive)
	if err != nil {
		return err
	}
	if !c.Resumes {
		ours = oursActive
	}
	room := func(subject, setting string, limit, used, ours int) {
		text, level := fmt.Sprintf("%d of %d are free", limit-used, limit), Problem
		switch usable := limit - used + min(ours, 1); {
		case usable >= 2:
			c.ok(subject, "%s", text)
			return
		case usable == 1:
			text, level = text+", and the proxy needs a second while it loads another index", Warning
		}
		value := max(used+4, 10)
		c.report(level, subject, text, fmt.Sprintf("ALTER SYSTEM SET %s = %d; and restart Postgres.", setting, value), serverSetting(setting, value)...)
	}
	room("slots", "max_replication_slots", slots, slotsUsed, ours)
	room("WAL senders", "max_wal_senders", senders, sendersUsed, oursActive)
	return nil
}

// checkReplicationLogin opens a replication connection. Reading the role's attributes
// would not do, because managed services grant that right in their own ways.
func (c *checker) checkReplicationLogin(ctx context.Context) {
	const subject, insufficientPrivilege, tooManyConnections = "replication", "42501", "53300"
	config := c.config.Config.Copy()
	config.RuntimeParams["replication"] = "database"
	conn, err := pgconn.ConnectConfig(ctx, config)
	if err == nil {
		// A pooler may drop the parameter and accept the login, so run a replication command too.
		err = conn.Exec(ctx, "IDENTIFY_SYSTEM").Close()
		_ = conn.Close(ctx)
	}
	switch refusal, _ := errors.AsType[*pgconn.PgError](err); {
	case err == nil:
		c.ok(subject, "role %s may replicate", c.config.User)
	case refusal != nil && refusal.Code == insufficientPrivilege:
		c.report(Problem, subject, "role "+c.config.User+" may not replicate", "ALTER ROLE "+c.role+" REPLICATION;", replicationRight(c.role)...)
	case refusal != nil && refusal.Code == tooManyConnections:
		c.report(Warning, subject, "the role's right could not be checked: "+refusal.Message, "Free a WAL sender.")
	default:
		c.report(Problem, subject, cause(err), "Point --upstream at Postgres itself, not at a pooler.", directHosts...)
	}
}

// checkSlots reports pgsindi's slots that retain too much WAL, or could come to.
func (c *checker) checkSlots(ctx context.Context) error {
	const subject = "retained WAL"
	rows, _ := c.conn.Query(ctx, `SELECT slot_name::text, active, NOT temporary AND current_setting('max_slot_wal_keep_size') = '-1',
		coalesce(greatest(CASE WHEN NOT pg_is_in_recovery() THEN pg_current_wal_lsn() END - restart_lsn, 0), 0)::int8
		FROM pg_replication_slots WHERE starts_with(slot_name, $1) AND database = current_database() ORDER BY 1`, schema.SlotPrefix)
	var name string
	var active, unlimited, anyUnlimited bool
	var retained, most int64
	before := len(c.findings)
	tag, err := pgx.ForEachRow(rows, []any{&name, &active, &unlimited, &retained}, func() error {
		size := humanize.IBytes(uint64(retained))
		switch most, anyUnlimited = max(most, retained), anyUnlimited || unlimited; {
		case c.Resumes: // The replica knows which slot is its own, and warns of the others.
		case !active:
			c.report(Problem, subject, "nobody reads slot "+name+", which retains "+size,
				"Start its proxy again or, if that is gone for good: SELECT pg_drop_replication_slot('"+name+"');")
		case retained > maxRetainedWAL:
			c.report(Warning, subject, "slot "+name+" retains "+size, "Look for a long transaction, and at lag_bytes and detail in SHOW sindi.status.")
		}
		return nil
	})
	if anyUnlimited && !c.Resumes {
		const setting, value = "max_slot_wal_keep_size", "10GB"
		c.report(Warning, subject, setting+" is unlimited, so the slot of a proxy that is down can fill the disk",
			"ALTER SYSTEM SET "+setting+" = '"+value+"'; SELECT pg_reload_conf();", serverSetting(setting, value)...)
	}
	if err == nil && len(c.findings) == before {
		c.ok(subject, "%s; slots of pgsindi: %d", humanize.IBytes(uint64(most)), tag.RowsAffected())
	}
	return err
}
