-- Installs version 1 of pgsindi's schema. It is safe to run again.

DO $$
DECLARE
    installed integer;
    sharding  text;
BEGIN
    -- Two installs at once take turns. The number is "pgsindi" in ASCII. Any role can take
    -- that lock, so this waits only for a holder that has our role's rights.
    WHILE NOT pg_catalog.pg_try_advisory_xact_lock(31638942974567529) LOOP
        PERFORM pg_catalog.pg_stat_clear_snapshot();
        IF NOT EXISTS (
            SELECT FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_stat_activity holder USING (pid)
             WHERE l.locktype = 'advisory' AND l.granted AND l.objsubid = 1 AND (l.classid::bigint << 32) | l.objid::bigint = 31638942974567529
               AND holder.datname = pg_catalog.current_database() AND pg_catalog.pg_has_role(holder.usesysid, current_user, 'MEMBER')) THEN
            -- The holder may just have ended.
            PERFORM pg_catalog.pg_try_advisory_xact_lock(31638942974567529);
            EXIT;
        END IF;
        PERFORM pg_catalog.pg_sleep(0.05);
    END LOOP;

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

-- Reports whether a type can hold the vectors of an index: jsonb, or sparsevec from pgvector.
CREATE OR REPLACE FUNCTION sindi.is_vector(type oid) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT type = 'jsonb'::regtype
        OR EXISTS (SELECT FROM pg_type t JOIN pg_proc p ON p.oid = t.typinput WHERE t.oid = type AND p.prosrc = 'sparsevec_in')
$$;

-- Returns the current number of the column that a row of sindi.indexes refers to. The row has
-- both its number and its name, and either may be stale. A restored table can even get its
-- old oid again, and its column can have been renamed before the dump.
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

-- Creates the tables, the view and the publication. In a Citus cluster each node has its own.
-- Citus must not propagate the publication pgsindi, because it cannot add a node while a
-- propagated publication holds a partitioned table.
CREATE OR REPLACE FUNCTION sindi.make_local_objects() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    citus text[] := ARRAY(SELECT name FROM unnest('{citus.enable_ddl_propagation,citus.use_citus_managed_tables}'::text[]) name
                           WHERE current_setting(name, true) = 'on');
BEGIN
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
    SELECT x.id, x.relation, a.attname AS attribute, a.attnum, x.options - 'edition' AS options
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

-- Adds a table to the publication pgsindi, unless it is there already.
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

-- Removes a table from the publication pgsindi if it has no indexed column left.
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
