# Prometheus rules for one cluster, whose nodes are scraped as the job "rowhouse".
groups:
  - name: rowhouse
    rules:
      - alert: RowhouseNodeDown
        expr: up{job="rowhouse"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Start it, or run rowhouse leave."

      - alert: RowhouseMemberUnheard
        expr: max by (job) (rowhouse_members - rowhouse_members_alive) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "A member is not heard from. Run rowhouse doctor."

      - alert: RowhouseNoFeed
        expr: max by (job) (rowhouse_feed) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No node reads the change stream, so every read goes to the database. Run rowhouse doctor."

      - alert: RowhouseFeedFails
        expr: rowhouse_feed_error == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Every read goes to the database: {{ $labels.reason }}"

      - alert: RowhouseNoLease
        expr: rowhouse_leased == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} sends every read to the database. Run rowhouse doctor."

      - alert: RowhouseOriginDown
        expr: rowhouse_origin_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The database does not answer {{ $labels.instance }}."

      - alert: RowhouseSlotHoldsWal
        expr: max by (job) (rowhouse_slot_retained_bytes) > 2 ^ 30
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The slot holds back {{ $value | humanize1024 }}B of WAL. Run rowhouse doctor, before the disk fills."

      - alert: RowhouseSlowInvalidation
        expr: histogram_quantile(0.99, sum by (job, le) (rate(rowhouse_invalidation_lag_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Marks take over 250 ms, so writes send reads to the database. Look for load on the database or on the feed."

      - alert: RowhouseWritesWaitForLeases
        expr: increase(rowhouse_lease_waits_total[2m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Writes on {{ $labels.instance }} wait for every lease to run out. Check that it reaches the other nodes."

      - alert: RowhouseTableUncached
        expr: max by (job) (rowhouse_tables_uncached) > 0
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "A table in use is not cached. rowhouse status says why."

      - alert: RowhouseCommitsFail
        expr: sum by (job) (rate(rowhouse_commits_total{outcome=~"unavailable|outcome_unknown|internal"}[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Commits of the library are failing. Run rowhouse doctor."

      - alert: RowhouseRefusals
        expr: sum by (job) (rate(rowhouse_refusals_total[5m])) > 1
        for: 10m
        labels: { severity: info }
        annotations:
          summary: "Callers keep being refused. One has a wrong token, or is guessing."

      - alert: RowhouseSlowWrites
        expr: >
          histogram_quantile(0.5, sum by (job, le) (rate(rowhouse_write_wait_seconds_bucket[5m]))) > 0.1
          or histogram_quantile(0.99, sum by (job, le) (rate(rowhouse_write_wait_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Rowhouse adds over 100 ms to most writes, or over 1 s to the slowest. Run rowhouse doctor, and look for a node that is frozen or overloaded."

      - alert: RowhouseAnswersDiffer
        expr: sum by (job) (increase(rowhouse_compared_total{outcome="different"}[1h])) > 0
        labels: { severity: critical }
        annotations:
          summary: "Rowhouse would have answered a query differently from the database. Find its shape under Misses in the console, and keep comparing."

      # An idle cluster saves nothing and still takes its marks, so this needs some reads and some load.
      - alert: RowhouseCostsMoreThanItSaves
        expr: >
          sum by (job) (
            increase(rowhouse_own_seconds_total[1h])
              - increase(rowhouse_saved_seconds_total[1h]) - increase(rowhouse_would_save_seconds_total[1h])
          ) > clamp_min(sum by (job) (increase(rowhouse_passed_seconds_total[1h])) / 10, 10)
          and sum by (job) (increase(rowhouse_reads_total[1h])) >= 1000
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Rowhouse's own statements take more of the database's time than its hits save. See Advice in the console, or exclude the tables that get no hits."

      - alert: RowhouseHeavyEviction
        expr: >
          sum by (job) (rate(rowhouse_misses_total{reason="evicted"}[15m])) / sum by (job) (rate(rowhouse_reads_total[15m])) > 0.1
          and sum by (job) (rate(rowhouse_reads_total[15m])) > 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Eviction makes {{ $value | humanizePercentage }} of reads miss. Raise --memory, or the tables' ttl, idle or max_rows."
