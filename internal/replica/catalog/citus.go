package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/schema"
)

// This file reads the indexes that the coordinator of a Citus cluster has announced, and compares
// them with the node's shards. It repeats the functions of sql/citus.sql. Citus has its own catalog
// in pg_catalog too. The session must be one from which Citus does not hide shards.

// announcedAndListed begins a statement that takes indexRows.parameters. announced has the
// rows of sindi.announcements(), and listed those of sindi.indexed_columns.
var announcedAndListed = `WITH announced AS MATERIALIZED (
	SELECT r.prrelid AS relation, x.*
	  FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid,
	       substring(pg_get_expr(r.prqual, r.prrelid) FROM '^\(''(.*)''::jsonb IS NOT NULL\)$') AS constant,
	       jsonb_to_recordset(replace(constant, '''''', '''')::jsonb) AS x (id int8, attribute name, options jsonb, edition text)
	 WHERE p.pubname = '` + schema.Announcements + `'),
listed AS MATERIALIZED (
	SELECT x.id, x.relation, x.options, a.attname AS attribute FROM ` + listedColumns + ` WHERE a.attnum IS NOT NULL)`

// obstacleOf returns the expression obstacle for any table and column name, which are given as SQL expressions.
func obstacleOf(relation, attribute string) string {
	return `(SELECT CASE WHEN a.attnum IS NULL
			THEN ARRAY[format('table %s has no column "%s"', c.oid::regclass, ` + attribute + `), 'Index the column that takes its place.']
			ELSE ` + obstacle + ` END
		FROM pg_class c
		LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = ` + attribute + ` AND NOT a.attisdropped
		LEFT JOIN ` + keyIndex + `, ` + tree + ` WHERE c.oid = ` + relation + `)`
}

// pendingQuery returns the rows of sindi.pending_shards(). The second column is false
// for a shard that the coordinator holds itself, because no search reaches such a shard.
var pendingQuery = announcedAndListed + `,
node AS (SELECT groupid FROM pg_dist_local_group),
own_rows AS (SELECT * FROM unnest($1::int8[], $2::oid[], $6::text[]::jsonb[]) AS x (id, relation, options)),
present AS (
	SELECT x.relation AS shard, x.options, l.attribute FROM own_rows x LEFT JOIN listed l USING (id) WHERE x.options ? 'shard_of'),
wanted AS (
	SELECT shard.oid AS shard, n.options || jsonb_build_object('shard_of', n.id, 'edition', n.edition) AS options,
	       coalesce((SELECT min(l.attribute::text)::name FROM present l WHERE l.options -> 'shard_of' = to_jsonb(n.id)), n.attribute) AS attribute
	  FROM announced n
	  JOIN pg_class t ON t.oid = n.relation
	  JOIN pg_dist_shard s ON s.logicalrelid::oid = n.relation
	  JOIN pg_dist_placement p ON p.shardid = s.shardid AND p.shardstate = 1 AND p.groupid = (SELECT groupid FROM node),
	       parse_ident(shard_name(s.logicalrelid, s.shardid)) AS parts,
	       LATERAL (SELECT oid FROM pg_class WHERE relnamespace = t.relnamespace AND relname = parts[cardinality(parts)]::name) shard)
SELECT coalesce(want.shard, have.shard), (SELECT groupid <> 0 FROM node)
  FROM wanted want FULL JOIN present have
    ON have.shard = want.shard AND have.options -> 'shard_of' = want.options -> 'shard_of' AND have.attribute IS NOT NULL
 WHERE CASE
	WHEN want.options IS NULL THEN true
	WHEN have.shard IS NULL THEN EXISTS (SELECT FROM pg_attribute WHERE attrelid = want.shard AND attname = want.attribute)
	WHEN have.options <> want.options THEN true
	WHEN EXISTS (SELECT FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid
	              WHERE p.pubname = '` + schema.Publication + `' AND r.prrelid = have.shard) THEN false
	ELSE ` + obstacleOf("have.shard", "have.attribute") + ` IS NULL END
UNION
SELECT n.relation, true
  FROM announced n JOIN pg_attribute a ON a.attrelid = n.relation AND a.attname = n.attribute
 WHERE (SELECT groupid = 0 FROM node) AND NOT EXISTS (SELECT FROM pg_dist_partition WHERE logicalrelid::oid = n.relation)
   AND NOT EXISTS (SELECT FROM own_rows x WHERE x.id = n.id AND x.relation = n.relation)`

