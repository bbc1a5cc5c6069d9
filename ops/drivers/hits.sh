# shellcheck shell=bash disable=SC2154 # cluster.sh sets the variables.
# Part of ops/drivers/run: checks that a client's repeated reads are hits, and show every write.
#
# A driver's program tries its own features, then prints "VERSION: WAY...", its ways of reading.
# It answers each line of input with one, so that only this script has to count and compare:
#   read WAY     a number, read in that way through $READ_PORT
#   write VALUE  "written", once it has made that the number, through $WRITE_PORT

readonly READS=100 WARM_UPS=30 WRITES=10

# Opens one session for all the counting, since a login costs far more than a count.
start_counter() {
  mkfifo "$scratch"/counter.{in,out}
  psql -XAtq -v ON_ERROR_STOP=1 -p "$origin_port" -U postgres -d postgres <"$scratch/counter.in" >"$scratch/counter.out" &
  exec {to_counter}>"$scratch/counter.in" {from_counter}<"$scratch/counter.out"
}

# Runs a query there. Its answer must be one line.
counter() {
  local answer
  echo "$1;" >&"$to_counter"
  read -r -t "$PATIENCE" answer <&"$from_counter" || fail "PostgreSQL did not answer: $1"
  echo "$answer"
}

# Selects from the application's statements that PostgreSQL has run, and that name any of its tables.
statements() {
  counter "SELECT $1 FROM pg_stat_statements
    WHERE userid = 'app'::regrole AND query ~ '\m($tables)\M'"
}

list_tables() {
  tables=$(as_admin -c "SELECT string_agg(tablename, '|') FROM pg_tables WHERE schemaname = 'public'")
}

# Runs a command, and prints how many such statements PostgreSQL ran meanwhile.
origin_calls() {
  counter 'SELECT pg_stat_statements_reset()' >/dev/null
  "$@" >&2 || exit
  statements 'coalesce(sum(calls), 0)'
}

# await_hits CLIENT WAY VALUE reads until PostgreSQL no longer hears of it, or else sets $missed.
await_hits() {
  local round calls
  for ((round = 0; round < WARM_UPS; round++)); do
    "$1_read" "$2" 5 "$3"
    calls=$(origin_calls "$1_read" "$2" 2 "$3")
    [ "$calls" -ne 0 ] || return 0
    sleep 0.1
  done
  echo "No hits ($2): $(statements "translate(string_agg(query, '; '), E'\n', ' ')")" >&2
  missed=yes
}

# CLIENT_read WAY TIMES VALUE must fail unless each read gives VALUE. CLIENT_write VALUE sets it.
check_hits() {
  local client=$1 way value calls missed failures=0
  shift
  list_tables
  for way; do
    missed=
    "${client}_write" 1
    # Each write finds the old answer in memory, where it could go stale.
    for ((value = 1; value <= WRITES; value++)); do
      await_hits "$client" "$way" $value
      [ -z "$missed" ] || break
      "${client}_write" $((value + 1))
    done
    [ -n "$missed" ] || await_hits "$client" "$way" $value
    if [ -n "$missed" ]; then
      failures=$((failures + 1))
      continue
    fi
    calls=$(origin_calls "${client}_read" "$way" "$READS" $value)
    expect "Statements that reached PostgreSQL, in $READS reads ($way)" 0 "$calls"
  done
  [ $failures -eq 0 ] || fail "$failures of $# ways got no hits"
  echo "0 of $((READS * $#)) reads reached PostgreSQL ($*)"
}

ask() {
  local answer
  echo "$1" >&"$requests"
  read -r answer <&"$answers" || fail "No answer to '$1'"
  expect "$1" "$2" "$answer"
}

program_read() { for _ in $(seq "$2"); do ask "read $1" "$3"; done; }

program_write() { ask "write $1" written; }

check_program() {
  local version ways requests answers program
  mkfifo "$scratch/$name".{in,out}
  timeout "$PATIENCE" "$@" <"$scratch/$name.in" >"$scratch/$name.out" &
  program=$!
  exec {requests}>"$scratch/$name.in" {answers}<"$scratch/$name.out"
  read -r version ways <&"$answers" || fail "$* ended early"
  read -ra ways <<<"$ways"
  printf '%s ' "$version"
  check_hits program "${ways[@]}"
  exec {requests}>&-
  wait $program
}
