# shellcheck shell=bash disable=SC2154 # cluster.sh sets the variables.
# Part of ops/drivers/run: the tests of PostgreSQL's own programs.

readonly TRANSACTIONS=200

version() { "$1" --version | cut -d ' ' -f 3; }

psql_read() {
  local values
  values=$(seq "$2" | sed 's/.*/SELECT value FROM items WHERE id = 1;/' | sql "$READ_PORT" | uniq -c)
  expect "Reads and their value" "$2 $3" "$(xargs <<<"$values")"
}

psql_write() { sql "$WRITE_PORT" -c "UPDATE items SET value = $1 WHERE id = 1"; }

test_psql() {
  sql "$WRITE_PORT" -c 'CREATE TABLE copied (id int PRIMARY KEY)'
  seq 5000 | sql "$WRITE_PORT" -c '\copy copied FROM pstdin'
  sql "$READ_PORT" -c '\copy (TABLE copied ORDER BY id) TO pstdout' | cmp - <(seq 5000)
  sql "$READ_PORT" -c '\d' -c '\d+ copied' | diff - <(sql "$origin_port" -c '\d' -c '\d+ copied')
  printf '%s: ' "$(version psql)"
  check_hits psql simple
}

# Each dump has a random key on these lines.
dump() { timeout "$PATIENCE" pg_dump -p "$1" | grep -Ev '^\\(un)?restrict '; }

test_pg_dump() {
  dump "$READ_PORT" >"$scratch/dump"
  dump "$origin_port" | diff - "$scratch/dump"
  echo "$(version pg_dump): $(wc -l <"$scratch/dump") lines, the same as a direct dump"
}

bench() { timeout "$PATIENCE" pgbench -n -p "$@"; }

pgbench_read() {
  bench "$READ_PORT" -M "$1" -t "$2" -D id=1 -D "expected=$3" -f "$HERE/read.pgbench" >/dev/null
}

pgbench_write() {
  bench "$WRITE_PORT" -t 1 -f - >/dev/null <<<"UPDATE items SET value = $1 WHERE id = 1"
}

test_pgbench() {
  local modes=(simple extended prepared) script mode report
  bench "$WRITE_PORT" -iq
  # simple-update unbalances the books, so it comes after tpcb-like.
  for script in tpcb-like simple-update select-only; do
    for mode in "${modes[@]}"; do
      report=$(bench "$WRITE_PORT" -b $script -M "$mode" -c 2 -t $((TRANSACTIONS / 2)))
      grep -q "processed: $TRANSACTIONS/$TRANSACTIONS" <<<"$report" || fail "$report"
      [ $script != tpcb-like ] || expect "Distinct totals ($mode)" 1 "$(sql "$READ_PORT" -c '
        SELECT sum(abalance) FROM pgbench_accounts UNION SELECT sum(tbalance) FROM pgbench_tellers
        UNION SELECT sum(bbalance) FROM pgbench_branches UNION SELECT sum(delta) FROM pgbench_history
      ' | wc -l)"
    done
  done
  printf '%s: %d transactions, none failed; ' "$(version pgbench)" $((9 * TRANSACTIONS))
  check_hits pgbench "${modes[@]}"
}
