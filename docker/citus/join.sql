-- Makes a cluster of the nodes, and sends each worker's shard queries through its proxy. It is safe to repeat.
SELECT citus_set_coordinator_host('coordinator', 5432);
SELECT citus_add_node('worker1', 5432) AS worker1 \gset
SELECT citus_add_node('worker2', 5432) AS worker2 \gset
INSERT INTO pg_dist_poolinfo VALUES (:worker1, 'host=proxy1 port=6432'), (:worker2, 'host=proxy2 port=6432') ON CONFLICT DO NOTHING;
