# shellcheck shell=bash
# Part of ops/deployment/test: waits and assertions.

readonly PATIENCE=90

fail() {
  echo "$*" >&2
  exit 1
}

# It would warn at every call on a machine whose cgroups have no controllers to delegate.
podman() { command podman --log-level error "$@"; }

passed() { echo "ok    $*"; }

expect() { [ "$2" = "$3" ] || fail "$1: expected '$2', got '$3'"; }

# await WHAT COMMAND... repeats the command until it succeeds.
await() {
  local deadline=$((SECONDS + PATIENCE))
  until "${@:2}" &>"$SCRATCH/awaited"; do
    [ $SECONDS -lt $deadline ] || fail "Gave up waiting for $1: $(<"$SCRATCH/awaited")"
    sleep 0.5
  done
}

# Shows a command's output only if it fails.
quietly() { "$@" &>"$SCRATCH/output" || fail "$(tail -n 40 "$SCRATCH/output")"; }

sql() { timeout "$PATIENCE" psql -XAtq -v ON_ERROR_STOP=1 -h "$1" -p 7401 "${@:2}"; }

# all_alive COMMAND... runs a `rowhouse status`.
all_alive() { [ "$("$@" | tee -a /dev/stderr | grep -c ' alive')" -eq 3 ]; }

is_held() {
  sql "$1" -c 'SELECT value FROM items WHERE id = 1' -c 'EXPLAIN ROWHOUSE SELECT value FROM items WHERE id = 1' |
    grep 'they are held'
}

create_items() { sql "$1" -c 'CREATE TABLE items (id int PRIMARY KEY, value int)' -c 'INSERT INTO items VALUES (1, 0)'; }

# check_cache WRITER READER: once the reader has the row in memory, a write must show there at once.
check_cache() {
  local value
  await "$2 to hold the row" is_held "$2"
  value=$(sql "$1" -c 'UPDATE items SET value = value + 1 RETURNING value')
  expect "The row after a write" "$value" "$(sql "$2" -c 'SELECT value FROM items WHERE id = 1')"
}
