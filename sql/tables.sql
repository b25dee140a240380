-- Functions that describe an indexed table. Some are called in clients' sessions, so any role may run them.

-- Lists the partitions or inheritance children of a table at any depth, as the snapshot sees
-- them. link is the xmin of the row in pg_inherits. It takes no lock on the tables.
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

-- Returns a digest that changes when a descendant is added, removed, rewritten or truncated.
CREATE OR REPLACE FUNCTION sindi.descendants_mark(relation oid) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT encode(sha256(string_agg(concat_ws(' ', child, link, (SELECT relfilenode FROM pg_class WHERE oid = child)),
                                            ',' ORDER BY child)::bytea), 'hex')
              FROM sindi.descendants(relation));
END
$$;

-- Reports whether this transaction may have written the table, judging by the locks that it holds.
-- The statistics views cannot tell, because they count the session's earlier transactions too.
CREATE OR REPLACE FUNCTION sindi.has_written(relation oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    RETURN EXISTS (SELECT FROM pg_lock_status() l
                    WHERE l.pid = pg_backend_pid() AND l.mode NOT IN ('AccessShareLock', 'RowShareLock')
                      AND l.relation = ANY (relation || ARRAY(SELECT child FROM sindi.descendants(relation))));
END
$$;

-- Reports whether the table may have been altered since the snapshot was taken. Postgres runs
-- statements by the latest catalog, but a query on the catalog shows only the snapshot's.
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
