package bench

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// A sqlTable holds the set as one type of column.
type sqlTable struct {
	name  string
	kind  corpus.Type
	build *build
	// literals are the queries, in the text format of that type.
	literals [][]byte
}

// loadTables makes a table for each type, and has the proxy index it.
func (db *database) loadTables(ctx context.Context) ([]*sqlTable, error) {
	statusConn, err := db.connect(ctx, db.proxied)
	if err != nil {
		return nil, err
	}
	if err := db.awaitOtherIndexes(ctx, statusConn); err != nil {
		return nil, err
	}
	var tables []*sqlTable
	for _, kind := range db.types {
		t := &sqlTable{name: "docs_" + string(kind), kind: kind}
		for _, query := range db.grader.queries {
			t.literals = append(t.literals, []byte(kind.Literal(query, db.set.Dimensions)))
		}
		if err := db.load(ctx, t); err != nil {
			return nil, err
		}
		if err := db.index(ctx, statusConn, t); err != nil {
			return nil, err
		}
		tables = append(tables, t)
	}
	return tables, nil
}

// load creates and fills a table, and vacuums it so that no background work disturbs the timings.
func (db *database) load(ctx context.Context, t *sqlTable) error {
	db.say("Loading %d rows as %s.", db.set.Rows, t.kind)
	options := corpus.Options{Table: t.name, Type: t.kind}
	if db.Filters {
		options.GroupColumns, options.GroupOf = []string{treeColumn, labelColumn}, groupOf
	}
	err := corpus.Load(ctx, db.admin, db.set, options)
	if err == nil && db.Filters {
		_, err = db.admin.Exec(ctx, "CREATE INDEX ON "+t.name+" ("+treeColumn+")")
	}
	if err == nil {
		_, err = db.admin.Exec(ctx, "VACUUM FREEZE "+t.name)
	}
	if err == nil && db.PostgresBin != "" {
		_, err = db.admin.Exec(ctx, "CHECKPOINT")
	}
	return err
}

var samplesInStatus = regexp.MustCompile(`(\d+) samples`)

// index creates a table's index, and measures the time and memory until it is ready.
func (db *database) index(ctx context.Context, statusConn *pgx.Conn, t *sqlTable) error {
	db.say("Indexing them.")
	var status indexStatus
	ready := func() (bool, error) {
		all, err := readStatus(ctx, statusConn)
		if status = all[t.name]; err == nil && status.state == "failed" {
			err = fmt.Errorf("the index failed: %s", status.detail)
		}
		return status.state == "ready", err
	}
	load := func() error {
		options := "{}"
		if db.indexed = true; db.Filters {
			options = `{"filter_columns": ["` + labelColumn + `"]}`
		}
		if err := change(ctx, db.admin, "SELECT sindi.create_index('"+t.name+"', 'embedding', '"+options+"')"); err != nil {
			return fmt.Errorf("create the index: %w", err)
		}
		return poll(ctx, ready)
	}
	c, err := db.measureBuild(ctx, load, func() (int64, error) {
		_, err := ready()
		return status.bytes, err
	})
	t.build = &build{cost: c, samples: func(context.Context) (int, error) {
		_, err := ready()
		match := samplesInStatus.FindStringSubmatch(status.detail)
		if err != nil || match == nil {
			return 0, err
		}
		return strconv.Atoi(match[1])
	}}
	return err
}

// awaitOtherIndexes waits until the proxy has loaded the indexes that the database already had.
func (db *database) awaitOtherIndexes(ctx context.Context, statusConn *pgx.Conn) error {
	all, err := readStatus(ctx, statusConn)
	if err != nil || len(all) == 0 {
		return err
	}
	db.say("The proxy also loads the database's own indexes (%d), which count in its memory.", len(all))
	return poll(ctx, func() (bool, error) {
		all, err := readStatus(ctx, statusConn)
		for _, status := range all {
			if status.state == "building" {
				return false, err
			}
		}
		return true, err
	})
}

// poll waits for a condition. It checks often enough to add only about 1% to the wait.
func poll(ctx context.Context, done func() (bool, error)) error {
	for start := time.Now(); ; {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if err := sleep(ctx, max(10*time.Millisecond, time.Since(start)/100)); err != nil {
			return err
		}
	}
}

// An indexStatus is a row of SHOW sindi.status.
type indexStatus struct {
	state, detail string
	bytes         int64
}

// readStatus returns the status by relation.
func readStatus(ctx context.Context, conn *pgx.Conn) (map[string]indexStatus, error) {
	rows, _ := conn.Query(ctx, "SHOW sindi.status")
	found, err := pgx.CollectRows(rows, pgx.RowToMap)
	if err != nil {
		return nil, fmt.Errorf("SHOW sindi.status: %w", err)
	}
	all := map[string]indexStatus{}
	for _, row := range found {
		bytes, _ := row["bytes"].(int64) // NULL under row security
		all[fmt.Sprint(row["relation"])] = indexStatus{fmt.Sprint(row["state"]), fmt.Sprint(row["detail"]), bytes}
	}
	return all, nil
}
