package consistency

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// A chaosWorker is a writer or a searcher. It connects again after any error.
type chaosWorker struct {
	*chaos
	*rand.Rand
	name, consistency string
	direct, proxied   *harness.Session
}

// expectedStates are what a fault, a migration or another writer can do to a statement.
var expectedStates = []string{"", "57P01", "57P02", "57P03", "08006", "25006", "0A000", "40P01", "40001", "23505"}

func (w *chaosWorker) repeat(working context.Context, step func() error) {
	for ; working.Err() == nil; time.Sleep(2 * time.Millisecond) { // so as not to outrun a proxy under the race detector
		err := w.connect(&w.direct, w.PG.URL(w.Owner, w.Database))
		if err == nil {
			err = step()
		}
		if err == nil {
			continue
		}
		if !slices.Contains(expectedStates, harness.SQLState(err)) {
			w.T.Errorf("seed %d: %v", *harness.Seed, err)
		}
		w.hangUp()
	}
	w.hangUp()
}

func (w *chaosWorker) connect(s **harness.Session, url string) error {
	if *s != nil {
		return nil
	}
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		time.Sleep(20 * time.Millisecond) // while the server is down
		return err
	}
	*s = &harness.Session{T: w.T, Conn: conn}
	return nil
}

func (w *chaosWorker) hangUp() {
	for _, s := range []*harness.Session{w.direct, w.proxied} {
		if s != nil {
			s.Close()
		}
	}
	w.direct, w.proxied = nil, nil
}

func (w *chaosWorker) vector(table string, weight float64) string {
	return fmt.Sprintf("%s_of(%d, %v)", table, w.IntN(400), weight)
}

func (w *chaosWorker) upsert(table string, id int, vector string) string {
	return fmt.Sprintf("INSERT INTO %s VALUES (%d, %d, NULL, %s) ON CONFLICT (id) DO UPDATE SET v = excluded.v", table, id, w.IntN(5), vector)
}

func (w *chaosWorker) change() string {
	table, id := chaosTables[w.IntN(len(chaosTables))].name, w.IntN(chaosRows)
	where := fmt.Sprint(" WHERE id = ", id)
	switch n := w.IntN(600); {
	case n < 5: // large enough to be streamed while it runs
		return "UPDATE plain SET pad = repeat('x', 50000) WHERE id % 15 = 0; UPDATE plain SET pad = NULL WHERE id % 15 = 0"
	case n < 10: // spilled to disk in the middle of a value, and then streamed, in an exception block that may be undone
		return fmt.Sprintf(`DO $$BEGIN UPDATE plain SET pad = repeat('x', 100000), v = NULL%s; UPDATE plain SET pad = NULL%[1]s;
			PERFORM 1 / %d; EXCEPTION WHEN division_by_zero THEN END$$`, where, w.IntN(2))
	case n < 60:
		return "DELETE FROM " + table + where
	case n < 120:
		return fmt.Sprint("UPDATE ", table, " SET id = ", w.IntN(chaosRows), where, " AND random() < 0.2")
	case n < 180:
		return fmt.Sprint("UPDATE ", table, " SET tenant = ", w.IntN(5), where)
	case n < 200:
		return w.upsert(table, id, "NULL")
	case n < 260:
		return "DELETE FROM other; INSERT INTO other VALUES (1)"
	}
	return w.upsert(table, id, w.vector(table, w.Float64()))
}

func (w *chaosWorker) write() error {
	// A fault may have come between PREPARE TRANSACTION and its commit.
	if rows, err := w.direct.Try("SELECT FROM pg_prepared_xacts WHERE gid = $1", w.name); err != nil {
		return err
	} else if len(rows) > 0 {
		return w.direct.Run([]string{"COMMIT", "ROLLBACK"}[w.IntN(2)] + " PREPARED '" + w.name + "'")
	}
	script := []string{"BEGIN", "SET LOCAL synchronous_commit = " + []string{"on", "off"}[w.IntN(2)], "SAVEPOINT a"}
	for range 1 + w.IntN(5) {
		script = append(script, w.change(), []string{"", "", "SAVEPOINT a", "ROLLBACK TO a"}[w.IntN(4)])
	}
	script = append(script, []string{"COMMIT", "COMMIT", "COMMIT", "ROLLBACK", "PREPARE TRANSACTION '" + w.name + "'"}[w.IntN(5)])
	return w.direct.Run(strings.Join(script, "; "))
}

// search compares searches with the oracle's in one snapshot. The first comes right after a commit that it must find.
func (w *chaosWorker) search() error {
	if err := w.connect(&w.proxied, *w.address.Load()); err != nil {
		return err
	}
	which := w.IntN(len(chaosTables))
	table := chaosTables[which].name
	vector := w.vector(table, 1+w.Float64())
	query, err := w.direct.Try("SELECT "+vector+"::text", harness.Simple)
	if err != nil {
		return err
	}
	if err := w.proxied.Run("SET sindi.recall = 1; SET sindi.consistency = " + w.consistency); err != nil {
		return err
	}
	if err := w.commitAndBegin(table, vector, query[0]); err != nil {
		return err
	}
	for range 1 + w.IntN(2) {
		filter := []string{"", "", "WHERE tenant = 1", "WHERE id % 7 = 0"}[w.IntN(4)]
		sql := fmt.Sprintf("SELECT id, v FROM %s %s ORDER BY sparse_ip(v, $1), id LIMIT %d", table, filter, 1+w.IntN(2)*w.IntN(30))
		if err := w.compare(which, sql, query[0]); err != nil {
			return err
		}
	}
	return w.proxied.Run("COMMIT")
}

