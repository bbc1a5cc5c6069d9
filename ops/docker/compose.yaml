# Three secured nodes in front of PostgreSQL:
#   export POSTGRES_PASSWORD=$(openssl rand -hex 16) ROWHOUSE_TOKEN=$(openssl rand -hex 32)
#   docker compose -p rowhouse -f ops/docker/compose.yaml up --build
# SQL is then on 127.0.0.1:7401, and the console at https://127.0.0.1:7402.

x-image: &image
  build: { context: ../.., dockerfile: ops/docker/Dockerfile }

x-node: &node
  <<: *image
  restart: on-failure
  stop_grace_period: 30s
  environment:
    ROWHOUSE_ORIGIN: postgres://postgres:${POSTGRES_PASSWORD:?}@postgres/postgres
    ROWHOUSE_TOKEN: ${ROWHOUSE_TOKEN:?}
    ROWHOUSE_TLS: /tls
    ROWHOUSE_LISTEN: 0.0.0.0:7400
  depends_on:
    postgres: { condition: service_healthy }
    certificates: { condition: service_completed_successfully }

services:
  postgres:
    image: postgres:17
    command: postgres -c wal_level=logical -c max_slot_wal_keep_size=10GB -c max_connections=300
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    healthcheck:
      test: pg_isready -h 127.0.0.1
      interval: 2s
      retries: 30
    volumes: ["origin:/var/lib/postgresql/data"]

  # The authority's key stays in `secrets`, which no node mounts.
  certificates:
    <<: *image
    entrypoint: [sh, -c]
    command: ["rowhouse certificates /secrets node1 node2 node3 && cp /secrets/node/* /tls"]
    volumes: ["secrets:/secrets", "tls:/tls"]

  node1:
    <<: *node
    command: node --advertise node1:7400
    ports: ["127.0.0.1:7401:7401", "127.0.0.1:7402:7402"]
    volumes: ["tls:/tls:ro", "node1:/data"]

  node2:
    <<: *node
    command: node --advertise node2:7400 --join node1:7400,node3:7400
    volumes: ["tls:/tls:ro", "node2:/data"]

  node3:
    <<: *node
    command: node --advertise node3:7400 --join node1:7400,node2:7400
    volumes: ["tls:/tls:ro", "node3:/data"]

volumes: { origin: {}, secrets: {}, tls: {}, node1: {}, node2: {}, node3: {} }
