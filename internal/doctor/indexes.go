package doctor

import (
	"context"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/internal/vector"
)

const (
	sampleRows = 500
	// An index takes about this for a row and its key, and for each entry of a vector.
	rowBytes, entryBytes = 50, 7

	install = `As the role that runs your migrations: pgsindi install --upstream URL`
)

func (c *checkup) checkSchema(ctx context.Context) error {
	const subject = "schema"
	var installed, published, citus, announces, lacksFunction bool
	err := c.conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'sindi' AND tablename = 'schema_version'),
		EXISTS (SELECT FROM pg_publication WHERE pubname = $1), `+schema.HasCitus+`, EXISTS (SELECT FROM pg_publication WHERE pubname = $3),
		EXISTS (SELECT FROM pg_type t WHERE t.typname IN ('jsonb', 'sparsevec') AND NOT EXISTS (
			SELECT FROM pg_proc WHERE proname = 'sparse_ip' AND starts_with(prosrc, $2) AND proargtypes[0] = t.oid))`,
		schema.Publication, schema.FunctionMark, schema.Announcements).Scan(&installed, &published, &citus, &announces, &lacksFunction)
	version := schema.Version
	if err == nil && installed {
		err = c.conn.QueryRow(ctx, "SELECT max(version) FROM sindi.schema_version").Scan(&version)
	}
	switch {
	case err != nil:
		return err
	case !installed && announces:
		c.ok(subject, "installed from the coordinator; the first proxy on this worker lists its shards")
		return nil
	case !installed:
		c.note(Problem, subject, "pgsindi is not installed in this database", install)
		return nil
	case version != schema.Version:
		c.note(Problem, subject, fmt.Sprintf("it has version %d, and this pgsindi needs version %d", version, schema.Version), "Use a newer pgsindi.")
		return nil
	case !published:
		c.note(Problem, subject, "publication "+schema.Publication+" does not exist", install)
	case citus && !announces:
		c.note(Warning, subject, "it was installed before Citus, so no distributed table can be indexed", install)
	case lacksFunction:
		c.note(Warning, subject, "sparse_ip is missing for jsonb or sparsevec, as when pgvector was added later", install)
	default:
		c.ok(subject, "version %d", version)
	}
	if err := c.checkLostColumns(ctx); err != nil {
		return err
	}
	distributed := 0
	if announces {
		if distributed, err = c.checkDistributed(ctx); err != nil {
			return err
		}
	}
	return c.checkIndexes(ctx, distributed)
}

func (c *checkup) checkLostColumns(ctx context.Context) error {
	rows, _ := c.conn.Query(ctx, `SELECT format('%s.%s', x.relation, x.created_name), format('SELECT sindi.drop_index(%L, %L);', x.relation, x.created_name)
		FROM sindi.indexes x JOIN pg_class c ON c.oid = x.relation WHERE x.id NOT IN (SELECT id FROM sindi.indexed_columns) ORDER BY x.id`)
	var name, drop string
	_, err := pgx.ForEachRow(rows, []any{&name, &drop}, func() error {
		c.note(Problem, "index", name+": the column has been dropped, or was renamed before a dump", "Index the column that takes its place, or: "+drop)
		return nil
	})
	return err
}

func (c *checkup) checkIndexes(ctx context.Context, distributed int) error {
	indexes, err := replica.ReadIndexes(ctx, c.conn)
	if err != nil {
		return err
	}
	if len(indexes)+distributed == 0 {
		c.note(Warning, "index", "no column is indexed", "As the table's owner: SELECT sindi.create_index('docs', 'embedding');")
	}
	var total, shardBytes uint64
	var shards, shardRows int64
	for _, x := range indexes {
		name := x.Table + "." + x.Attribute
		if x.Problem != "" {
			text, fix, _ := strings.Cut(x.Problem, ". ")
			c.note(Problem, "index", name+": "+text, strings.TrimPrefix(fix, "Run: "))
			continue
		}
		if c.Resumes {
			continue
		}
		rows, bytes, err := c.estimate(ctx, x)
		if total += bytes; err != nil {
			c.note(Warning, "index", name+": its size could not be estimated: "+cause(err), "Run the checks again later.")
		} else if x.Shard {
			shards, shardRows, shardBytes = shards+1, shardRows+rows, shardBytes+bytes
		} else {
			c.ok("index", "%s: its key and publication are in order; about %s rows in %s", name, humanize.Comma(rows), humanize.IBytes(bytes))
		}
	}
	if shards > 0 {
		c.ok("index", "shards: %d, whose keys and publication are in order; about %s rows in %s",
			shards, humanize.Comma(shardRows), humanize.IBytes(shardBytes))
	}
	need := fmt.Sprintf("the indexes need about %s, and may take %s", humanize.IBytes(total), humanize.IBytes(uint64(c.MaxMemory)))
	if total > uint64(c.MaxMemory) {
		c.note(Problem, "memory", need, "Raise --max-memory, on a machine with a third more than that, or drop an index.")
	} else if total > 0 {
		c.ok("memory", "%s", need)
	}
	return nil
}

// estimate goes by the table's first rows, and by the planner's idea of their number.
func (c *checkup) estimate(ctx context.Context, x replica.Index) (rows int64, bytes uint64, err error) {
	entries := `length(v::text) - length(replace(v::text, ':', ''))`
	if x.Type == vector.JSONB {
		entries = `(SELECT count(*) FROM jsonb_object_keys(CASE WHEN jsonb_typeof(v) = 'object' THEN v END))`
	}
	var mean float64
	err = c.conn.QueryRow(ctx, fmt.Sprintf("SELECT coalesce(avg(coalesce(%s, 0)), 0)::float8, count(*) FROM (SELECT %s FROM %s LIMIT %d) AS sample (v)",
		entries, pgx.Identifier{x.Attribute}.Sanitize(), x.Table, sampleRows)).Scan(&mean, &rows)
	if err == nil && rows == sampleRows {
		var plans []struct {
			Plan struct {
				Rows float64 `json:"Plan Rows"`
			}
		}
		if err = c.conn.QueryRow(ctx, "EXPLAIN (FORMAT JSON) SELECT FROM "+x.Table).Scan(&plans); err == nil {
			rows = max(rows, int64(plans[0].Plan.Rows))
		}
	}
	return rows, uint64(float64(rows) * (rowBytes + entryBytes*mean)), err
}
