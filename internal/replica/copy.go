package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

const (
	progressInterval = 5 * time.Second
	// lookoutInterval is how long a statement may wait for a load's lock before that is noticed.
	lookoutInterval = 50 * time.Millisecond
)

var (
	errChanged = errors.New("the table changed as its load began")
	errGaveWay = errors.New("its load gave way to a statement that needed a lock on the table")
)

// copyTable reads a part's table as of the exported snapshot.
func (l *load) copyTable(ctx context.Context, part *loadPart, exported string) (err error) {
	conn, err := pgx.ConnectConfig(ctx, l.config)
	if err != nil {
		return err
	}
	defer hangUp(conn)
	var lookout sync.WaitGroup
	defer lookout.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer func() {
		if err != nil {
			err = cmp.Or(context.Cause(ctx), err)
		}
		cancel(nil)
	}()
	lookout.Go(func() { cancel(l.watch(ctx, part, conn)) })

	part.step.Store(stepLock)
	d, snapshot, err := openTable(ctx, conn, part.id, exported)
	if err != nil {
		return err
	}
	part.step.Store(stepCopy)
	if part.column, err = newColumn(d, snapshot, &l.budget); err != nil {
		return err
	}
	l.log.Info("index loading", "index", d.name())
	sink := &copySink{column: part.column, rows: &part.rows}
	switch err = l.copyRows(ctx, conn, &d, sink.put); {
	case errors.Is(err, errTooLarge):
		return err
	case errors.Is(err, errChanged), isUnknownName(err):
		return errChanged
	case err != nil:
		return fmt.Errorf("cannot read the table: %w", err)
	}
	return part.column.publish()
}

// copyRows reads a table that openTable has locked.
func (l *load) copyRows(ctx context.Context, conn *pgx.Conn, d *definition, visit func([]field) error) error {
	from, err := readSource(ctx, conn, d)
	if err != nil {
		return err
	}
	if from.hindrance == "" {
		err = from.copyPlainly(ctx, conn, visit)
	} else if err = l.allowPlanning(ctx, from, d); err == nil {
		err = from.copyPlanned(ctx, conn, d.rowSource(), visit)
	}
	if err != nil {
		return err
	}
	return checkTablesRead(ctx, conn, d.relations)
}

// allowPlanning returns an error unless a table that a plain COPY cannot read may be read by a SELECT.
func (l *load) allowPlanning(ctx context.Context, from *source, d *definition) error {
	if l.options.DistrustOwners {
		return fmt.Errorf("--distrust-owners rules out a SELECT, and %s", from.hindrance)
	}
	conn, err := pgx.ConnectConfig(ctx, l.config)
	if err != nil {
		return err
	}
	defer hangUp(conn)
	if err := from.checkPlanning(ctx, conn, d.relation); err != nil {
		return err
	}
	l.log.Warn("the table is read by a SELECT, which trusts its owner not to slip code into it", "index", d.name(), "cause", from.hindrance)
	return nil
}

// isUnknownName reports whether a statement failed because a table or its schema has been dropped or renamed.
func isUnknownName(err error) bool {
	const undefinedTable, undefinedSchema = "42P01", "3F000"
	return sqlState(err) == undefinedTable || sqlState(err) == undefinedSchema
}

// rowSource names the table's rows in SQL.
func (d *definition) rowSource() string {
	if d.partitioned {
		return d.table
	}
	return "ONLY " + d.table
}

// openTable enters the exported snapshot, and locks the table of an index
// against rewrites, after which that snapshot would see it empty.
func openTable(ctx context.Context, conn *pgx.Conn, id int64, exported string) (d definition, snapshot mvcc.Snapshot, err error) {
	if _, err := conn.Exec(ctx, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET TRANSACTION SNAPSHOT '"+
		strings.ReplaceAll(exported, "'", "''")+"'"); err != nil {
		return d, snapshot, err
	}
	before, err := readDefinitions(ctx, conn, id)
	if err != nil || len(before) != 1 || before[0].problem != "" || isDropped(before[0].table) {
		return d, snapshot, cmp.Or(err, errChanged)
	}
	if _, err := conn.Exec(ctx, "LOCK TABLE "+before[0].rowSource()+" IN ACCESS SHARE MODE"); isUnknownName(err) {
		return d, snapshot, errChanged
	} else if err != nil {
		return d, snapshot, err
	}
	after, err := readDefinitions(ctx, conn, id)
	if err != nil || len(after) != 1 || after[0].table != before[0].table || after[0].rewritten {
		return d, snapshot, cmp.Or(err, errChanged)
	}
	var text string
	if err := conn.QueryRow(ctx, "SELECT pg_current_snapshot()::text").Scan(&text); err != nil {
		return d, snapshot, err
	}
	snapshot, err = mvcc.ParseSnapshot(text)
	return after[0], snapshot, err
}

// watch logs the progress of a part, and returns once its reader is in another
// session's way. A migration that waited would hold up every query behind it,
// or run into its lock_timeout.
func (l *load) watch(ctx context.Context, part *loadPart, reader *pgx.Conn) error {
	pid := reader.PgConn().PID()
	if err := sleep(ctx, lookoutInterval); err != nil {
		return err
	}
	conn, err := pgx.ConnectConfig(ctx, l.config)
	if err != nil {
		return err
	}
	defer hangUp(conn)
	for logged := time.Now(); ; {
		var blocks bool
		err := conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_locks
			WHERE CASE WHEN locktype = 'relation' AND NOT granted THEN $1 = ANY (pg_blocking_pids(pid)) END)`, pid).Scan(&blocks)
		if err != nil || blocks {
			return cmp.Or(err, errGaveWay)
		}
		if time.Since(logged) > progressInterval {
			logged = time.Now()
			l.log.Info("index loading", "index", part.name(), "rows", part.rows.Load())
		}
		if err := sleep(ctx, lookoutInterval); err != nil {
			return err
		}
	}
}

// A copySink puts the rows of a load into a column.
type copySink struct {
	column *Column
	rows   *atomic.Int64
	key    []byte
	text   []byte // of the row's filter columns
}

// put takes the key's columns, the vector and the filter columns.
func (s *copySink) put(row []field) (err error) {
	c := s.column
	s.key, s.text = s.key[:0], s.text[:0]
	for i, column := range c.key {
		if s.key, err = appendText(AppendKey(s.key, i, nil), row[i], column.Type); err != nil {
			return err
		}
	}
	filters := row[len(c.key)+1:]
	for i, column := range c.filters {
		if start := len(s.text); filters[i].hasValue() {
			if s.text, err = appendText(s.text, filters[i], column.Type); err != nil {
				return err
			}
			filters[i] = field{fieldText, s.text[start:]}
		}
	}
	s.rows.Add(1)
	c.readLabels(s.key, filters)
	return c.put(s.key, row[len(c.key)])
}
