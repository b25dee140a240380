-- Each node runs this once, after ../init.sql.
\getenv postgres_password POSTGRES_PASSWORD
\getenv app_password APP_PASSWORD
\getenv replicator_password REPLICATOR_PASSWORD

-- The proxies need this only if citus.enable_change_data_capture is turned on, and only where Postgres has the setting.
SELECT $$ALTER ROLE replicator SET output_plugin_libraries = 'pgoutput', '$libdir/./pgoutput'$$
  FROM pg_settings WHERE name = 'output_plugin_libraries' \gexec

\connect shop
CREATE EXTENSION citus;
-- The passwords with which this node logs in to the others.
INSERT INTO pg_dist_authinfo
SELECT 0, role, format('password=''%s''', regexp_replace(password, '[\\'']', '\\\&', 'g'))
  FROM (VALUES ('postgres', :'postgres_password'), ('app', :'app_password'), ('replicator', :'replicator_password')) AS logins (role, password);
