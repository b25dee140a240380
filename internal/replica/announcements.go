package replica

// This file reads what the coordinator of a Citus cluster has announced, and compares it with
// the node's shards. The functions of sql/citus.sql compute the same, but the installing role
// can replace them, so these queries name nothing outside pg_catalog, where Citus has its catalog too.

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/schema"
)

// announcedAndListed begins a statement whose parameters are a listing. announced has the
// rows of sindi.announcements(), and listed those of sindi.indexed_columns.
var announcedAndListed = `WITH announced AS MATERIALIZED (
	SELECT r.prrelid AS relation, x.*
	  FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid,
	       substring(pg_get_expr(r.prqual, r.prrelid) FROM '^\(''(.*)''::jsonb IS NOT NULL\)$') AS constant,
	       jsonb_to_recordset(replace(constant, '''''', '''')::jsonb) AS x (id int8, attribute name, options jsonb, edition text)
	 WHERE p.pubname = '` + schema.Announcements + `'),
listed AS MATERIALIZED (
	SELECT x.id, x.relation, x.options, a.attname AS attribute FROM ` + listedColumns + ` WHERE a.attnum IS NOT NULL)`

// obstacleOf is the cause and the remedy, as an array, that keep a column from being indexed, or else NULL.
func obstacleOf(relation, attribute string) string {
	return `(SELECT CASE WHEN a.attnum IS NULL
			THEN ARRAY[format('table %s has no column "%s"', c.oid::regclass, ` + attribute + `), 'Index the column that takes its place.']
			ELSE ` + obstacle + ` END
		FROM pg_class c
		LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = ` + attribute + ` AND NOT a.attisdropped
		LEFT JOIN ` + keyIndex + `, ` + tree + ` WHERE c.oid = ` + relation + `)`
}

// pendingQuery has the rows of sindi.pending_shards(). The second column
// is false for a shard that the coordinator holds itself, which no search reaches.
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

// readPending returns the shards, and the tables that are no longer distributed, for which
// sindi.follow_shard has yet to be called. searched counts those that a search can reach.
func readPending(ctx context.Context, conn *pgx.Conn, listed *listing) (pending []uint32, searched int, err error) {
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

// A Node is what a server in a Citus cluster makes of the announcements.
type Node struct {
	Worker bool
	// Pending counts the shards that have yet to be listed or let go.
	Pending int
	Indexes []NodeIndex
}

// A NodeIndex is an index that is announced, or listed in the node's sindi.indexes, or both.
type NodeIndex struct {
	// Table is SQL, and Attribute the present name of the column.
	Table, Attribute string
	// Announced is the column's name in the announcement, and empty if there is none.
	Announced   string
	Distributed bool
	// Obstacle is why the column cannot be indexed and the remedy, or else empty.
	Obstacle []string
	// Announce is the statement that announces the index again.
	Announce string
	// Installer is the installing role as SQL, if it lacks the rights of the table's owner.
	Installer string
	// Readable says that the session's role may read the table, and Local that the node holds a shard of it.
	Readable, Local bool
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

// ReadNode describes a node of Citus on which pgsindi is installed. The session's search_path
// must be pg_catalog, and Citus must not hide shards from it.
func ReadNode(ctx context.Context, conn *pgx.Conn) (node Node, err error) {
	listed, err := readListing(ctx, conn, 0)
	if err != nil {
		return node, err
	}
	if _, node.Pending, err = readPending(ctx, conn, &listed); err != nil {
		return node, err
	}
	if err = conn.QueryRow(ctx, "SELECT groupid <> 0 FROM pg_dist_local_group").Scan(&node.Worker); err != nil {
		return node, err
	}
	rows, _ := conn.Query(ctx, nodeIndexesQuery, listed.parameters()...)
	node.Indexes, err = pgx.CollectRows(rows, pgx.RowToStructByPos[NodeIndex])
	return node, err
}
