# Postgres with pgvector, "pgsindi install", and the proxy. See docs/operating.md.
name: pgsindi

x-pgsindi: &pgsindi
  build:
    context: ..
    dockerfile: docker/Dockerfile
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  postgres:
    image: pgvector/pgvector:pg18-trixie
    command: [postgres, -c, wal_level=logical, -c, max_slot_wal_keep_size=4GB]
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in docker/.env}
      APP_PASSWORD: ${APP_PASSWORD:?set it in docker/.env}
      REPLICATOR_PASSWORD: ${REPLICATOR_PASSWORD:?set it in docker/.env}
      # With trust, the proxy would refuse every client from outside its own container.
      POSTGRES_HOST_AUTH_METHOD: scram-sha-256
      POSTGRES_INITDB_ARGS: --auth-host=scram-sha-256
    volumes:
      - postgres:/var/lib/postgresql
      - ./init.sql:/docker-entrypoint-initdb.d/init.sql:ro
    healthcheck:
      # Over TCP, because the server that runs init.sql listens only on its socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=app, --dbname=shop]
      interval: 2s
      start_period: 1m
    restart: unless-stopped

  install:
    <<: *pgsindi
    command: [install]
    environment:
      PGSINDI_UPSTREAM: postgres://app@postgres/shop
      PGPASSWORD: ${APP_PASSWORD:?set it in docker/.env}
    healthcheck:
      disable: true
    depends_on:
      postgres:
        condition: service_healthy

  proxy:
    <<: *pgsindi
    environment:
      PGSINDI_UPSTREAM: postgres://replicator@postgres/shop
      PGPASSWORD: ${REPLICATOR_PASSWORD:?set it in docker/.env}
      PGSINDI_DATA_DIR: /var/lib/pgsindi
    ports:
      - 127.0.0.1:${PROXY_PORT:-6432}:6432
      - 127.0.0.1:${HTTP_PORT:-9432}:9432
    volumes:
      - checkpoints:/var/lib/pgsindi
    depends_on:
      install:
        condition: service_completed_successfully
    # The image's health check asks /serving, so "up --wait" returns once the indexes are loaded.
    # Open transactions get 20 s, and then the checkpoint is written.
    stop_grace_period: 1m
    restart: unless-stopped

volumes:
  postgres:
  checkpoints:
