-- Support for Citus. The coordinator announces the definitions of a table's indexes
-- to every node. Each node's proxy then lists that node's shards of the table in the
-- node's own sindi.indexes, and indexes them like plain tables.
--
-- An announcement is a jsonb constant in the table's row filter in the publication
-- pgsindi_citus, which nobody subscribes to. Citus copies the publication to each node
-- within the caller's transaction, and to nodes that join later. The row filter
-- survives a rename of the table, is dropped with it, and blocks no ALTER TABLE.

CREATE OR REPLACE FUNCTION sindi.has_citus() RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT to_regclass('pg_catalog.pg_dist_shard') IS NOT NULL
$$;

-- Reports whether a table's rows are in shards. Any rows left in the table's own file are stale.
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

-- Reports whether this node holds a shard of a table. Citus searches such a shard within the
-- client's own session, so the shard's query passes through no proxy.
CREATE OR REPLACE FUNCTION sindi.is_searched_locally(relation oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_dist_shard JOIN pg_dist_placement USING (shardid) JOIN pg_dist_local_group USING (groupid)
                    WHERE logicalrelid = relation);
END
$$;

-- Lists the announced indexes of all tables.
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

-- Announces a table's current indexes. A plain table's are announced too, and take effect if
-- it is distributed later.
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

-- Points a table's rows in sindi.indexes at the table again, using its announcement. Functions
-- such as alter_distributed_table replace a table with a new one, and only the announcement
-- survives that.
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

-- Compares the indexes that this node's shards have with those that are announced. If just is
-- given, it covers only that shard. id is NULL if the index is not listed yet, options is NULL
-- if it must be removed, and attnum is NULL if its column cannot be found. pending says that
-- follow_shard has work to do. citus.override_table_visibility must be off in the session.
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

-- Lists the relations for which follow_shard has work to do. Those are shards, and tables that
-- are no longer distributed.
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

-- Lists and publishes a shard as announced. Given NULL, it only creates the node's own tables.
--
-- On Citus it is SECURITY DEFINER and runs with the installing role's rights, so it admits only
-- roles that have those rights or REPLICATION, or were granted the function by name. A proxy calls
-- it in a separate transaction for each shard, so it never waits while it has another shard
-- locked. Its lock_timeout is just long enough for Postgres to cancel an autovacuum that blocks it.
CREATE OR REPLACE FUNCTION sindi.follow_shard(shard oid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '2s' AS $$
#variable_conflict use_variable
DECLARE
    change record;
BEGIN
    IF NOT (SELECT rolreplication OR pg_has_role(session_user, current_user, 'USAGE') OR r.oid IN (
                       SELECT grantee FROM pg_proc f, aclexplode(f.proacl) WHERE f.oid = 'sindi.follow_shard(oid)'::regprocedure)
              FROM pg_roles r WHERE rolname = session_user) THEN
        RAISE 'role "%" may not replicate, and has not been granted sindi.follow_shard by name', session_user
            USING ERRCODE = 'insufficient_privilege', HINT = format('Run: GRANT EXECUTE ON FUNCTION sindi.follow_shard TO %I;', session_user);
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

-- Unlists and unpublishes the shards of a dropped index, on a node where no proxy is running to do so.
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
