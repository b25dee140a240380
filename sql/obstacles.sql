-- Returns the reason why logical replication would not send the changes of a table or partition
-- together with the given key columns. code is NULL if there is no such reason.
CREATE OR REPLACE FUNCTION sindi.stream_obstacle(relation regclass, key_names name[],
                                                 OUT code text, OUT message text, OUT hint text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tab pg_class;
BEGIN
    SELECT * INTO tab FROM pg_class WHERE oid = relation;
    code := 'object_not_in_prerequisite_state';
    IF tab.relpersistence <> 'p' THEN
        message := format('table %s is unlogged or temporary, so Postgres does not stream its changes', relation);
        hint := format('Use a permanent table, or run: ALTER TABLE %s SET LOGGED;', relation);
    ELSIF tab.relam = (SELECT oid FROM pg_am WHERE amname = 'columnar') THEN
        message := format('table %s is columnar, so Postgres does not stream its changes', relation);
        hint := format('Run: ALTER TABLE %s SET ACCESS METHOD heap;', relation);
    ELSIF tab.relreplident = 'n' THEN
        message := format('table %s has REPLICA IDENTITY NOTHING', relation);
        hint := format('Give it a primary key and run: ALTER TABLE %s REPLICA IDENTITY DEFAULT;', relation);
    ELSIF tab.relreplident = 'i' AND NOT key_names <@ ARRAY(
            SELECT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey[0:indnkeyatts - 1])
             WHERE indrelid = relation AND indisreplident) THEN
        message := format('the replica identity of partition %s lacks a column of the primary key', relation);
        hint := format('Run: ALTER TABLE %s REPLICA IDENTITY DEFAULT;', relation);
    ELSIF tab.relreplident = 'f' AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = relation AND attgenerated = 'v') THEN
        message := format('table %s has REPLICA IDENTITY FULL and a virtual generated column, so once it is published no UPDATE works',
                          relation);
        hint := format('Run: ALTER TABLE %s REPLICA IDENTITY DEFAULT;', relation);
    ELSE
        code := NULL;
    END IF;
END
$$;

-- Returns the reason why a column cannot be indexed, as the fields of an error, or NULLs if it can be.
CREATE OR REPLACE FUNCTION sindi.obstacle(relation regclass, attribute name,
                                          OUT code text, OUT message text, OUT hint text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    tab       pg_class;
    col       pg_attribute;
    key       pg_index;
    key_names name[];
    generated pg_attribute;
BEGIN
    SELECT * INTO tab FROM pg_class WHERE oid = relation;
    SELECT * INTO col FROM pg_attribute WHERE attrelid = relation AND attname = attribute AND NOT attisdropped;
    SELECT * INTO key FROM pg_index
     WHERE indrelid = relation AND indisvalid AND CASE tab.relreplident WHEN 'i' THEN indisreplident ELSE indisprimary END;
    key_names := ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = relation AND attnum = ANY (key.indkey[0:key.indnkeyatts - 1]));
    SELECT * INTO generated FROM pg_attribute
     WHERE attrelid = relation AND attname = ANY (key_names || attribute)
       AND (attgenerated = 'v' OR attgenerated = 's' AND current_setting('server_version_num')::integer < 180000);

    code := 'object_not_in_prerequisite_state';
    IF tab.relkind IS NULL OR tab.relkind NOT IN ('r', 'p') THEN
        code := 'wrong_object_type';
        message := format('%s is not a table', relation);
        hint := 'Index the table that stores the vectors.';
    ELSIF tab.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = relation) THEN
        code := 'feature_not_supported';
        message := format('table %s has inheritance children', relation);
        hint := 'Index and search the children.';
    ELSIF col.attnum IS NULL THEN
        code := 'undefined_column';
        message := format('table %s has no column "%s"', relation, attribute);
        hint := 'Give the column''s exact name, without double quotes.';
    ELSIF NOT sindi.is_vector(col.atttypid) THEN
        code := 'datatype_mismatch';
        message := format('column "%s" of %s has type %s, not sparsevec or jsonb',
                          attribute, relation, format_type(col.atttypid, col.atttypmod));
        hint := 'Store the vectors as pgvector''s sparsevec, or as jsonb objects such as {"cat": 0.8}.';
    ELSIF tab.relkind = 'p' AND key.indisprimary IS NOT TRUE THEN
        -- A new partition inherits no other replica identity, and could not be updated.
        message := format('partitioned table %s has no primary key as its replica identity', relation);
        hint := format('Run ALTER TABLE %s ADD PRIMARY KEY (...), REPLICA IDENTITY DEFAULT; or index and search its partitions.', relation);
    ELSIF key.indexrelid IS NULL AND tab.relreplident <> 'n' THEN
        message := format('table %s has no primary key or replica identity index', relation);
        hint := format('Run ALTER TABLE %1$s ADD PRIMARY KEY (...), or ALTER TABLE %1$s REPLICA IDENTITY USING INDEX '
                       'with a unique index on NOT NULL columns.', relation);
    ELSIF NOT key.indimmediate THEN
        message := format('the primary key of %s is deferrable, so it cannot be a replica identity', relation);
        hint := format('Make it NOT DEFERRABLE, or run ALTER TABLE %s REPLICA IDENTITY USING INDEX '
                       'with another unique index.', relation);
    ELSIF key.indisexclusion THEN
        code := 'feature_not_supported';
        message := format('the primary key of %s is WITHOUT OVERLAPS', relation);
        hint := format('Run ALTER TABLE %s REPLICA IDENTITY USING INDEX with a plain unique index.', relation);
    ELSIF generated.attnum IS NOT NULL THEN
        code := 'feature_not_supported';
        message := format('column "%s" of %s is generated, and Postgres streams such a column only if it is STORED, from version 18 on',
                          generated.attname, relation);
        hint := 'Use plain columns, filled by the application or by a trigger.';
    ELSIF EXISTS (SELECT FROM sindi.descendants(relation) WHERE detaching) THEN
        message := format('a partition of %s is being detached', relation);
        hint := 'If that was interrupted, end it with ALTER TABLE ... DETACH PARTITION ... FINALIZE.';
    ELSE
        SELECT o.* INTO code, message, hint
          FROM (SELECT relation::oid UNION ALL SELECT child FROM sindi.descendants(relation)) AS tables (oid),
               sindi.stream_obstacle(tables.oid, key_names) o
         WHERE o.code IS NOT NULL LIMIT 1;
    END IF;
END
$$;

GRANT EXECUTE ON FUNCTION sindi.stream_obstacle, sindi.obstacle TO PUBLIC;
