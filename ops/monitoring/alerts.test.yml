# For `promtool test rules`: the feed is lost after five minutes, and the WAL then grows.
rule_files: [alerts.yml]
tests:
  - interval: 1m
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
