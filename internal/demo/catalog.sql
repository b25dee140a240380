-- What Postgres says about its own functions, operators, types and settings.
-- A row's embedding holds the BM25 weight of each of its words, so the inner
-- product with a query that gives each word the weight 1 is the BM25 score.
CREATE TABLE docs (
    id          bigint PRIMARY KEY,
    kind        text NOT NULL,
    name        text NOT NULL,
    description text NOT NULL,
    embedding   jsonb
);

WITH entry (kind, name, description) AS (
    SELECT object.type, split_part(coalesce(object.name, object.identity), '(', 1), d.description
      FROM pg_description d, pg_identify_object(d.classoid, d.objoid, d.objsubid) object
     WHERE object.type <> 'collation' AND d.description NOT LIKE 'implementation of %'
    UNION
    SELECT 'setting', name, concat_ws(' ', short_desc, extra_desc) FROM pg_settings
    UNION
    SELECT 'feature', concat_ws('-', feature_id, nullif(sub_feature_id, '')),
           concat_ws(': ', feature_name, nullif(sub_feature_name, ''))
      FROM information_schema.sql_features
), doc AS (
    SELECT row_number() OVER (ORDER BY kind, name, description) AS id,
           kind, replace(name, 'pg_catalog.', '') AS name, description
      FROM entry
), term AS (
    SELECT id, word, count(*)::float8 AS frequency
      FROM doc, regexp_split_to_table(lower(name || ' ' || description), '[^a-z0-9]+') word
     WHERE word <> ''
     GROUP BY id, word
), counted AS (
    SELECT id, word, frequency,
           sum(frequency) OVER (PARTITION BY id) AS length,
           count(*) OVER (PARTITION BY word) AS docs_with_word
      FROM term
), bm25 AS (
    SELECT 1.2 AS k1, 0.75 AS b,
           count(DISTINCT id) AS docs, sum(frequency) / count(DISTINCT id) AS mean_length
      FROM term
), weighted AS (
    SELECT id, word,
           ln(1 + (docs - docs_with_word + 0.5) / (docs_with_word + 0.5))
           * frequency * (k1 + 1) / (frequency + k1 * (1 - b + b * length / mean_length)) AS weight
      FROM counted, bm25
)
INSERT INTO docs
SELECT id, kind, name, description, jsonb_object_agg(word, round(weight::numeric, 3))
  FROM doc JOIN weighted USING (id)
 GROUP BY id, kind, name, description
 ORDER BY id;

ANALYZE docs;
