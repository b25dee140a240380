-- pgsindi's schema, version 1. Safe to repeat.

DO $$
DECLARE
    installed integer;
    sharding  text;
BEGIN
    -- Two installs at once take turns. The number is "pgsindi" in ASCII.
    PERFORM pg_catalog.pg_advisory_xact_lock(31638942974567529);

    IF pg_catalog.current_setting('server_version_num')::integer < 140000 THEN
        RAISE 'pgsindi needs PostgreSQL 14 or later, and this is %', pg_catalog.current_setting('server_version')
            USING ERRCODE = 'feature_not_supported', HINT = 'Upgrade the server.';
    END IF;

    IF pg_catalog.to_regnamespace('sindi') IS NULL AND NOT pg_catalog.has_database_privilege(pg_catalog.current_database(), 'CREATE') THEN
        RAISE 'role "%" may not create a schema in database "%"', current_user, pg_catalog.current_database()
            USING ERRCODE = 'insufficient_privilege',
                  HINT = pg_catalog.format('Have the database''s owner run: GRANT CREATE ON DATABASE %I TO %I;',
                                           pg_catalog.current_database(), current_user);
    END IF;

    -- For citus.sql. It is made first so that Citus copies our role to the workers as a superuser:
    -- for what is in a new schema it would try that with our own rights, and fail.
    IF pg_catalog.to_regclass('pg_catalog.pg_dist_shard') IS NOT NULL AND pg_catalog.current_setting('server_version_num')::integer >= 150000
       AND NOT EXISTS (SELECT FROM pg_catalog.pg_publication WHERE pubname = 'pgsindi_citus') THEN
        -- Only through its root may a partitioned table have a row filter.
        CREATE PUBLICATION pgsindi_citus WITH (publish = 'truncate', publish_via_partition_root);
    END IF;

    IF pg_catalog.to_regnamespace('sindi') IS NULL THEN
        -- Or else Citus might take it for a tenant's.
        sharding := pg_catalog.current_setting('citus.enable_schema_based_sharding', true);
        PERFORM pg_catalog.set_config('citus.enable_schema_based_sharding', 'off', true) WHERE sharding = 'on';
        CREATE SCHEMA sindi;
        PERFORM pg_catalog.set_config('citus.enable_schema_based_sharding', 'on', true) WHERE sharding = 'on';
        COMMENT ON SCHEMA sindi IS 'pgsindi: the columns that the proxy indexes';
    ELSIF NOT (SELECT pg_catalog.pg_has_role(nspowner, 'USAGE') FROM pg_catalog.pg_namespace WHERE nspname = 'sindi') THEN
        RAISE 'schema "sindi" belongs to another role'
            USING ERRCODE = 'insufficient_privilege',
                  HINT = pg_catalog.format('Run the install as %s.',
                      (SELECT nspowner::pg_catalog.regrole FROM pg_catalog.pg_namespace WHERE nspname = 'sindi'));
    END IF;

    IF pg_catalog.to_regclass('sindi.schema_version') IS NOT NULL THEN
        SELECT max(version) INTO installed FROM sindi.schema_version;
    END IF;
    IF installed > 1 THEN
        RAISE 'schema "sindi" has version %, and this pgsindi knows only version 1', installed
            USING ERRCODE = 'feature_not_supported', HINT = 'Use a newer pgsindi.';
    END IF;
END
$$;

CREATE OR REPLACE FUNCTION sindi.is_vector(type oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT type = 'jsonb'::regtype
        OR EXISTS (SELECT FROM pg_type t JOIN pg_proc p ON p.oid = t.typinput WHERE t.oid = type AND p.prosrc = 'sparsevec_in')
$$;

-- The column that a row of sindi.indexes stands for today. A restored table can
-- get its old oid again, and its column can have been renamed before the dump.
CREATE OR REPLACE FUNCTION sindi.attnum_of(relation oid, created_oid oid, created_attnum smallint, created_name name)
RETURNS smallint LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    numbered pg_attribute;
    fits     boolean;
BEGIN
    SELECT * INTO numbered FROM pg_attribute WHERE attrelid = relation AND attnum = created_attnum;
    IF relation = created_oid AND (numbered.attisdropped OR numbered.attname = created_name) THEN
        RETURN created_attnum;
    END IF;
    fits := sindi.is_vector(numbered.atttypid);
    RETURN coalesce(CASE WHEN fits AND relation = created_oid THEN created_attnum END,
                    (SELECT attnum FROM pg_attribute WHERE attrelid = relation AND attname = created_name),
                    CASE WHEN fits OR relation = created_oid THEN created_attnum END);
END
$$;

-- Makes what each node of a Citus cluster has of its own. Citus must not copy publication
-- pgsindi: it fails to add a node while such a one holds a partitioned table.
CREATE OR REPLACE FUNCTION sindi.make_local_objects() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    citus text[] := ARRAY(SELECT name FROM unnest('{citus.enable_ddl_propagation,citus.use_citus_managed_tables}'::text[]) name
                           WHERE current_setting(name, true) = 'on');
BEGIN
    PERFORM pg_advisory_xact_lock(31638942974567529);
    PERFORM set_config(name, 'off', true) FROM unnest(citus) name;

    IF to_regclass('sindi.schema_version') IS NULL THEN
        CREATE TABLE sindi.schema_version (version integer PRIMARY KEY);
        INSERT INTO sindi.schema_version VALUES (1);

        -- The column is named twice. Its number survives a rename. Its name
        -- survives a dump and restore, which shows as a relation whose oid is
        -- no longer created_oid.
        CREATE TABLE sindi.indexes (
            id             bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
            relation       regclass NOT NULL,
            created_oid    oid NOT NULL,
            created_attnum smallint NOT NULL,
            created_name   name NOT NULL,
            options        jsonb NOT NULL
        );
        CREATE INDEX indexes_relation ON sindi.indexes (relation);
    END IF;

    CREATE OR REPLACE VIEW sindi.indexed_columns AS
    SELECT x.id, x.relation, a.attname AS attribute, a.attnum, x.options
    FROM sindi.indexes x
    JOIN pg_attribute a ON a.attrelid = x.relation AND NOT a.attisdropped
     AND a.attnum = sindi.attnum_of(x.relation, x.created_oid, x.created_attnum, x.created_name);

    -- The proxy reads these on each client's own connection. They hold no more
    -- than the system catalogs show to everyone.
    GRANT SELECT ON sindi.schema_version, sindi.indexes, sindi.indexed_columns TO PUBLIC;

    -- It must be older than any slot that streams it, so it is made here.
    IF NOT EXISTS (SELECT FROM pg_publication WHERE pubname = 'pgsindi') THEN
        CREATE PUBLICATION pgsindi;
        IF current_setting('server_version_num')::integer >= 180000 THEN
            ALTER PUBLICATION pgsindi SET (publish_generated_columns = stored);
        END IF;
    END IF;

    PERFORM set_config(name, 'on', true) FROM unnest(citus) name;
END
$$;

DO $$ BEGIN PERFORM sindi.make_local_objects(); END $$;

CREATE OR REPLACE FUNCTION sindi.is_published(publication name, relation oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid
                    WHERE p.pubname = publication AND r.prrelid = relation);
END
$$;

CREATE OR REPLACE FUNCTION sindi.publish(relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT sindi.is_published('pgsindi', relation) THEN
        EXECUTE format('ALTER PUBLICATION pgsindi ADD TABLE ONLY %s', relation);
    END IF;
    -- A publication from before version 18 leaves generated columns out.
    IF EXISTS (SELECT FROM pg_publication p WHERE p.pubname = 'pgsindi' AND to_jsonb(p) ->> 'pubgencols' <> 's')
       AND EXISTS (SELECT FROM pg_attribute a WHERE a.attrelid = relation AND a.attgenerated <> '') THEN
        ALTER PUBLICATION pgsindi SET (publish_generated_columns = stored);
    END IF;
END
$$;

CREATE OR REPLACE FUNCTION sindi.unpublish_unindexed(relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    IF sindi.is_published('pgsindi', relation) AND NOT EXISTS (SELECT FROM sindi.indexed_columns x WHERE x.relation = relation) THEN
        EXECUTE format('ALTER PUBLICATION pgsindi DROP TABLE ONLY %s', relation);
    END IF;
END
$$;

GRANT USAGE ON SCHEMA sindi TO PUBLIC;
GRANT EXECUTE ON FUNCTION sindi.is_vector, sindi.attnum_of, sindi.is_published, sindi.publish, sindi.unpublish_unindexed TO PUBLIC;

-- What the proxy asks about an indexed table, some of it in its clients' sessions.

-- The partitions or children of a table at any depth, as of the snapshot. It takes no lock on them.
CREATE OR REPLACE FUNCTION sindi.descendants(relation oid) RETURNS TABLE (child oid, link xid, detaching boolean)
LANGUAGE plpgsql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY WITH RECURSIVE tree AS (
        SELECT h.inhrelid, h.xmin, h.inhdetachpending FROM pg_inherits h WHERE h.inhparent = relation
        UNION ALL
        SELECT h.inhrelid, h.xmin, h.inhdetachpending FROM tree JOIN pg_inherits h ON h.inhparent = tree.inhrelid)
    SELECT * FROM tree;
END
$$;

-- Changes when a descendant comes, goes, or is rewritten or truncated.
CREATE OR REPLACE FUNCTION sindi.descendants_mark(relation oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT encode(sha256(string_agg(concat_ws(' ', child, link, (SELECT relfilenode FROM pg_class WHERE oid = child)),
                                            ',' ORDER BY child)::bytea), 'hex')
              FROM sindi.descendants(relation));
END
$$;

-- Whether this transaction may have written the table. Statistics would count earlier transactions too.
CREATE OR REPLACE FUNCTION sindi.has_written(relation oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    RETURN EXISTS (SELECT FROM pg_lock_status() l
                    WHERE l.pid = pg_backend_pid() AND l.mode NOT IN ('AccessShareLock', 'RowShareLock')
                      AND l.relation = ANY (relation || ARRAY(SELECT child FROM sindi.descendants(relation))));
END
$$;

-- Whether the table may have been altered since the snapshot. Postgres runs a
-- statement by the latest catalog, which a query on the catalog then does not show.
CREATE OR REPLACE FUNCTION sindi.is_altered(relation oid, partitioned boolean) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    horizon integer := age(xid(pg_snapshot_xmin(pg_current_snapshot())));
BEGIN
    IF EXISTS (SELECT FROM pg_class WHERE oid = relation AND age(xmax) <= horizon)
       OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = relation AND age(xmax) <= horizon) THEN
        RETURN true;
    END IF;
    IF NOT partitioned THEN
        RETURN false;
    END IF;
    RETURN ARRAY(SELECT relid::oid FROM pg_partition_tree(relation) WHERE level > 0 ORDER BY 1)
        <> ARRAY(SELECT child FROM sindi.descendants(relation) ORDER BY 1);
END
$$;

GRANT EXECUTE ON FUNCTION sindi.descendants, sindi.descendants_mark, sindi.has_written, sindi.is_altered TO PUBLIC;

-- Says why the changes of a table, or of a partition, would not come with the columns of a key.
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

-- Says why a column cannot be indexed, or returns NULLs if it can.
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

-- Checks that the caller may change the table's indexes, and makes such callers take turns.
CREATE OR REPLACE FUNCTION sindi.begin_change(relation regclass, attribute name) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    table_owner regrole := (SELECT relowner FROM pg_class WHERE oid = relation);
    installer   regrole := (SELECT pubowner FROM pg_publication WHERE pubname = 'pgsindi');
BEGIN
    IF sindi.is_worker() AND sindi.is_distributed(relation) THEN
        RAISE 'table % is distributed, and this is a worker', relation
            USING ERRCODE = 'object_not_in_prerequisite_state', HINT = 'Run this on the coordinator.';
    ELSIF table_owner IS NULL OR attribute IS NULL THEN
        RAISE 'a table and a column are required'
            USING ERRCODE = 'invalid_parameter_value', HINT = 'For example: sindi.create_index(''docs'', ''embedding'')';
    ELSIF NOT pg_has_role(table_owner, 'USAGE') THEN
        RAISE 'must be owner of table %', relation
            USING ERRCODE = 'insufficient_privilege', HINT = format('Run this as its owner, %s.', table_owner);
    ELSIF installer IS NULL THEN
        RAISE 'publication "pgsindi" does not exist'
            USING ERRCODE = 'undefined_object', HINT = 'Run "pgsindi install" again.';
    ELSIF NOT pg_has_role(installer, 'USAGE') THEN
        RAISE 'must have the rights of role %, which installed pgsindi and owns its publication', installer
            USING ERRCODE = 'insufficient_privilege', HINT = format('Run: GRANT %s TO %I;', installer, current_user);
    END IF;
    -- This mode conflicts with itself, and not with the proxy's reads.
    LOCK TABLE sindi.indexes IN SHARE UPDATE EXCLUSIVE MODE;
    PERFORM sindi.heed_announcement(relation);
END
$$;

CREATE OR REPLACE FUNCTION sindi.check_filter_columns(relation regclass, names jsonb) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    wanted text;
    col    pg_attribute;
BEGIN
    IF jsonb_typeof(names) <> 'array' OR jsonb_path_exists(names, 'strict $[*] ? (@.type() != "string")')
       OR jsonb_array_length(names) > 8 THEN
        RAISE 'invalid index option "filter_columns": %', names
            USING ERRCODE = 'invalid_parameter_value', HINT = 'Give an array of at most 8 names, such as ["tenant_id"].';
    END IF;
    FOR wanted IN SELECT jsonb_array_elements_text(names) LOOP
        SELECT * INTO col FROM pg_attribute WHERE attrelid = relation AND attname = wanted AND attnum > 0 AND NOT attisdropped;
        IF NOT FOUND THEN
            RAISE 'table % has no column "%"', relation, wanted
                USING ERRCODE = 'undefined_column', HINT = 'Give each filter column''s exact name.';
        ELSIF col.atttypid <> ALL ('{int2,int4,int8,text,varchar,uuid,bool}'::regtype[]) THEN
            RAISE 'filter column "%" has type %', wanted, format_type(col.atttypid, col.atttypmod)
                USING ERRCODE = 'datatype_mismatch',
                      HINT = 'Filter columns are of type smallint, integer, bigint, text, varchar, uuid or boolean. '
                             'Leave it out: searches may filter on any column.';
        ELSIF col.attgenerated <> '' OR EXISTS (SELECT FROM pg_collation WHERE oid = col.attcollation AND NOT collisdeterministic) THEN
            RAISE 'filter column "%" is generated, or has a nondeterministic collation', wanted
                USING ERRCODE = 'feature_not_supported', HINT = 'Leave it out: searches may filter on any column.';
        END IF;
    END LOOP;
END
$$;

CREATE OR REPLACE FUNCTION sindi.create_index(relation regclass, attribute name, options jsonb DEFAULT '{}')
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    obstacle record;
    option   record;
    number   numeric;
    existing jsonb;
BEGIN
    PERFORM sindi.begin_change(relation, attribute);

    SELECT * INTO obstacle FROM sindi.obstacle(relation, attribute);
    IF obstacle.code IS NOT NULL THEN
        RAISE USING ERRCODE = obstacle.code, MESSAGE = obstacle.message, HINT = obstacle.hint;
    END IF;

    options := coalesce(options, '{}');
    IF jsonb_typeof(options) <> 'object' THEN
        RAISE 'index options must be a JSON object'
            USING ERRCODE = 'invalid_parameter_value', HINT = 'For example: {"alpha": 0.8}';
    END IF;
    FOR option IN SELECT * FROM jsonb_each(options) LOOP
        number := CASE WHEN jsonb_typeof(option.value) = 'number' THEN option.value::numeric END;
        IF option.key = 'filter_columns' THEN
            PERFORM sindi.check_filter_columns(relation, option.value);
        ELSIF (option.key IN ('alpha', 'beta') AND number > 0 AND number <= 1
            OR option.key = 'gamma' AND number BETWEEN 1 AND 1000000 AND scale(number) = 0
            OR option.key = 'window_size' AND number BETWEEN 64 AND 65536 AND scale(number) = 0) IS NOT TRUE THEN
            RAISE 'invalid index option "%": %', option.key, option.value
                USING ERRCODE = 'invalid_parameter_value',
                      HINT = 'The options are filter_columns (an array of names), alpha and beta (above 0, up to 1), '
                             'gamma (an integer from 1 to 1000000) and window_size (an integer from 64 to 65536).';
        END IF;
    END LOOP;

    SELECT x.options INTO existing FROM sindi.indexed_columns x WHERE x.relation = relation AND x.attribute = attribute;
    IF existing <> options THEN
        RAISE 'column "%" of % already has an index, with options %', attribute, relation, existing
            USING ERRCODE = 'duplicate_object', HINT = 'Call sindi.drop_index first.';
    ELSIF existing = options THEN
        RAISE NOTICE 'column "%" of % already has this index', attribute, relation;
    ELSE
        -- Dropped tables and columns leave their rows behind. Another table's stays while drop_index has that to unpublish.
        DELETE FROM sindi.indexes x WHERE x.id NOT IN (SELECT c.id FROM sindi.indexed_columns c)
           AND (x.relation = relation OR NOT EXISTS (SELECT FROM pg_class t WHERE t.oid = x.relation));
        INSERT INTO sindi.indexes (relation, created_oid, created_attnum, created_name, options)
        SELECT relation, relation, a.attnum, attribute, options
          FROM pg_attribute a WHERE a.attrelid = relation AND a.attname = attribute;
    END IF;

    PERFORM sindi.publish(relation);
    PERFORM sindi.announce(relation);
END
$$;

CREATE OR REPLACE FUNCTION sindi.drop_index(relation regclass, attribute name)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    PERFORM sindi.begin_change(relation, attribute);

    -- A column that was dropped goes by the name that it was indexed under.
    DELETE FROM sindi.indexes x
     WHERE x.relation = relation
       AND coalesce((SELECT c.attribute FROM sindi.indexed_columns c WHERE c.id = x.id), x.created_name) = attribute;
    IF NOT FOUND THEN
        RAISE 'column "%" of % has no index', attribute, relation
            USING ERRCODE = 'undefined_object', HINT = 'The view sindi.indexed_columns lists the indexes.';
    END IF;

    PERFORM sindi.unpublish_unindexed(relation);
    PERFORM sindi.announce(relation);
END
$$;

-- Each proxy loads the index anew, and searches the old one meanwhile. It notices by the row's new xmin.
CREATE OR REPLACE FUNCTION sindi.rebuild_index(relation regclass, attribute name)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    PERFORM sindi.begin_change(relation, attribute);

    UPDATE sindi.indexes x SET options = x.options
     WHERE x.id = (SELECT c.id FROM sindi.indexed_columns c WHERE c.relation = relation AND c.attribute = attribute);
    IF NOT FOUND THEN
        RAISE 'column "%" of % has no index', attribute, relation
            USING ERRCODE = 'undefined_object', HINT = 'The view sindi.indexed_columns lists the indexes.';
    END IF;
    PERFORM sindi.announce(relation);
END
$$;

-- They run as their caller, so this lends no rights.
GRANT EXECUTE ON FUNCTION sindi.begin_change, sindi.check_filter_columns, sindi.create_index, sindi.drop_index, sindi.rebuild_index TO PUBLIC;

-- Citus. The coordinator announces a table's indexes to every node, and each
-- node's proxy has its own shards listed in its own sindi.indexes.
--
-- An announcement is a constant in the row filter of publication pgsindi_citus,
-- which nobody streams. Citus copies that to each node within the caller's
-- transaction, and to nodes that join later. It follows the table through a
-- rename, goes with it at a DROP, and stands in the way of no ALTER.

CREATE OR REPLACE FUNCTION sindi.has_citus() RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT to_regclass('pg_catalog.pg_dist_shard') IS NOT NULL
$$;

-- Whether a table's rows are in shards. What its own file may still hold is stale.
CREATE OR REPLACE FUNCTION sindi.is_distributed(relation oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT sindi.has_citus() THEN
        RETURN false;
    END IF;
    RETURN EXISTS (SELECT FROM pg_dist_partition WHERE logicalrelid = relation);
END
$$;

CREATE OR REPLACE FUNCTION sindi.is_worker() RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT sindi.has_citus() THEN
        RETURN false;
    END IF;
    RETURN (SELECT groupid <> 0 FROM pg_dist_local_group);
END
$$;

-- Whether this node has a shard of a table. Citus searches that one within the client's own session.
CREATE OR REPLACE FUNCTION sindi.is_searched_locally(relation oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_dist_shard JOIN pg_dist_placement USING (shardid) JOIN pg_dist_local_group USING (groupid)
                    WHERE logicalrelid = relation);
END
$$;

CREATE OR REPLACE FUNCTION sindi.announcements()
RETURNS TABLE (relation regclass, id bigint, attribute name, options jsonb, edition text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
BEGIN
    RETURN QUERY SELECT r.prrelid::regclass, x.*
      FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid,
           substring(pg_get_expr(r.prqual, r.prrelid) FROM '^\(''(.*)''::jsonb IS NOT NULL\)$') AS constant,
           jsonb_to_recordset(replace(constant, '''''', '''')::jsonb) AS x (id bigint, attribute name, options jsonb, edition text)
     WHERE p.pubname = 'pgsindi_citus';
END
$$;

-- Announces the indexes that a table has now. A plain table's wait there until it is distributed.
CREATE OR REPLACE FUNCTION sindi.announce(relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    installer regrole := (SELECT pubowner FROM pg_publication WHERE pubname = 'pgsindi_citus');
    owner     regrole := (SELECT relowner FROM pg_class WHERE oid = relation);
    indexes   jsonb;
    dropped   bigint;
    failure   record;
BEGIN
    IF NOT sindi.has_citus() THEN
        RETURN;
    END IF;
    SELECT jsonb_agg(jsonb_build_object('id', c.id, 'attribute', c.attribute, 'options', c.options, 'edition', x.xmin::text) ORDER BY c.id)
      INTO indexes FROM sindi.indexed_columns c JOIN sindi.indexes x USING (id) WHERE c.relation = relation;

    IF NOT sindi.is_distributed(relation) THEN
        IF installer IS NULL OR sindi.is_worker() THEN
            RETURN;
        END IF;
    ELSIF installer IS NULL THEN
        RAISE 'pgsindi was installed before Citus'
            USING ERRCODE = 'undefined_object', HINT = 'Run "pgsindi install" again. Citus needs PostgreSQL 15 or later for it.';
    ELSIF indexes IS NOT NULL AND NOT pg_has_role(installer, owner, 'USAGE') THEN
        RAISE 'role %, which installed pgsindi, publishes the shards of %, and so has to own that table', installer, relation
            USING ERRCODE = 'insufficient_privilege', HINT = format('Run: ALTER TABLE %s OWNER TO %s;', relation, installer);
    ELSIF indexes IS NULL THEN
        RAISE NOTICE 'the shards of % stay published until shortly after this commits', relation
            USING HINT = 'Before you drop its key, run: SELECT run_command_on_workers(''SELECT count(sindi.follow_shard(s)) FROM sindi.pending_shards() s'');';
    ELSIF sindi.is_searched_locally(relation) THEN
        RAISE WARNING 'no index will answer for the rows of % that the coordinator holds itself', relation
            USING HINT = 'Distribute the table, and keep its shards on the workers.';
    END IF;

    FOR dropped IN SELECT a.id FROM sindi.announcements() a
                    WHERE a.relation = relation AND a.id NOT IN (SELECT c.id FROM sindi.indexed_columns c) LOOP
        PERFORM sindi.release_shards(dropped);
        FOR failure IN SELECT * FROM run_command_on_workers(format('SELECT sindi.release_shards(%s)', dropped)) WHERE NOT success LOOP
            RAISE WARNING 'shards on %:% stay published until a proxy runs there: %', failure.nodename, failure.nodeport, failure.result;
        END LOOP;
    END LOOP;

    IF sindi.is_published('pgsindi_citus', relation) THEN
        EXECUTE format('ALTER PUBLICATION pgsindi_citus DROP TABLE ONLY %s', relation);
    END IF;
    IF indexes IS NOT NULL THEN
        EXECUTE format('ALTER PUBLICATION pgsindi_citus ADD TABLE ONLY %s WHERE (%L::jsonb IS NOT NULL)', relation, indexes);
    END IF;
END
$$;

-- Functions such as alter_distributed_table put a new table in the old one's
-- place. Its announcement lasts, and this has its rows of sindi.indexes follow.
CREATE OR REPLACE FUNCTION sindi.heed_announcement(relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    IF sindi.is_published('pgsindi_citus', relation) THEN
        INSERT INTO sindi.indexes AS x OVERRIDING SYSTEM VALUE
        SELECT a.id, relation, relation, c.attnum, c.attname, a.options
          FROM sindi.announcements() a JOIN pg_attribute c ON c.attrelid = a.relation AND c.attname = a.attribute
         WHERE a.relation = relation
            ON CONFLICT (id) DO UPDATE SET relation = relation, created_oid = relation, created_attnum = excluded.created_attnum
         WHERE x.relation <> relation;
    END IF;
END
$$;

-- The indexes that this node's shards have, or should have; or one shard's. Without an id, one is
-- yet to be listed, and without options it is to go. Without an attnum its column cannot be found.
-- The session must not have Citus hide shards from it.
CREATE OR REPLACE FUNCTION sindi.shard_indexes(just oid DEFAULT NULL)
RETURNS TABLE (shard oid, id bigint, attribute name, attnum smallint, options jsonb, pending boolean)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH listed AS (
        SELECT x.id, x.relation::oid AS shard, x.options, c.attribute, c.attnum
          FROM sindi.indexed_columns c RIGHT JOIN sindi.indexes x USING (id) -- locked in the order in which they are dropped
         WHERE x.options ? 'shard_of'),
    wanted AS (
        SELECT c.oid AS shard, a.options || jsonb_build_object('shard_of', a.id, 'edition', a.edition) AS options,
               -- The shards that are here tell of a rename since the announcement.
               coalesce((SELECT min(l.attribute::text)::name FROM listed l WHERE l.options -> 'shard_of' = to_jsonb(a.id)), a.attribute) AS attribute
          FROM sindi.announcements() a
          JOIN pg_class t ON t.oid = a.relation
          JOIN pg_dist_shard s ON s.logicalrelid = a.relation
          JOIN pg_dist_placement p ON p.shardid = s.shardid AND p.shardstate = 1 AND p.groupid = (SELECT groupid FROM pg_dist_local_group),
               parse_ident(shard_name(s.logicalrelid, s.shardid)) AS parts,
               LATERAL (SELECT oid FROM pg_class WHERE relnamespace = t.relnamespace AND relname = parts[cardinality(parts)]::name) c)
    SELECT f.*, CASE WHEN f.options IS NULL THEN true
                     WHEN f.attnum IS NULL THEN false
                     WHEN f.id IS NULL OR f.options <> l.options THEN true
                     WHEN sindi.is_published('pgsindi', f.shard) THEN false
                     ELSE (sindi.obstacle(f.shard, f.attribute)).code IS NULL END
      FROM (SELECT coalesce(w.shard, l.shard), l.id, coalesce(l.attribute, w.attribute),
                   coalesce(l.attnum, (SELECT c.attnum FROM pg_attribute c WHERE c.attrelid = w.shard AND c.attname = w.attribute)), w.options
              FROM wanted w FULL JOIN listed l ON l.shard = w.shard AND l.options -> 'shard_of' = w.options -> 'shard_of' AND l.attnum IS NOT NULL
           ) AS f (shard, id, attribute, attnum, options)
      LEFT JOIN listed l ON l.id = f.id
     WHERE just IS NULL OR f.shard = just;
END
$$;

-- What follow_shard has yet to be called for: shards, and tables that have stopped being distributed.
CREATE OR REPLACE FUNCTION sindi.pending_shards() RETURNS SETOF oid
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN QUERY SELECT DISTINCT shard FROM sindi.shard_indexes() WHERE pending;
    RETURN QUERY SELECT DISTINCT a.relation::oid
      FROM sindi.announcements() a JOIN pg_attribute c ON c.attrelid = a.relation AND c.attname = a.attribute
     WHERE NOT sindi.is_worker() AND NOT sindi.is_distributed(a.relation)
       AND NOT EXISTS (SELECT FROM sindi.indexes x WHERE x.id = a.id AND x.relation = a.relation);
END
$$;

-- Lists and publishes a shard as announced; for NULL, only makes the node's own tables. A proxy calls it,
-- with the installer's rights, in a transaction for each shard: so it never waits with another shard locked.
-- It waits just long enough for an autovacuum to give way.
CREATE OR REPLACE FUNCTION sindi.follow_shard(shard oid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '2s' AS $$
#variable_conflict use_variable
DECLARE
    change record;
BEGIN
    IF NOT (SELECT rolreplication OR pg_has_role(session_user, current_user, 'USAGE') FROM pg_roles WHERE rolname = session_user) THEN
        RAISE 'role "%" may not replicate', session_user
            USING ERRCODE = 'insufficient_privilege', HINT = format('Run: ALTER ROLE %I REPLICATION;', session_user);
    END IF;
    PERFORM set_config('citus.override_table_visibility', 'off', true);
    IF shard IS NULL THEN
        PERFORM sindi.make_local_objects();
        RETURN;
    END IF;
    LOCK TABLE sindi.indexes IN SHARE UPDATE EXCLUSIVE MODE;
    IF NOT sindi.is_worker() AND NOT sindi.is_distributed(shard) THEN
        PERFORM sindi.heed_announcement(shard);
    END IF;

    FOR change IN SELECT * FROM sindi.shard_indexes(shard) s WHERE s.pending ORDER BY s.options NULLS FIRST LOOP
        IF change.options IS NULL THEN
            DELETE FROM sindi.indexes WHERE id = change.id;
        ELSIF change.id IS NULL THEN
            -- A table that is added to Citus's metadata becomes its own shard.
            DELETE FROM sindi.indexes x WHERE x.relation = shard AND NOT x.options ? 'shard_of';
            INSERT INTO sindi.indexes (relation, created_oid, created_attnum, created_name, options)
            VALUES (shard, shard, change.attnum, change.attribute, change.options);
        ELSE
            UPDATE sindi.indexes SET options = change.options WHERE id = change.id AND options <> change.options;
        END IF;
        -- Once published, a shard without a key could not be updated.
        IF change.options IS NOT NULL AND (sindi.obstacle(shard, change.attribute)).code IS NULL THEN
            PERFORM sindi.publish(shard);
        ELSE
            PERFORM sindi.unpublish_unindexed(shard);
        END IF;
    END LOOP;
END
$$;

-- Does at once what a proxy would once an index's announcement is gone, on a node where none runs.
CREATE OR REPLACE FUNCTION sindi.release_shards(index bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '2s' AS $$
DECLARE
    shard oid;
BEGIN
    IF to_regclass('sindi.indexes') IS NULL OR EXISTS (
            SELECT FROM pg_replication_slots WHERE starts_with(slot_name, 'pgsindi_') AND active AND database = current_database()) THEN
        RETURN;
    END IF;
    FOR shard IN DELETE FROM sindi.indexes WHERE options -> 'shard_of' = to_jsonb(index) RETURNING relation LOOP
        PERFORM sindi.unpublish_unindexed(shard);
    END LOOP;
END
$$;

GRANT EXECUTE ON FUNCTION sindi.has_citus, sindi.is_distributed, sindi.is_worker, sindi.announcements, sindi.announce, sindi.heed_announcement,
    sindi.shard_indexes, sindi.pending_shards, sindi.is_searched_locally, sindi.follow_shard, sindi.release_shards TO PUBLIC;

DO $$
BEGIN
    IF sindi.has_citus() THEN
        ALTER FUNCTION sindi.follow_shard SECURITY DEFINER;
    END IF;
END
$$;

-- sparse_ip, for jsonb and, if pgvector has it, for sparsevec. The proxy knows
-- these functions by the comment that opens their bodies.
DO $install$
DECLARE
    target    name := E'';
    vector    pg_catalog.regnamespace;
    signature text;
    type_name text;
    body      text;
    language  text;
BEGIN
    -- With no schema named, they stay where an earlier install put them.
    IF target = '' THEN
        target := coalesce((SELECT min(n.nspname::text)
                              FROM pg_catalog.pg_proc p JOIN pg_catalog.pg_namespace n ON n.oid = p.pronamespace
                             WHERE p.proname = 'sparse_ip' AND p.prosrc LIKE '/* pgsindi */%'), 'public');
    END IF;
    IF NOT pg_catalog.has_schema_privilege(target, 'CREATE') THEN
        RAISE 'role "%" may not create sparse_ip in schema "%"', current_user, target
            USING ERRCODE = 'insufficient_privilege',
                  HINT = pg_catalog.format('Name another schema with --schema, or run: GRANT CREATE ON SCHEMA %I TO %I;',
                                           target, current_user);
    END IF;

    SELECT e.extnamespace INTO vector
      FROM pg_catalog.pg_extension e JOIN pg_catalog.pg_type t ON t.typnamespace = e.extnamespace
     WHERE e.extname = 'vector' AND t.typname = 'sparsevec';

    FOR type_name, language, body IN VALUES
        -- The sum is numeric, so it is exact and does not depend on the order of the tokens.
        ('pg_catalog.jsonb', 'plpgsql', $body$/* pgsindi */
DECLARE
    -- An empty path decompresses the value, once.
    long  pg_catalog.jsonb := a OPERATOR(pg_catalog.#>) '{}';
    short pg_catalog.jsonb := b OPERATOR(pg_catalog.#>) '{}';
    total pg_catalog.numeric;
BEGIN
    IF pg_catalog.jsonb_typeof(long) OPERATOR(pg_catalog.<>) 'object'
       OR pg_catalog.jsonb_typeof(short) OPERATOR(pg_catalog.<>) 'object' THEN
        RETURN 0;
    END IF;
    IF pg_catalog.pg_column_size(long) OPERATOR(pg_catalog.<) pg_catalog.pg_column_size(short) THEN
        a := long;
        long := short;
        short := a;
    END IF;

    SELECT pg_catalog.sum((long OPERATOR(pg_catalog.->) token)::pg_catalog.numeric
                          OPERATOR(pg_catalog.*) (short OPERATOR(pg_catalog.->) token)::pg_catalog.numeric)
      INTO total
      FROM (SELECT pg_catalog.jsonb_object_keys(short)) AS tokens (token)
     WHERE pg_catalog.jsonb_typeof(long OPERATOR(pg_catalog.->) token) OPERATOR(pg_catalog.=) 'number'
       AND pg_catalog.jsonb_typeof(short OPERATOR(pg_catalog.->) token) OPERATOR(pg_catalog.=) 'number';

    -- Past the range of float8 a cast would fail, and one row would break every search.
    RETURN CASE
        WHEN total IS NULL OR pg_catalog.abs(total) OPERATOR(pg_catalog.<) 1e-307 THEN 0
        WHEN total OPERATOR(pg_catalog.>) 1e308 THEN '-Infinity'
        WHEN total OPERATOR(pg_catalog.<) -1e308 THEN 'Infinity'
        ELSE (OPERATOR(pg_catalog.-) total)::pg_catalog.float8
    END;
END
$body$),
        -- It calls the function behind <#>, not the operator, which an HNSW index would take over.
        (vector::text || '.sparsevec', 'sql',
         pg_catalog.format('/* pgsindi */ SELECT %s.sparsevec_negative_inner_product(a, b)', vector))
    LOOP
        CONTINUE WHEN type_name IS NULL;
        signature := pg_catalog.format('%I.sparse_ip(%2$s, %2$s)', target, type_name);
        IF (SELECT prosrc NOT LIKE '/* pgsindi */%' FROM pg_catalog.pg_proc
             WHERE oid = pg_catalog.to_regprocedure(signature)) THEN
            RAISE 'function % exists and is not pgsindi''s', signature
                USING ERRCODE = 'duplicate_function', HINT = 'Rename it, or name another schema with --schema.';
        END IF;
        EXECUTE pg_catalog.format(
            'CREATE OR REPLACE FUNCTION %I.sparse_ip(a %2$s, b %2$s) RETURNS pg_catalog.float8 '
            'LANGUAGE %s IMMUTABLE STRICT PARALLEL SAFE AS %L', target, type_name, language, body);
        EXECUTE pg_catalog.format('COMMENT ON FUNCTION %s IS %L', signature,
                                  'negative inner product of two sparse vectors');
        EXECUTE pg_catalog.format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', signature);
    END LOOP;
END
$install$;
