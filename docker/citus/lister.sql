-- Makes the role with which the proxies list their workers' shards. Citus copies it to the workers. It is safe to repeat.
\getenv password SHARD_LISTER_PASSWORD
SELECT 'CREATE ROLE shard_lister LOGIN' WHERE to_regrole('shard_lister') IS NULL \gexec
ALTER ROLE shard_lister PASSWORD :'password';
GRANT EXECUTE ON FUNCTION sindi.follow_shard TO shard_lister;
