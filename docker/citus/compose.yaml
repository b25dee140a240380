# A Citus coordinator and two workers, each behind a proxy. See docs/scaling.md.
name: pgsindi-citus

x-image: &image
  build:
    dockerfile_inline: |
      FROM citusdata/citus:13.2.0
      RUN apt-get update && apt-get install --yes --no-install-recommends postgresql-17-pgvector && rm -rf /var/lib/apt/lists/*

x-node: &node
  <<: *image
  command: >-
    postgres -c wal_level=logical -c max_slot_wal_keep_size=4GB -c citus.propagate_set_commands=local
    -c citus.max_cached_conns_per_worker=4 -c citus.max_adaptive_executor_pool_size=4
    -c ssl=on -c ssl_cert_file=/tls/server.crt -c ssl_key_file=/tls/server.key
  environment:
    POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in docker/citus/.env}
    APP_PASSWORD: ${APP_PASSWORD:?set it in docker/citus/.env}
    REPLICATOR_PASSWORD: ${REPLICATOR_PASSWORD:?set it in docker/citus/.env}
    POSTGRES_HOST_AUTH_METHOD: scram-sha-256
    POSTGRES_INITDB_ARGS: --auth-host=scram-sha-256
  configs:
    - {source: init, target: /docker-entrypoint-initdb.d/002-init.sql}
    - {source: node, target: /docker-entrypoint-initdb.d/003-node.sql}
  depends_on:
    certificate: {condition: service_completed_successfully}
  healthcheck:
    test: [CMD, pg_isready, --host=127.0.0.1, --username=app, --dbname=shop]
    interval: 2s
    start_period: 1m
  restart: unless-stopped

x-pgsindi: &pgsindi
  build:
    context: ../..
    dockerfile: docker/Dockerfile
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-proxy: &proxy
  <<: *pgsindi
  group_add: ["999"] # postgres, which may read the key
  environment:
    PGUSER: replicator
    PGPASSWORD: ${REPLICATOR_PASSWORD:?set it in docker/citus/.env}
    PGSINDI_SHARD_USER: shard_lister
    PGSINDI_SHARD_PASSWORD: ${SHARD_LISTER_PASSWORD:?set it in docker/citus/.env}
    PGSINDI_TLS_CERT: /tls/server.crt
    PGSINDI_TLS_KEY: /tls/server.key
    PGSINDI_DATA_DIR: /var/lib/pgsindi
  stop_grace_period: 1m
  restart: unless-stopped

services:
  # A proxy shows its worker's certificate, so that SCRAM's channel binding holds.
  certificate:
    <<: *image
    entrypoint: [sh, -ec]
    command:
      - |
        cd /tls
        test -s server.crt || openssl req -x509 -newkey rsa:2048 -nodes -days 3650 -subj /CN=citus -keyout server.key -out server.crt
        chown root:postgres server.key
        chmod 640 server.key
    healthcheck: {disable: true}
    volumes: ["tls:/tls"]

  coordinator:
    <<: *node
    ports: ["127.0.0.1:${COORDINATOR_PORT:-5432}:5432"]
    volumes: ["coordinator:/var/lib/postgresql/data", "tls:/tls:ro"]
  worker1:
    <<: *node
    volumes: ["worker1:/var/lib/postgresql/data", "tls:/tls:ro"]
  worker2:
    <<: *node
    volumes: ["worker2:/var/lib/postgresql/data", "tls:/tls:ro"]

  proxy1:
    <<: *proxy
    command: [serve, --upstream, "postgres://worker1/shop?sslmode=require"]
    volumes: ["proxy1:/var/lib/pgsindi", "tls:/tls:ro"]
    depends_on:
      worker1: {condition: service_healthy}
  proxy2:
    <<: *proxy
    command: [serve, --upstream, "postgres://worker2/shop?sslmode=require"]
    volumes: ["proxy2:/var/lib/pgsindi", "tls:/tls:ro"]
    depends_on:
      worker2: {condition: service_healthy}

  join:
    <<: *image
    entrypoint: [psql, --set=ON_ERROR_STOP=1, --file=/join.sql, "postgres://postgres@coordinator/shop"]
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in docker/citus/.env}
    configs:
      - {source: join, target: /join.sql}
    healthcheck: {disable: true}
    depends_on:
      coordinator: {condition: service_healthy}
      proxy1: {condition: service_healthy}
      proxy2: {condition: service_healthy}

  install:
    <<: *pgsindi
    command: [install, --upstream, "postgres://app@coordinator/shop"]
    environment:
      PGPASSWORD: ${APP_PASSWORD:?set it in docker/citus/.env}
    healthcheck: {disable: true}
    depends_on:
      join: {condition: service_completed_successfully}

  lister:
    <<: *image
    entrypoint: [psql, --set=ON_ERROR_STOP=1, --file=/lister.sql, "postgres://postgres@coordinator/shop"]
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in docker/citus/.env}
      SHARD_LISTER_PASSWORD: ${SHARD_LISTER_PASSWORD:?set it in docker/citus/.env}
    configs:
      - {source: lister, target: /lister.sql}
    healthcheck: {disable: true}
    depends_on:
      install: {condition: service_completed_successfully}

configs:
  init: {file: ../init.sql}
  node: {file: node.sql}
  join: {file: join.sql}
  lister: {file: lister.sql}

volumes:
  tls:
  coordinator:
  worker1:
  worker2:
  proxy1:
  proxy2:
