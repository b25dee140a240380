-- The tables and indexes that checkpoint-v1 holds. Each paragraph is one transaction, which the test
-- gives a fixed transaction id and first OID. An index's fingerprint is made of those, so each
-- object in it is the first that its paragraph creates, in every version of Postgres.
CREATE TABLE docs (id bigint NOT NULL, tenant text, title text, embedding jsonb);
INSERT INTO docs
SELECT n, 'tenant ' || n % 5, NULL, CASE WHEN n % 50 > 0 THEN jsonb_build_object(
           'w', n % 97 - 20, (n % 13)::text, n / 7.0, 'rare ' || n, CASE n WHEN 7 THEN 1e20 WHEN 8 THEN 1e-9 ELSE 1 END) END
  FROM generate_series(1, 300) n;

ALTER TABLE docs ADD PRIMARY KEY (id), ALTER tenant SET STATISTICS 10;

SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["tenant"], "window_size": 256}');

CREATE TABLE pairs (a text NOT NULL, b int NOT NULL, note text, embedding sparsevec);
INSERT INTO pairs SELECT 'key ' || n % 7, n, NULL, format('{%s:%s,999999:-0.5}/1000000', 1 + n % 3, n)::sparsevec FROM generate_series(1, 70) n;

CREATE UNIQUE INDEX pairs_key ON pairs (a, b) INCLUDE (note);
ALTER TABLE pairs REPLICA IDENTITY USING INDEX pairs_key;

SELECT sindi.create_index('pairs', 'embedding');

CREATE TABLE days (day date NOT NULL, embedding jsonb) PARTITION BY RANGE (day);

ALTER TABLE days ADD PRIMARY KEY (day);

CREATE TABLE early PARTITION OF days FOR VALUES FROM (MINVALUE) TO ('2020-01-10') PARTITION BY HASH (day);

CREATE TABLE late PARTITION OF days DEFAULT;

CREATE TABLE all_early PARTITION OF early FOR VALUES WITH (MODULUS 1, REMAINDER 0);
INSERT INTO days SELECT date '2020-01-01' + n, jsonb_build_object('w', n) FROM generate_series(1, 20) n;

SELECT sindi.create_index('days', 'embedding');
