# shellcheck shell=bash
# Part of ops/drivers/run: a scratch PostgreSQL, and two nodes in front of it. As at a host, the server
# takes only TLS and SCRAM, and the nodes' role is no superuser. The SQL ports have TLS too.

sql() { timeout "$PATIENCE" psql -XAtq -v ON_ERROR_STOP=1 -p "$@"; }

as_admin() { sql "$origin_port" -U postgres "$@"; }

as_server() {
  if [ "$(id -u)" -eq 0 ]; then (cd / && runuser -u postgres -- "$@"); else "$@"; fi
}

# The first of three free ports, below the range that outgoing connections take theirs from.
free_ports() {
  local port
  while port=$((20000 + RANDOM % 4000 * 3)); do
    grep -Eqs "^ *[0-9]+: \w+:($(printf '%X|%X|%X' $port $((port + 1)) $((port + 2)))) " \
      /proc/net/{tcp,udp}{,6} || break
  done
  echo $port
}

# Makes NAME.crt and NAME.key. The first call makes the authority, which signs the others.
certify() {
  local signing=(-CA "$scratch/root.crt" -CAkey "$scratch/root.key" -addext basicConstraints=CA:FALSE
    -addext 'subjectAltName=IP:127.0.0.1,DNS:localhost')
  [ -e "$scratch/root.crt" ] || signing=()
  openssl req -x509 -newkey rsa:2048 -nodes -subj "/CN=${1##*/}" "${signing[@]}" \
    -keyout "$scratch/$1.key" -out "$scratch/$1.crt" 2>/dev/null
}

start_origin() {
  origin_port=$(free_ports)
  [ "$(id -u)" -ne 0 ] || chown postgres "$scratch"
  echo "$PGPASSWORD" >"$scratch/password"
  as_server initdb -D "$scratch/origin" -U postgres -E UTF8 --no-locale -N -A scram-sha-256 \
    --pwfile "$scratch/password" >/dev/null
  echo 'hostssl all all 127.0.0.1/32 scram-sha-256' >"$scratch/origin/pg_hba.conf"
  certify origin/server
  [ "$(id -u)" -ne 0 ] || chown postgres "$scratch/origin/server.key"
  cat >>"$scratch/origin/postgresql.conf" <<CONF
listen_addresses = '127.0.0.1'
port = $origin_port
unix_socket_directories = ''
wal_level = logical
shared_preload_libraries = pg_stat_statements
fsync = off
ssl = on
CONF
  as_server pg_ctl start -sw -D "$scratch/origin" -l "$scratch/origin.log"
  as_admin -d postgres -c "CREATE ROLE app LOGIN PASSWORD '$PGPASSWORD'" \
    -c "CREATE ROLE rowhouse LOGIN REPLICATION IN ROLE app PASSWORD '$PGPASSWORD'" \
    -c 'CREATE DATABASE app OWNER app' -c 'CREATE EXTENSION pg_stat_statements'
  sql "$origin_port" -c 'CREATE TABLE items (id int PRIMARY KEY, value int NOT NULL)' \
    -c 'INSERT INTO items SELECT id, 0 FROM generate_series(1, 100) id'
}

start_node() {
  local port=$1
  shift
  "$ROWHOUSE" node --listen "127.0.0.1:$port" --data-dir "$scratch/$port" "$@" \
    --sql-certificate "$scratch/node.crt" --sql-key "$scratch/node.key" \
    --origin "port=$origin_port user=rowhouse sslmode=verify-full sslrootcert=$scratch/root.crt" \
    &>"$scratch/$port.log" &
  nodes+=($!)
  for _ in {1..300}; do
    curl -sf -m 5 --noproxy '*' -o /dev/null "http://127.0.0.1:$((port + 2))/ready" && return
    sleep 0.1
  done
  fail "A node did not become ready: $(tail "$scratch/$port.log")"
}

stop_cluster() {
  kill -KILL "${nodes[@]}" 2>/dev/null || true
  wait "${nodes[@]}" 2>/dev/null || true
  [ ! -e "$scratch/origin/postmaster.pid" ] ||
    as_server pg_ctl stop -s -m immediate -D "$scratch/origin"
  rm -rf "$scratch"
}

# Sets $scratch and $origin_port, and exports the two SQL ports and libpq's variables.
start_cluster() {
  local first second
  # The caller's settings could point the clients, or the nodes, at a real database.
  unset "${!PG@}" "${!ROWHOUSE_@}"
  export PGHOST=127.0.0.1 PGUSER=app PGPASSWORD=drivers PGDATABASE=app
  scratch=$(mktemp -d) nodes=()
  trap stop_cluster EXIT
  certify root
  certify node
  export PGSSLMODE=require
  start_origin
  first=$(free_ports)
  start_node "$first"
  second=$(free_ports)
  start_node "$second" --join "127.0.0.1:$first"
  export WRITE_PORT=$((first + 1)) READ_PORT=$((second + 1))
}