// commitAndBegin commits a vector, and leaves the searcher in a transaction that has no snapshot yet.
// At times the searcher itself commits it, in a transaction that has written and searched before.
func (w *chaosWorker) commitAndBegin(table, vector, query string) error {
	const begin = "BEGIN ISOLATION LEVEL REPEATABLE READ"
	write := "SET synchronous_commit = " + []string{"on", "off"}[w.IntN(2)] + "; " + w.upsert(table, w.IntN(chaosRows), vector)
	if w.IntN(4) > 0 {
		if err := w.proxied.Run(begin); err != nil {
			return err
		}
		return w.direct.Run(write)
	}
	if err := w.proxied.Run("BEGIN; SELECT pg_current_xact_id()"); err != nil {
		return err
	}
	if _, err := w.proxied.Try("SELECT id FROM "+table+" ORDER BY sparse_ip(v, $1) LIMIT 3", query); err != nil {
		return err
	}
	return w.proxied.Run(write + "; COMMIT; " + begin)
}

func (w *chaosWorker) queryMode() pgx.QueryExecMode {
	return []pgx.QueryExecMode{pgx.QueryExecModeCacheStatement, pgx.QueryExecModeExec, harness.Simple}[w.IntN(3)]
}

func (w *chaosWorker) compare(table int, sql, query string) error {
	mode := w.queryMode()
	if err := w.proxied.Run("SAVEPOINT a; SET LOCAL sindi.fallback = error"); err != nil {
		return err
	}
	count := &w.exact.answered[table]
	got, err := w.proxied.Try(sql, mode, query)
	if harness.SQLState(err) == "55000" {
		if count, err = &w.exact.fallbacks, w.proxied.Run("ROLLBACK TO a; SET LOCAL sindi.fallback = postgres"); err == nil {
			got, err = w.proxied.Try(sql, mode, query)
		}
	}
	if err != nil {
		return err
	}
	want, err := w.proxied.Try(strings.Replace(sql, "sparse_ip", "oracle", 1), harness.Simple, query)
	if err != nil {
		return err
	}
	count.Add(1)
	w.judge(&w.exact, sql, query, got, want)
	return nil
}

func (w *chaosWorker) judge(counts *chaosCounts, sql, query string, got, want []string) {
	if !slices.Equal(got, want) {
		counts.differences.Add(1)
		w.firstDifference.CompareAndSwap(nil, new(fmt.Sprintf("%s, for %s:\n got %v\nwant %v", sql, query, got, want)))
	}
}

// searchAsUsual commits new weights for the reserved term, and searches for it at the default recall, outside a
// transaction block. So few rows have the term that the search is exact. It shares no snapshot with the oracle, but
// others can only take the term away, so the oracle's rows are the right ones if they are the same before and after.
func (w *chaosWorker) searchAsUsual() error {
	const rows, limit = 12, 3
	if w.proxied == nil {
		if err := w.connect(&w.proxied, *w.address.Load()); err != nil {
			return err
		}
		if err := w.proxied.Run("SET sindi.fallback = error; SET sindi.consistency = " + w.consistency); err != nil {
			return err
		}
	}
	which := w.IntN(len(chaosTables))
	table, values := chaosTables[which], []string{}
	for i, weight := range w.Perm(rows) {
		values = append(values, fmt.Sprintf("(%d, %d, NULL, '"+table.reserved+"')", 1000+i, i%2, 1+weight))
	}
	if err := w.direct.Run(fmt.Sprintf("SET synchronous_commit = %s; INSERT INTO %s VALUES %s ON CONFLICT (id) DO UPDATE SET v = excluded.v",
		[]string{"on", "off"}[w.IntN(2)], table.name, strings.Join(values, ", "))); err != nil {
		return err
	}

	query, filter := fmt.Sprintf(table.reserved, 1), []string{"true", "true", "tenant = 1"}[w.IntN(3)]
	sql := fmt.Sprintf("SELECT id, v FROM %s WHERE %s ORDER BY sparse_ip(v, $1) LIMIT %d", table.name, filter, limit)
	oracle := strings.Replace(sql, " ORDER BY sparse_ip", " AND oracle(v, $1) < 0 ORDER BY oracle", 1)
	want, err := w.direct.Try(oracle, harness.Simple, query)
	if err != nil {
		return err
	}
	got, err := w.proxied.Try(strings.Replace(sql, " WHERE true", "", 1), w.queryMode(), query)
	if harness.SQLState(err) == "55000" {
		w.usual.fallbacks.Add(1)
		return nil
	} else if err != nil {
		return err
	}
	after, err := w.direct.Try(oracle, harness.Simple, query)
	if err == nil && len(want) == limit && slices.Equal(want, after) {
		w.usual.answered[which].Add(1)
		w.judge(&w.usual, sql, query, got, want)
	}
	return err
}
