-- Creates sparse_ip for jsonb, and for sparsevec if pgvector provides that type. The proxy
-- recognizes these functions by the comment at the start of their bodies.
DO $install$
DECLARE
    target    name := :'function_schema';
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
