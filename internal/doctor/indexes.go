package doctor

import (
	"context"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/load"
	"github.com/pgsindi/pgsindi/internal/schema"
)

const (
	sampleRows = 500
	// An index takes about rowBytes for each row with its key, and entryBytes for each entry of a vector.
	rowBytes, entryBytes = 50, 5.4

	installFix = `As the role that runs your migrations: pgsindi install --upstream URL`
)

func (c *checker) checkSchema(ctx context.Context) error {
	const subject = "schema"
	var installed, published, citus, announces, lacksFunction bool
	err := c.conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'sindi' AND tablename = 'schema_version'),
		EXISTS (SELECT FROM pg_publication WHERE pubname = $1), `+schema.HasCitus+`, EXISTS (SELECT FROM pg_publication WHERE pubname = $3),
		EXISTS (SELECT FROM pg_type t WHERE t.typname IN ('jsonb', 'sparsevec') AND NOT EXISTS (
			SELECT FROM pg_proc WHERE proname = 'sparse_ip' AND starts_with(prosrc, $2) AND proargtypes[0] = t.oid))`,
		schema.Publication, schema.FunctionMark, schema.Announcements).Scan(&installed, &published, &citus, &announces, &lacksFunction)
	version := schema.Version
	if err == nil && installed {
		version, err = catalog.ReadVersion(ctx, c.conn)
	}
	switch {
	case err != nil:
		return err
	case !installed && announces:
		c.ok(subject, "installed from the coordinator; the first proxy on this worker lists its shards")
		c.checkShardLogin(ctx, true)
		return nil
	case !installed:
		c.report(Problem, subject, "pgsindi is not installed in this database", installFix)
		return nil
	case version != schema.Version:
		c.report(Problem, subject, fmt.Sprintf("it has version %d, and this pgsindi needs version %d", version, schema.Version), "Use a newer pgsindi.")
		return nil
	case !published:
		c.report(Problem, subject, "publication "+schema.Publication+" does not exist", installFix)
	case citus && !announces:
		c.report(Warning, subject, "it was installed before Citus, so no distributed table can be indexed", installFix)
	case lacksFunction:
		c.report(Warning, subject, "sparse_ip is missing for jsonb or sparsevec, as when pgvector was added later", installFix)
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

func (c *checker) checkLostColumns(ctx context.Context) error {
	lost, err := catalog.ReadLostColumns(ctx, c.conn)
	for _, column := range lost {
		c.report(Problem, "index", column.Name+": the column has been dropped, or was renamed before a dump",
			"Index the column that takes its place, or: "+column.Drop)
	}
	return err
}

func (c *checker) checkIndexes(ctx context.Context, distributed int) error {
	found, err := catalog.ReadIndexes(ctx, c.conn)
	if err != nil {
		return err
	}
	indexes := found.Definitions
	if len(indexes)+distributed == 0 {
		c.report(Warning, "index", "no column is indexed", "As the table's owner: SELECT sindi.create_index('docs', 'embedding');")
	}
	var total, pinned, shardBytes uint64
	var shards, shardRows int64
	for _, x := range indexes {
		name := x.Name()
		if x.Problem != "" {
			text, fix, _ := strings.Cut(x.Problem, ". ")
			c.report(Problem, "index", name+": "+text, strings.TrimPrefix(fix, "Run: "))
			continue
		}
		if c.Resumes {
			continue
		}
		sample, err := load.SampleIndex(ctx, c.config, x.ID, sampleRows)
		rows, bytes := sample.Rows, uint64(float64(sample.Rows)*(rowBytes+entryBytes*sample.Entries))
		if total, pinned = total+bytes, pinned+uint64(rows)*rowBytes; err != nil {
			c.report(Warning, "index", name+": its size could not be estimated: "+cause(err), "Run the checks again later.")
		} else if text, fix, hindered := strings.Cut(sample.CopyProblem, ". "); hindered {
			c.report(Warning, "index", name+": its size was not estimated, and its load has to trust the table's owner, because "+text,
				strings.TrimPrefix(fix, "Run: "))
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
	c.checkMemory(total, pinned)
	return c.checkHNSW(ctx, indexes)
}

// checkMemory compares the limit with the size of all indexes, of which pinned bytes cannot go to disk.
func (c *checker) checkMemory(total, pinned uint64) {
	const raise = "Raise --max-memory, on a machine with a third more than that"
	limit := uint64(c.MaxMemory)
	need := fmt.Sprintf("the indexes need about %s, and may take %s", humanize.IBytes(total), humanize.IBytes(limit))
	switch {
	case total == 0:
	case total <= limit:
		c.ok("memory", "%s", need)
	case pinned > limit:
		c.report(Problem, "memory", fmt.Sprintf("%s; even with --data-dir, about %s has to stay in memory", need, humanize.IBytes(pinned)),
			raise+", or drop an index.")
	case c.DataDir == "":
		c.report(Problem, "memory", need, raise+", set --data-dir to keep the excess on disk, or drop an index.")
	default:
		c.report(Warning, "memory", fmt.Sprintf("%s; about %s will be on disk, which slows searches", need, humanize.IBytes(total-limit)),
			raise+", or keep --data-dir on a local SSD.")
	}
}

// hnswSQL lists the HNSW indexes on the columns named $2 of the tables named $1.
// That includes an index on an expression over such a column, and one that only a partition has.
const hnswSQL = `SELECT DISTINCT i.indexrelid::regclass::text
	FROM pg_index i
	JOIN pg_class c ON c.oid = i.indexrelid AND NOT c.relispartition
	JOIN pg_am am ON am.oid = c.relam AND am.amname = 'hnsw'
	JOIN pg_depend d ON d.classid = 'pg_class'::regclass AND d.objid = c.oid AND d.refclassid = d.classid AND d.refobjid = i.indrelid
	JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = d.refobjsubid AND i.indkey[0] IN (a.attnum, 0),
	LATERAL (SELECT i.indrelid::regclass UNION SELECT pg_partition_ancestors(i.indrelid)) AS tables (name)
	WHERE (tables.name::text, a.attname::text) IN (SELECT * FROM unnest($1::text[], $2::text[]))
	ORDER BY 1`

// checkHNSW warns of pgvector's HNSW indexes on indexed columns. Only the user
// can tell whether such an index is still needed, so the fix is not a statement.
func (c *checker) checkHNSW(ctx context.Context, indexes []catalog.Definition) error {
	var tables, columns []string
	for _, x := range indexes {
		tables, columns = append(tables, x.Table), append(columns, x.Attribute)
	}
	rows, _ := c.conn.Query(ctx, hnswSQL, tables, columns)
	names, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil || len(names) == 0 {
		return err
	}
	// Each partition or shard may have its own index.
	const maxNamed = 3
	if more := len(names) - maxNamed; more > 0 {
		names = append(names[:maxNamed], fmt.Sprintf("and %d more", more))
	}
	c.report(Warning, "hnsw", "an indexed column also has an HNSW index ("+strings.Join(names, ", ")+
		"). That slows writes, and a search that Postgres answers with it can miss rows",
		"Keep it while any search does not pass through the proxy, is inside a function or a view, or uses another distance. Otherwise drop it.")
	return nil
}
