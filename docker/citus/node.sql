-- Each node runs this once, after ../init.sql.
\getenv postgres_password POSTGRES_PASSWORD
\getenv app_password APP_PASSWORD
\getenv replicator_password REPLICATOR_PASSWORD

\connect shop
CREATE EXTENSION citus;
-- The passwords with which this node logs in to the others.
INSERT INTO pg_dist_authinfo
SELECT 0, role, format('password=''%s''', regexp_replace(password, '[\\'']', '\\\&', 'g'))
  FROM (VALUES ('postgres', :'postgres_password'), ('app', :'app_password'), ('replicator', :'replicator_password')) AS logins (role, password);
