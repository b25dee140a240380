-- Checks that the caller may change the table's indexes, and takes a lock that serializes such changes.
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

-- Raises an error unless names is a valid value of the index option filter_columns.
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

-- Records that a column is indexed, and publishes its table. Each proxy then loads the index.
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

-- Removes a column's index, and unpublishes the table if that was its last.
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

-- Makes each proxy load the index again, by changing "edition" in its options. Searches use the
-- old index until the new one is ready.
CREATE OR REPLACE FUNCTION sindi.rebuild_index(relation regclass, attribute name)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    PERFORM sindi.begin_change(relation, attribute);

    UPDATE sindi.indexes x SET options = x.options || jsonb_build_object('edition', pg_current_xact_id()::text)
     WHERE x.id = (SELECT c.id FROM sindi.indexed_columns c WHERE c.relation = relation AND c.attribute = attribute);
    IF NOT FOUND THEN
        RAISE 'column "%" of % has no index', attribute, relation
            USING ERRCODE = 'undefined_object', HINT = 'The view sindi.indexed_columns lists the indexes.';
    END IF;
    PERFORM sindi.announce(relation);
END
$$;

-- These functions run with their caller's rights, so the grant gives nobody any new right.
GRANT EXECUTE ON FUNCTION sindi.begin_change, sindi.check_filter_columns, sindi.create_index, sindi.drop_index, sindi.rebuild_index TO PUBLIC;