// ReadPendingShards returns the relations for which sindi.follow_shard has yet to be called:
// shards, and tables that are no longer distributed.
func ReadPendingShards(ctx context.Context, conn *pgx.Conn) ([]uint32, error) {
	listed, err := readIndexRows(ctx, conn, "", allIndexes)
	if err != nil {
		return nil, err
	}
	pending, _, err := queryPending(ctx, conn, listed)
	return pending, err
}

// queryPending returns the pending relations, and how many of them a search can reach.
func queryPending(ctx context.Context, conn *pgx.Conn, listed *indexRows) (pending []uint32, searched int, err error) {
	var relation uint32
	var reachable bool
	rows, _ := conn.Query(ctx, pendingQuery, listed.parameters()...)
	_, err = pgx.ForEachRow(rows, []any{&relation, &reachable}, func() error {
		if pending = append(pending, relation); reachable {
			searched++
		}
		return nil
	})
	return pending, searched, err
}

// A Node describes the indexes of one server in a Citus cluster.
type Node struct {
	Worker  bool
	Pending int // the shards that have yet to be added to sindi.indexes, or removed from it
	Indexes []NodeIndex
}

// A NodeIndex is an index that is announced, or listed in the node's sindi.indexes, or both.
type NodeIndex struct {
	Table       string // as SQL
	Attribute   string // the column's present name
	Announced   string // the column's name in the announcement; empty if there is no announcement
	Distributed bool
	Obstacle    []string // why the column cannot be indexed, and the remedy; empty if it can
	Announce    string   // the statement that announces the index again
	Installer   string   // the installing role as SQL, if it lacks the rights of the table's owner
	Readable    bool     // the session's role may read the table
	Local       bool     // the node holds a shard of the table
}

var nodeIndexesQuery = announcedAndListed + `
SELECT target.oid::regclass::text, named.attribute::text, coalesce(n.attribute::text, ''),
	EXISTS (SELECT FROM pg_dist_partition WHERE logicalrelid::oid = target.oid),
	` + obstacleOf("target.oid", "named.attribute") + `,
	format('SELECT sindi.create_index(%L, %L, %L);', target.oid::regclass, l.attribute, l.options - 'edition'),
	coalesce((SELECT pubowner::regrole::text FROM pg_publication
	           WHERE pubname = '` + schema.Announcements + `' AND NOT pg_has_role(pubowner, target.relowner, 'USAGE')), ''),
	has_table_privilege(target.oid, 'SELECT'),
	EXISTS (SELECT FROM pg_dist_shard JOIN pg_dist_placement USING (shardid) JOIN pg_dist_local_group USING (groupid)
	         WHERE logicalrelid::oid = target.oid)
  FROM listed l FULL JOIN announced n USING (id)
  JOIN pg_class target ON target.oid = coalesce(n.relation, l.relation),
       LATERAL (SELECT coalesce(l.attribute, n.attribute)) AS named (attribute)
 ORDER BY id`

// ReadNode describes a node of Citus on which pgsindi is installed.
func ReadNode(ctx context.Context, conn *pgx.Conn) (node Node, err error) {
	listed, err := readIndexRows(ctx, conn, "", allIndexes)
	if err != nil {
		return node, err
	}
	if _, node.Pending, err = queryPending(ctx, conn, listed); err != nil {
		return node, err
	}
	if err = conn.QueryRow(ctx, "SELECT groupid <> 0 FROM pg_dist_local_group").Scan(&node.Worker); err != nil {
		return node, err
	}
	rows, _ := conn.Query(ctx, nodeIndexesQuery, listed.parameters()...)
	node.Indexes, err = pgx.CollectRows(rows, pgx.RowToStructByPos[NodeIndex])
	return node, err
}
