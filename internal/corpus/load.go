// Package corpus puts a BigANN data set into a Postgres table, for the demo and
// the benchmarks. It knows nothing of the index.
package corpus

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/bigann"
)

// Tenants is the number of values of tenant_id, so a filter on one tenant passes 1% of the rows.
const Tenants = 100

// Options says where and how to load a set.
type Options struct {
	// Table names a table that does not exist yet.
	Table string
	// Type is the type of the column named embedding.
	Type Type
	// GroupColumns names additional integer columns. Each is filled with GroupOf(row).
	GroupColumns []string
	GroupOf      func(row int64) int
	// Progress, if set, is called periodically with the number of rows sent so
	// far. The calls never overlap, but do not come from Load's own goroutine.
	Progress func(rows int64)
}

// Load creates, fills and analyzes the table
//
//	(id bigint PRIMARY KEY, tenant_id int, embedding sparsevec(N) or jsonb)
//
// where id is the row's number in the set, from 0, and tenant_id is id % Tenants.
// It uses one transaction, so an error leaves no table.
func Load(ctx context.Context, conn *pgx.Conn, set *bigann.Set, options Options) error {
	var columnType string
	switch options.Type {
	case Sparsevec:
		columnType = fmt.Sprintf("sparsevec(%d)", set.Dimensions)
	case JSONB:
		columnType = "jsonb"
	default:
		return fmt.Errorf("cannot load vectors as %q; choose %s or %s", options.Type, Sparsevec, JSONB)
	}
	base, err := set.Base()
	if err != nil {
		return err
	}
	defer base.Close()

	table := pgx.Identifier{options.Table}.Sanitize()
	rows := &copyRows{base: base, dimensions: set.Dimensions, options: options}
	err = pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
		create := "CREATE TABLE " + table + " (id bigint NOT NULL, tenant_id int NOT NULL, "
		for _, name := range options.GroupColumns {
			create += pgx.Identifier{name}.Sanitize() + " int NOT NULL, "
		}
		create += "embedding " + columnType + ")"
		if _, err := tx.Exec(ctx, create); err != nil {
			return err
		}
		// Without FREEZE, the first scan would rewrite every page, which would distort its time.
		if _, err := conn.PgConn().CopyFrom(ctx, rows, "COPY "+table+" FROM STDIN (FREEZE)"); err != nil {
			return cmp.Or(rows.failure(), err)
		}
		_, err := tx.Exec(ctx, "ALTER TABLE "+table+" ADD PRIMARY KEY (id); ANALYZE "+table)
		return err
	})
	if err != nil {
		return fmt.Errorf("load table %s: %w", table, err)
	}
	return nil
}

// copyRows renders documents in COPY's text format. Their literals contain no
// character that COPY would need escaped.
type copyRows struct {
	base       *bigann.Reader
	dimensions int
	options    Options
	sent       int64
	pending    bytes.Buffer
	failed     atomic.Pointer[error]
}

// failure returns the error from reading the documents, if there was one. It says more
// than the error with which Postgres ends the COPY.
func (c *copyRows) failure() error {
	if err := c.failed.Load(); err != nil {
		return *err
	}
	return nil
}

func (c *copyRows) Read(p []byte) (int, error) {
	for c.pending.Len() < len(p) {
		v, err := c.base.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			c.failed.Store(&err)
			return 0, err
		}
		line := c.pending.AvailableBuffer()
		line = append(strconv.AppendInt(line, c.sent, 10), '\t')
		line = append(strconv.AppendInt(line, c.sent%Tenants, 10), '\t')
		for range c.options.GroupColumns {
			line = append(strconv.AppendInt(line, int64(c.options.GroupOf(c.sent)), 10), '\t')
		}
		line = append(c.options.Type.appendLiteral(line, v, c.dimensions), '\n')
		c.pending.Write(line)
		c.sent++
	}
	if c.options.Progress != nil {
		c.options.Progress(c.sent)
	}
	return c.pending.Read(p)
}
