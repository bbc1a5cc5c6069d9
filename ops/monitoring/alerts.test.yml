# These are the tests of `promtool test rules`. Each job stands for a cluster of its own.
rule_files: [alerts.yml]
tests:
  - name: The feed is lost after five minutes, and the WAL then grows.
    interval: 1m
    input_series:
      - { series: 'rowhouse_feed{job="rowhouse", instance="a"}', values: 1x5 0x20 }
      - { series: 'rowhouse_feed{job="rowhouse", instance="b"}', values: 0x26 }
      - { series: 'rowhouse_slot_retained_bytes{job="rowhouse", instance="a"}', values: 0x5 2147483648x20 }
    alert_rule_test:
      - { eval_time: 5m, alertname: RowhouseNoFeed, exp_alerts: [] }
      - eval_time: 8m
        alertname: RowhouseNoFeed
        exp_alerts:
          - exp_labels: { job: rowhouse, severity: critical }
            exp_annotations:
              summary: No node reads the change stream, so every read goes to the database. Run rowhouse doctor.
      - { eval_time: 8m, alertname: RowhouseSlotHoldsWal, exp_alerts: [] }
      - eval_time: 20m
        alertname: RowhouseSlotHoldsWal
        exp_alerts:
          - exp_labels: { job: rowhouse, severity: critical }
            exp_annotations:
              summary: The slot holds back 2GiB of WAL. Run rowhouse doctor, before the disk fills.

  - name: Every write takes seconds in one cluster from the tenth minute, and only one in a thousand does in the other.
    interval: 1m
    input_series:
      - { series: 'rowhouse_write_wait_seconds_bucket{job="slow", le="0.001"}', values: 0+1000x10 10000x20 }
      - { series: 'rowhouse_write_wait_seconds_bucket{job="slow", le="2"}', values: 0+1000x30 }
      - { series: 'rowhouse_write_wait_seconds_bucket{job="slow", le="+Inf"}', values: 0+1000x30 }
      - { series: 'rowhouse_write_wait_seconds_bucket{job="quick", le="0.001"}', values: 0+999x30 }
      - { series: 'rowhouse_write_wait_seconds_bucket{job="quick", le="2"}', values: 0+1000x30 }
      - { series: 'rowhouse_write_wait_seconds_bucket{job="quick", le="+Inf"}', values: 0+1000x30 }
    alert_rule_test:
      - { eval_time: 15m, alertname: RowhouseSlowWrites, exp_alerts: [] }
      - eval_time: 25m
        alertname: RowhouseSlowWrites
        exp_alerts:
          - exp_labels: { job: slow, severity: warning }
            exp_annotations:
              summary: Rowhouse adds over 100 ms to most writes, or over 1 s to the slowest. Run rowhouse doctor, and look for a node that is frozen or overloaded.

  - name: One difference is reported for an hour, and those that writes explain never are.
    interval: 1m
    input_series:
      - { series: 'rowhouse_compared_total{job="rowhouse", outcome="explained"}', values: 0+50x80 }
      - { series: 'rowhouse_compared_total{job="rowhouse", outcome="different"}', values: 0x10 1x70 }
    alert_rule_test:
      - { eval_time: 10m, alertname: RowhouseAnswersDiffer, exp_alerts: [] }
      - eval_time: 12m
        alertname: RowhouseAnswersDiffer
        exp_alerts:
          - exp_labels: { job: rowhouse, severity: critical }
            exp_annotations:
              summary: Rowhouse would have answered a query differently from the database. Find its shape under Misses in the console, and keep comparing.
      - { eval_time: 75m, alertname: RowhouseAnswersDiffer, exp_alerts: [] }

  - name: A cluster that costs more than it saves is reported, unless it is idle or would save more once it stops comparing.
    interval: 1m
    input_series:
      - { series: 'rowhouse_own_seconds_total{job="costly"}', values: 0+6x90 }
      - { series: 'rowhouse_passed_seconds_total{job="costly"}', values: 0+10x90 }
      - { series: 'rowhouse_saved_seconds_total{job="costly"}', values: 0+3x90 }
      - { series: 'rowhouse_would_save_seconds_total{job="costly"}', values: 0+0x90 }
      - { series: 'rowhouse_reads_total{job="costly"}', values: 0+6000x90 }
      - { series: 'rowhouse_own_seconds_total{job="helpful"}', values: 0+6x90 }
      - { series: 'rowhouse_passed_seconds_total{job="helpful"}', values: 0+10x90 }
      - { series: 'rowhouse_saved_seconds_total{job="helpful"}', values: 0+30x90 }
      - { series: 'rowhouse_would_save_seconds_total{job="helpful"}', values: 0+0x90 }
      - { series: 'rowhouse_reads_total{job="helpful"}', values: 0+6000x90 }
      - { series: 'rowhouse_own_seconds_total{job="comparing"}', values: 0+6x90 }
      - { series: 'rowhouse_passed_seconds_total{job="comparing"}', values: 0+10x90 }
      - { series: 'rowhouse_saved_seconds_total{job="comparing"}', values: 0+0x90 }
      - { series: 'rowhouse_would_save_seconds_total{job="comparing"}', values: 0+30x90 }
      - { series: 'rowhouse_reads_total{job="comparing"}', values: 0+6000x90 }
      - { series: 'rowhouse_own_seconds_total{job="idle"}', values: 0+6x90 }
      - { series: 'rowhouse_passed_seconds_total{job="idle"}', values: 0+0x90 }
      - { series: 'rowhouse_saved_seconds_total{job="idle"}', values: 0+0x90 }
      - { series: 'rowhouse_would_save_seconds_total{job="idle"}', values: 0+0x90 }
      - { series: 'rowhouse_reads_total{job="idle"}', values: 0+0x90 }
    alert_rule_test:
      - { eval_time: 30m, alertname: RowhouseCostsMoreThanItSaves, exp_alerts: [] }
      - eval_time: 90m
        alertname: RowhouseCostsMoreThanItSaves
        exp_alerts:
          - exp_labels: { job: costly, severity: warning }
            exp_annotations:
              summary: Rowhouse's own statements take more of the database's time than its hits save. See Advice in the console, or exclude the tables that get no hits.

  - name: Eviction is reported, but neither other misses nor the eviction of a cluster that is hardly read.
    interval: 1m
    input_series:
      - { series: 'rowhouse_reads_total{job="small"}', values: 0+1000x50 }
      - { series: 'rowhouse_misses_total{job="small", reason="evicted"}', values: 0+250x50 }
      - { series: 'rowhouse_reads_total{job="roomy"}', values: 0+1000x50 }
      - { series: 'rowhouse_misses_total{job="roomy", reason="evicted"}', values: 0+10x50 }
      - { series: 'rowhouse_misses_total{job="roomy", reason="changed"}', values: 0+500x50 }
      - { series: 'rowhouse_reads_total{job="quiet"}', values: 0+2x50 }
      - { series: 'rowhouse_misses_total{job="quiet", reason="evicted"}', values: 0+2x50 }
    alert_rule_test:
      - { eval_time: 20m, alertname: RowhouseHeavyEviction, exp_alerts: [] }
      - eval_time: 45m
        alertname: RowhouseHeavyEviction
        exp_alerts:
          - exp_labels: { job: small, severity: warning }
            exp_annotations:
              summary: Eviction makes 25% of reads miss. Raise --memory, or the tables' ttl, idle or max_rows.
