package bench

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// The slow settings get only the first queries.
const (
	filteredQueries = 100
	scannedQueries  = 3
)

const filter = "WHERE tenant_id = 0"

func passesFilter(row int64) bool { return row%corpus.Tenants == 0 }

// A client has two sessions for each thread: one through the proxy, and one directly to Postgres.
type client struct {
	*database
	proxySessions, directSessions []*pgx.Conn
}

// measureSQL measures searches through the proxy, and the baselines that they are compared with.
func (r *run) measureSQL(ctx context.Context) ([]*setting, error) {
	db, err := r.openDatabase(ctx)
	if err != nil {
		return nil, err
	}
	tables, err := db.loadTables(ctx)
	if err != nil {
		return nil, err
	}
	alone, err := r.buildIndex(ctx, false)
	if err != nil {
		return nil, err
	}
	tenant, err := r.graderAmong(ctx, filteredQueries, passesFilter)
	if err != nil {
		return nil, err
	}
	c, err := db.newClient(ctx)
	if err != nil {
		return nil, err
	}

	t := tables[0]
	var calibrated []*setting
	for _, target := range targets {
		calibrated = append(calibrated, c.prepared(t, target))
	}
	standard := calibrated[len(calibrated)-1]
	for _, other := range tables[1:] {
		calibrated = append(calibrated, c.prepared(other, defaultRecall))
	}
	own := r.atRecall(alone, defaultRecall)
	calibrated = append(calibrated, own)
	if err := r.calibrate(ctx, calibrated...); err != nil {
		return nil, err
	}

	inline, filtered, fetch := c.inline(t), c.filtered(t, tenant), c.fetch(t)
	scan, filteredScan := c.scan(t, "scan", "", r.grader), c.scan(t, "scan filtered", filter, tenant)
	settings := slices.Concat(calibrated, []*setting{c.prepared(t, 1), inline, filtered, fetch, scan, filteredScan})
	if err := r.timeInRounds(ctx, settings...); err != nil {
		return nil, err
	}
	standard.ratio("p50_to_budget", standard.P50, own.P50+2*fetch.P50)
	standard.ratio("qps_to_scan", standard.QPS, scan.QPS)
	inline.ratio("p50_to_prepared", inline.P50, standard.P50)
	filtered.ratio("qps_to_scan", filtered.QPS, filteredScan.QPS)
	for _, other := range calibrated[len(targets):][:len(tables)-1] {
		other.ratio("p50_to_"+string(t.kind), other.P50, standard.P50)
	}

	// Writes come last, since they leave dead rows in the table and merges running in the index.
	busy, err := c.measureWrites(ctx, t)
	return append(settings, busy), err
}

// graderAmong returns a grader for the first n queries, whose truth has only the rows that pass a filter.
func (r *run) graderAmong(ctx context.Context, n int, passes func(row int64) bool) (*grader, error) {
	queries := r.grader.first(n).queries
	truth, err := r.set.Exact(ctx, queries, r.K, passes)
	if err != nil {
		return nil, err
	}
	return newGrader(ctx, r.set, r.base, queries, truth, r.K)
}

func (db *database) newClient(ctx context.Context) (c *client, err error) {
	c = &client{database: db}
	if c.proxySessions, err = db.connectMany(ctx, db.proxied, db.Threads); err != nil {
		return nil, err
	}
	c.directSessions, err = db.connectMany(ctx, db.direct, db.Threads)
	return c, err
}

func (c *client) searchSQL(t *sqlTable, where, vector string) string {
	return fmt.Sprintf("SELECT id FROM %s %s ORDER BY sparse_ip(embedding, %s) LIMIT %d", t.name, where, vector, c.K)
}

// prepared is the plain search through the proxy, as a prepared statement.
func (c *client) prepared(t *sqlTable, recall float64) *setting {
	s := c.statement(t, recallLine(recall), c.proxySessions, c.searchSQL(t, "", "$1"), t.literals)
	return c.indexedBy(t, s)
}

