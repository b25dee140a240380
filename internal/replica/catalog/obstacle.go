package catalog

// obstacle repeats sindi.obstacle as an expression within definitionsQuery. It gives an array of the
// reason why a column cannot be indexed and the remedy, or NULL. A test keeps the two in agreement.
var obstacle = `CASE
	WHEN c.relkind NOT IN ('r', 'p') THEN
		ARRAY[format('%s is not a table', c.oid::regclass), 'Index the table that stores the vectors.']
	WHEN c.relkind = 'r' AND cardinality(tree.oids) > 1 THEN
		ARRAY[format('table %s has inheritance children', c.oid::regclass), 'Index and search the children.']
	WHEN NOT ` + isVector("a.atttypid") + ` THEN
		ARRAY[format('column "%s" of %s has type %s, not sparsevec or jsonb', a.attname, c.oid::regclass, format_type(a.atttypid, a.atttypmod)),
		      'Store the vectors as pgvector''s sparsevec, or as jsonb objects such as {"cat": 0.8}.']
	WHEN c.relkind = 'p' AND i.indisprimary IS NOT TRUE THEN
		ARRAY[format('partitioned table %s has no primary key as its replica identity', c.oid::regclass),
		      format('Run ALTER TABLE %s ADD PRIMARY KEY (...), REPLICA IDENTITY DEFAULT; or index and search its partitions.', c.oid::regclass)]
	WHEN i.indexrelid IS NULL AND c.relreplident <> 'n' THEN
		ARRAY[format('table %s has no primary key or replica identity index', c.oid::regclass),
		      format('Run ALTER TABLE %1$s ADD PRIMARY KEY (...), or ALTER TABLE %1$s REPLICA IDENTITY USING INDEX '
		             'with a unique index on NOT NULL columns.', c.oid::regclass)]
	WHEN NOT i.indimmediate THEN
		ARRAY[format('the primary key of %s is deferrable, so it cannot be a replica identity', c.oid::regclass),
		      format('Make it NOT DEFERRABLE, or run ALTER TABLE %s REPLICA IDENTITY USING INDEX with another unique index.', c.oid::regclass)]
	WHEN i.indisexclusion THEN
		ARRAY[format('the primary key of %s is WITHOUT OVERLAPS', c.oid::regclass),
		      format('Run ALTER TABLE %s REPLICA IDENTITY USING INDEX with a plain unique index.', c.oid::regclass)]
	ELSE coalesce(
		(SELECT ARRAY[format('column "%s" of %s is generated, and Postgres streams such a column only if it is STORED, from version 18 on',
		                     g.attname, c.oid::regclass), 'Use plain columns, filled by the application or by a trigger.']
		   FROM pg_attribute g
		  WHERE g.attrelid = c.oid AND (g.attnum = a.attnum OR g.attnum = ANY (i.indkey[0:i.indnkeyatts - 1]))
		    AND (g.attgenerated = 'v' OR g.attgenerated = 's' AND current_setting('server_version_num')::integer < 180000) LIMIT 1),
		CASE WHEN tree.detaching THEN
			ARRAY[format('a partition of %s is being detached', c.oid::regclass),
			      'If that was interrupted, end it with ALTER TABLE ... DETACH PARTITION ... FINALIZE.'] END,
		(SELECT found FROM unnest(tree.oids) AS member, LATERAL (SELECT ` + streamObstacle + ` FROM pg_class t WHERE t.oid = member OFFSET 0) AS o (found)
		  WHERE found IS NOT NULL LIMIT 1))
	END`

// streamObstacle repeats sindi.stream_obstacle. It says why Postgres would not stream the changes of t,
// which is the table c or one of its partitions, or would stream them without the columns of the key i.
const streamObstacle = `CASE
	WHEN t.relpersistence <> 'p' THEN
		ARRAY[format('table %s is unlogged or temporary, so Postgres does not stream its changes', t.oid::regclass),
		      format('Use a permanent table, or run: ALTER TABLE %s SET LOGGED;', t.oid::regclass)]
	WHEN t.relam = (SELECT oid FROM pg_am WHERE amname = 'columnar') THEN
		ARRAY[format('table %s is columnar, so Postgres does not stream its changes', t.oid::regclass),
		      format('Run: ALTER TABLE %s SET ACCESS METHOD heap;', t.oid::regclass)]
	WHEN t.relreplident = 'n' THEN
		ARRAY[format('table %s has REPLICA IDENTITY NOTHING', t.oid::regclass),
		      format('Give it a primary key and run: ALTER TABLE %s REPLICA IDENTITY DEFAULT;', t.oid::regclass)]
	WHEN t.relreplident = 'i' AND NOT ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (i.indkey[0:i.indnkeyatts - 1]))
		<@ ARRAY(SELECT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey[0:indnkeyatts - 1])
		          WHERE indrelid = t.oid AND indisreplident) THEN
		ARRAY[format('the replica identity of partition %s lacks a column of the primary key', t.oid::regclass),
		      format('Run: ALTER TABLE %s REPLICA IDENTITY DEFAULT;', t.oid::regclass)]
	WHEN t.relreplident = 'f' AND ARRAY(SELECT attnum FROM pg_attribute WHERE attrelid = t.oid AND attgenerated = 'v') <> '{}' THEN
		ARRAY[format('table %s has REPLICA IDENTITY FULL and a virtual generated column, so once it is published no UPDATE works', t.oid::regclass),
		      format('Run: ALTER TABLE %s REPLICA IDENTITY DEFAULT;', t.oid::regclass)]
	END`
