package load

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/task"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

const (
	progressInterval = 5 * time.Second
	// lockCheckInterval is how long another session may wait for a load's lock before the load notices.
	lockCheckInterval = 50 * time.Millisecond
)

var (
	errTableChanged = errors.New("the table changed as its load began")
	errLockConflict = errors.New("its load gave way to a statement that needed a lock on the table")
)

// copyTable builds an index's column from its table, as of the exported snapshot.
func (l *Load) copyTable(ctx context.Context, x *Index, exported string) (err error) {
	conn, err := pgx.ConnectConfig(ctx, l.Upstream)
	if err != nil {
		return err
	}
	defer upstream.Close(conn)
	var monitor sync.WaitGroup
	defer monitor.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer func() {
		if err != nil {
			err = cmp.Or(context.Cause(ctx), err)
		}
		cancel(nil)
	}()
	monitor.Go(func() { cancel(l.monitor(ctx, x, conn.PgConn().PID())) })

	x.step.Store(stepLock)
	d, err := lockTable(ctx, conn, x.ID, exported)
	if err != nil {
		return err
	}
	var snapshot mvcc.Snapshot
	if err := conn.QueryRow(ctx, "SELECT pg_current_snapshot()::text").Scan(&snapshot); err != nil {
		return err
	}
	x.step.Store(stepCopy)
	if x.Column, err = column.New(*d, snapshot, l.Budget); err != nil {
		return err
	}
	l.Log.Info("index loading", "index", d.Name())
	loader := column.NewLoader(x.Column)
	err = l.copyRows(ctx, conn, d, func(row []tuple.Field) error {
		x.Rows.Add(1)
		return loader.Put(row)
	})
	switch {
	case errors.Is(err, column.ErrTooLarge), errors.Is(err, index.ErrDamaged):
		return err
	case errors.Is(err, errTableChanged), isUnknownName(err):
		return errTableChanged
	case err != nil:
		return fmt.Errorf("cannot read the table: %w", err)
	}
	return loader.Finish()
}

// lockTable imports the exported snapshot, locks the table of an index, and returns the index's definition.
// The lock prevents a rewrite of the table, after which the snapshot would see it as empty.
func lockTable(ctx context.Context, conn *pgx.Conn, id int64, exported string) (*catalog.Definition, error) {
	if _, err := conn.Exec(ctx, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET TRANSACTION SNAPSHOT '"+
		strings.ReplaceAll(exported, "'", "''")+"'"); err != nil {
		return nil, err
	}
	before, err := catalog.ReadDefinition(ctx, conn, id)
	if before == nil || before.Problem != "" || isDropped(before.Table) {
		return nil, cmp.Or(err, errTableChanged)
	}
	if _, err := conn.Exec(ctx, "LOCK TABLE "+fromItem(before)+" IN ACCESS SHARE MODE"); isUnknownName(err) {
		return nil, errTableChanged
	} else if err != nil {
		return nil, err
	}
	// The table may have been renamed or rewritten between the snapshot and the lock.
	after, err := catalog.ReadDefinition(ctx, conn, id)
	if after == nil || after.Table != before.Table || after.Rewritten {
		return nil, cmp.Or(err, errTableChanged)
	}
	return after, nil
}

// copyRows calls visit for each row of a table that lockTable has locked.
func (l *Load) copyRows(ctx context.Context, conn *pgx.Conn, d *catalog.Definition, visit func([]tuple.Field) error) error {
	from, err := readSource(ctx, conn, d)
	if err != nil {
		return err
	}
	if from.copyProblem == "" {
		err = from.copyTables(ctx, conn, visit)
	} else if err = l.allowSelect(ctx, from, d); err == nil {
		err = from.copy(ctx, conn, fmt.Sprintf("(SELECT %s FROM %s)", from.columnList(), fromItem(d)), visit)
	}
	if err != nil {
		return err
	}
	return checkTablesRead(ctx, conn, d.Relations)
}

// allowSelect returns an error unless a table that a plain COPY cannot read may be read by a SELECT.
func (l *Load) allowSelect(ctx context.Context, from *source, d *catalog.Definition) error {
	if l.DistrustOwners {
		return fmt.Errorf("--distrust-owners rules out a SELECT, and %s", from.copyProblem)
	}
	// The planner uses the latest catalog, so the check needs a session that is not in the load's snapshot.
	conn, err := pgx.ConnectConfig(ctx, l.Upstream)
	if err != nil {
		return err
	}
	defer upstream.Close(conn)
	var use string
	switch err := conn.QueryRow(ctx, plannedCodeQuery, d.OID).Scan(&use); {
	case err == nil:
		return fmt.Errorf("%s, which a SELECT could run as the proxy's role, and %s", use, from.copyProblem)
	case !errors.Is(err, pgx.ErrNoRows):
		return err
	}
	l.Log.Warn("the table is read by a SELECT, which trusts its owner not to slip code into it", "index", d.Name(), "cause", from.copyProblem)
	return nil
}

// isUnknownName reports whether a statement failed because a table or its schema has been dropped or renamed.
func isUnknownName(err error) bool {
	state := upstream.SQLState(err)
	return state == upstream.UndefinedTable || state == upstream.InvalidSchemaName
}

// fromItem names the table in SQL, with its partitions but without inheritance children.
func fromItem(d *catalog.Definition) string {
	if d.Partitioned {
		return d.Table
	}
	return "ONLY " + d.Table
}

// monitor logs the progress of an index, and returns as soon as another session waits for a lock that the
// backend pid holds. A migration that had to wait would block every query behind it, or hit its lock_timeout.
func (l *Load) monitor(ctx context.Context, x *Index, pid uint32) error {
	if err := task.Sleep(ctx, lockCheckInterval); err != nil {
		return err
	}
	conn, err := pgx.ConnectConfig(ctx, l.Upstream)
	if err != nil {
		return err
	}
	defer upstream.Close(conn)
	for logged := time.Now(); ; {
		var blocks bool
		err := conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_locks
			WHERE CASE WHEN locktype = 'relation' AND NOT granted THEN $1 = ANY (pg_blocking_pids(pid)) END)`, pid).Scan(&blocks)
		if err != nil || blocks {
			return cmp.Or(err, errLockConflict)
		}
		if time.Since(logged) > progressInterval {
			logged = time.Now()
			l.Log.Info("index loading", "index", x.Name(), "rows", x.Rows.Load())
		}
		if err := task.Sleep(ctx, lockCheckInterval); err != nil {
			return err
		}
	}
}