// inline has the vector in the statement's text, and uses the simple protocol.
func (c *client) inline(t *sqlTable) *setting {
	statements := make([]string, len(t.literals))
	for i, literal := range t.literals {
		statements[i] = c.searchSQL(t, "", "'"+string(literal)+"'")
	}
	s := c.sqlSetting(t, defaultLine("inline"), func(ctx context.Context, thread, query int) (answer, error) {
		results, err := c.proxySessions[thread].PgConn().Exec(ctx, statements[query]).ReadAll()
		if err != nil {
			return nil, err
		}
		return sqlRows(results[0].Rows), nil
	})
	return c.indexedBy(t, s)
}

func (c *client) filtered(t *sqlTable, tenant *grader) *setting {
	s := c.statement(t, defaultLine("filtered"), c.proxySessions, c.searchSQL(t, filter, "$1"), t.literals)
	s.grader = tenant
	return c.indexedBy(t, s)
}

// fetch has Postgres read and score the true best rows, given their keys. No
// search through the proxy can do less.
func (c *client) fetch(t *sqlTable) *setting {
	keys := make([][]byte, len(c.grader.answers))
	for i, key := range c.grader.answers {
		keys[i] = []byte(strings.NewReplacer("[", "{", " ", ",", "]", "}").Replace(fmt.Sprint(key.best)))
	}
	return c.statement(t, line{Setting: "fetch by key"}, c.directSessions, c.searchSQL(t, "WHERE id = ANY ($2)", "$1"), t.literals, keys)
}

// scan is the search in Postgres alone.
func (c *client) scan(t *sqlTable, name, where string, g *grader) *setting {
	s := c.statement(t, line{Setting: name}, c.directSessions, c.searchSQL(t, where, "$1"), t.literals)
	s.grader = g.first(scannedQueries)
	return s
}

// defaultLine starts the line of a variant of the search at the default recall.
func defaultLine(variant string) line {
	l := recallLine(defaultRecall)
	l.Setting += " " + variant
	return l
}

// statement runs a prepared statement. Each parameter has a value for each query.
func (c *client) statement(t *sqlTable, l line, sessions []*pgx.Conn, sql string, params ...[][]byte) *setting {
	values := make([][][]byte, len(t.literals))
	for query := range values {
		for _, param := range params {
			values[query] = append(values[query], param[query])
		}
	}
	prepared := make([]*pgconn.StatementDescription, len(sessions))
	s := c.sqlSetting(t, l, func(ctx context.Context, thread, query int) (answer, error) {
		result := sessions[thread].PgConn().ExecPrepared(ctx, prepared[thread].Name, values[query], nil, nil).Read()
		return sqlRows(result.Rows), result.Err
	})
	s.wrap(func(ctx context.Context, use func() error) (err error) {
		for thread, session := range sessions {
			// Only the first call goes to Postgres.
			if prepared[thread], err = session.Prepare(ctx, sql, sql); err != nil {
				return fmt.Errorf("%s: %w", sql, err)
			}
		}
		return use()
	})
	return s
}

func (c *client) sqlSetting(t *sqlTable, l line, search func(context.Context, int, int) (answer, error)) *setting {
	l.Via, l.Type, l.Postgres = "sql", t.kind, c.admin.PgConn().ParameterStatus("server_version")
	return &setting{line: l, grader: c.grader, search: search}
}

// indexedBy makes a table's index answer a setting's searches, at the setting's recall.
// A search that would fall back to Postgres fails instead.
func (c *client) indexedBy(t *sqlTable, s *setting) *setting {
	set := fmt.Sprintf("SET sindi.recall = %v; SET sindi.fallback = error; SET sindi.consistency = strong", s.TargetRecall)
	s.build = t.build
	s.wrap(func(ctx context.Context, use func() error) error {
		for _, session := range c.proxySessions {
			if _, err := session.Exec(ctx, set); err != nil {
				return err
			}
		}
		return use()
	})
	return s
}

type sqlRows [][][]byte

func (r sqlRows) rows() ([]int32, error) {
	return parseRows(r, func(row [][]byte) []byte { return row[0] })
}
