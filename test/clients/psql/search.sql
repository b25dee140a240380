-- Inserts and searches with psql.
\set ON_ERROR_STOP on
\set query '{2:3,8:2,43:1}/300'

INSERT INTO docs (tenant_id, title, embedding) VALUES (3, 'new', :'query');

SELECT id, title FROM docs ORDER BY sparse_ip(embedding, :'query') LIMIT 5;

SELECT format('SELECT id, title FROM docs WHERE tenant_id = %s ORDER BY embedding <#> %L LIMIT 5', tenant, :'query')
  FROM generate_series(0, 11) AS tenant \gexec

BEGIN;
SELECT id, title FROM docs ORDER BY embedding <#> $1 LIMIT 5 \bind :query \g
COMMIT;
