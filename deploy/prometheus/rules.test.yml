# promtool test rules deploy/prometheus/rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m
tests:
  - name: a violation fires at once, through a handover, until it is resolved, and not again at the next handover
    interval: 1m
    external_labels: { dpwatch_docs: "https://wiki.example/dpwatch" }
    input_series:
      - { series: 'dpwatch_alarm{monitor="m",instance="a"}', values: 0 1 1 stale }
      - series: 'dpwatch_alarm_info{monitor="m",instance="a",version="2",pair="p",event="low",epsilon="1",delta="0"}'
        values: _ 1 1 stale
      - { series: 'dpwatch_alarm{monitor="m",instance="b"}', values: _x20 1 1 0 0 stale }
      - series: 'dpwatch_alarm_info{monitor="m",instance="b",version="2",pair="p",event="low",epsilon="1",delta="0"}'
        values: _x20 1 1 stale
    alert_rule_test:
      - { eval_time: 0m, alertname: DpwatchViolation }
      - eval_time: 1m
        alertname: DpwatchViolation
        exp_alerts: &violation
          - exp_labels: { severity: critical, monitor: m, version: "2", pair: p, event: low, epsilon: "1", delta: "0" }
            exp_annotations:
              summary: m breaks its privacy claim of ε = 1 in version 2
              description: >-
                The output reveals more about one person than the claim allows.
                The event that refutes its claim of ε = 1, δ = 0, on pair p: low.
              next_steps: >-
                Roll back version 2. Reproduce the leak, and test the fix: `dpwatch audit CONFIG --monitor 'm'`.
                Once the fix runs, clear the alarm: `dpwatch resolve --reason 'what was fixed' -- CONFIG 'm'`.
              runbook_url: https://wiki.example/dpwatch/runbook.md#dpwatchviolation
      - { eval_time: 3m, alertname: DpwatchViolation, exp_alerts: *violation }
      - { eval_time: 19m, alertname: DpwatchViolation, exp_alerts: *violation }
      - { eval_time: 21m, alertname: DpwatchViolation, exp_alerts: *violation }
      - { eval_time: 22m, alertname: DpwatchViolation }
      - { eval_time: 26m, alertname: DpwatchViolation }

  - name: any other kind of claim is named in words
    interval: 1m
    input_series:
      - { series: 'dpwatch_alarm_info{monitor="m",version="2",pair="p",event="low",claim="ρ = 0.5 (zCDP)"}', values: 1 1 }
    alert_rule_test:
      - eval_time: 1m
        alertname: DpwatchViolation
        exp_alerts:
          - exp_labels: { severity: critical, monitor: m, version: "2", pair: p, event: low, claim: ρ = 0.5 (zCDP) }
            exp_annotations:
              summary: m breaks its privacy claim of ρ = 0.5 (zCDP) in version 2
              description: >-
                The output reveals more about one person than the claim allows.
                The event that refutes its claim of ρ = 0.5 (zCDP), on pair p: low.
              next_steps: >-
                Roll back version 2. Reproduce the leak, and test the fix: `dpwatch audit CONFIG --monitor 'm'`.
                Once the fix runs, clear the alarm: `dpwatch resolve --reason 'what was fixed' -- CONFIG 'm'`.
              runbook_url: docs/runbook.md#dpwatchviolation

  - name: a page says what leaked and why, and its commands quote the name
    interval: 1m
    input_series:
      - series: dpwatch_alarm_info{monitor="a'b",version="2",pair="p",event="low",claim="c",leak="Leak.",cause="No",cause_end="clip."}
        values: 1 1
    alert_rule_test:
      - eval_time: 1m
        alertname: DpwatchViolation
        exp_alerts:
          - exp_labels: { severity: critical, monitor: a'b, version: "2", pair: p, event: low, claim: c, leak: Leak., cause: "No", cause_end: clip. }
            exp_annotations:
              summary: a'b breaks its privacy claim of c in version 2
              description: "Leak. No clip. The event that refutes its claim of c, on pair p: low."
              next_steps: >-
                Roll back version 2. Reproduce the leak, and test the fix: `dpwatch audit CONFIG --monitor 'a'"'"'b'`.
                Once the fix runs, clear the alarm: `dpwatch resolve --reason 'what was fixed' -- CONFIG 'a'"'"'b'`.
              runbook_url: docs/runbook.md#dpwatchviolation

  - name: noise that repeats pages at once, for an hour after it was last seen, and not as blindness too
    interval: 1m
    input_series:
      - { series: 'dpwatch_blind_info{monitor="forked",cause="repeating"}', values: 1x10 stale }
      - { series: 'dpwatch_windows_total{monitor="forked"}', values: 50+1x80 }
    alert_rule_test:
      - eval_time: 1m
        alertname: DpwatchNoiseRepeats
        exp_alerts:
          - exp_labels: { severity: critical, monitor: forked }
            exp_annotations:
              summary: forked repeats its noise
              description: >-
                The same noise comes back in different calls, so a caller can cancel it. Look for workers that were
                forked with one random state, a fixed seed, or a cache.
              runbook_url: docs/runbook.md#dpwatchnoiserepeats
      - { eval_time: 10m, alertname: DpwatchMonitorBlind, exp_alerts: [] }
      - { eval_time: 75m, alertname: DpwatchNoiseRepeats, exp_alerts: [] }
    promql_expr_test:
      - expr: count by (monitor) (ALERTS{alertname="DpwatchNoiseRepeats", alertstate="firing"})
        eval_time: 60m
        exp_samples: [{ labels: '{monitor="forked"}', value: 1 }]

  - name: a leak in the bits of floats warns until it is resolved, and does not page
    interval: 1m
    input_series:
      - { series: 'dpwatch_float_leak{monitor="textbook"}', values: 1x10 0x10 }
      - { series: 'dpwatch_float_leak{monitor="snapped"}', values: 0x20 }
    alert_rule_test:
      - eval_time: 1m
        alertname: DpwatchFloatLeak
        exp_alerts:
          - exp_labels: { severity: warning, monitor: textbook }
            exp_annotations:
              summary: textbook leaks through the low bits of its floats
              description: Whoever sees every digit of an output can learn more than the claim allows. Round the outputs, or use discrete noise.
              runbook_url: docs/runbook.md#dpwatchfloatleak
      - { eval_time: 20m, alertname: DpwatchFloatLeak, exp_alerts: [] }

  - name: a blind monitor warns with its cause, and one that is only starting does not
    interval: 1m
    input_series:
      - { series: 'dpwatch_blind_info{monitor="opaque",cause="unreadable"}', values: 1x20 }
      - { series: 'dpwatch_blind_info{monitor="hourly",cause="untested"}', values: 1x20 }
      - { series: 'dpwatch_windows_total{monitor="hourly"}', values: 1x20 }
      - { series: 'dpwatch_blind_info{monitor="loose",cause="too_few"}', values: 1x20 }
      - { series: 'dpwatch_windows_total{monitor="loose"}', values: 1+1x20 }
    alert_rule_test:
      - eval_time: 8m
        alertname: DpwatchMonitorBlind
        exp_alerts:
          - exp_labels: { severity: warning, monitor: opaque, cause: unreadable }
            exp_annotations:
              summary: opaque cannot see a leak
              description: Its outputs cannot be read, so the lack of an alarm says nothing.
              next_steps: Return plain values, and check the names that events and parts look for.
              runbook_url: docs/runbook.md#dpwatchmonitorblind
    promql_expr_test:
      - expr: count by (monitor) (ALERTS{alertname="DpwatchMonitorBlind", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{ labels: '{monitor="opaque"}', value: 1 }, { labels: '{monitor="loose"}', value: 1 }]

  - name: a monitor is stale if it stops or never starts, and stays so through a handover
    interval: 1m
    input_series:
      - { series: 'dpwatch_last_window_timestamp_seconds{monitor="fresh"}', values: 0+60x20 }
      - { series: 'dpwatch_last_window_timestamp_seconds{monitor="stops"}', values: 0+60x5 300x6 stale _ 300x5 }
      - { series: 'dpwatch_last_window_timestamp_seconds{monitor="never"}', values: 0x20 }
      - { series: 'dpwatch_interval_seconds{monitor="fresh"}', values: 60x20 }
      - { series: 'dpwatch_interval_seconds{monitor="stops"}', values: 60x20 }
      - { series: 'dpwatch_interval_seconds{monitor="never"}', values: 60x20 }
    promql_expr_test:
      - expr: count by (monitor) (ALERTS{alertname="DpwatchMonitorStale", alertstate="firing"})
        eval_time: 8m
        exp_samples: [{ labels: '{monitor="never"}', value: 1 }]
      - expr: count by (monitor) (count_over_time(ALERTS{alertname="DpwatchMonitorStale", alertstate="firing"}[450s]) == 8)
        eval_time: 17m
        exp_samples: [{ labels: '{monitor="never"}', value: 1 }, { labels: '{monitor="stops"}', value: 1 }]

  - name: a job is stale once it misses a release, its first too, and blind at once if it drops its canaries
    interval: 1m
    input_series:
      - { series: 'dpwatch_alarm{monitor="misses"}', values: 0x40 }
      - { series: 'dpwatch_alarm{monitor="new"}', values: 0x40 }
      - { series: 'dpwatch_canaries{monitor="misses"}', values: 100x40 }
      - { series: 'dpwatch_canaries{monitor="new"}', values: 0x40 }
      - { series: 'dpwatch_last_window_timestamp_seconds{monitor="misses"}', values: 1x9 600x30 }
      - { series: 'dpwatch_last_window_timestamp_seconds{monitor="new"}', values: 0x40 }
      - { series: 'dpwatch_interval_seconds{monitor="misses"}', values: 600x40 }
      - { series: 'dpwatch_interval_seconds{monitor="new"}', values: 600x40 }
      - { series: 'dpwatch_blind_info{monitor="misses",cause="no_canaries"}', values: 1x40 }
    promql_expr_test:
      - expr: count by (alertname, monitor) (ALERTS{alertname=~"DpwatchMonitor(Stale|Blind)", alertstate="firing"})
        eval_time: 14m
        exp_samples: [{ labels: '{alertname="DpwatchMonitorBlind", monitor="misses"}', value: 1 }]
      - expr: count by (monitor) (ALERTS{alertname="DpwatchMonitorStale", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{ labels: '{monitor="new"}', value: 1 }]
      - expr: count by (monitor) (ALERTS{alertname="DpwatchMonitorStale", alertstate="firing"})
        eval_time: 28m
        exp_samples: [{ labels: '{monitor="new"}', value: 1 }, { labels: '{monitor="misses"}', value: 1 }]

  - name: one missing monitor is seen among others, and a handover is not mistaken for it
    interval: 1m
    input_series:
      - { series: 'dpwatch_alarm{monitor="moves",instance="a"}', values: 0 0 stale }
      - { series: 'dpwatch_alarm{monitor="moves",instance="b"}', values: _x4 0x20 }
      - { series: 'dpwatch_alarm{monitor="gone",instance="a"}', values: 0x5 stale }
      - { series: "dpwatch_configured_monitors", values: 2x20 }
    promql_expr_test:
      - expr: count by (alertname, monitor) (last_over_time(ALERTS{alertname=~"DpwatchMonitors?(M|U).*", alertstate="firing"}[1h]))
        eval_time: 10m
      - expr: count by (alertname, monitor) (ALERTS{alertname=~"DpwatchMonitors?(M|U).*", alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="DpwatchMonitorMissing", monitor="gone"}', value: 1 }
          - { labels: '{alertname="DpwatchMonitorsUnassigned"}', value: 1 }

  - name: a mechanism that only raises, and a panel that is never hit
    interval: 1m
    input_series:
      - { series: 'dpwatch_error_ratio{monitor="raises"}', values: 1x10 }
      - { series: 'dpwatch_error_ratio{monitor="sometimes"}', values: 0.5x10 }
      - { series: 'dpwatch_windows_without_hit{monitor="blind"}', values: 0+1x10 }
      - { series: 'dpwatch_windows_without_hit{monitor="rare"}', values: 0 1 2 3 0 1 2 3 4 5 0 }
    promql_expr_test:
      - expr: count by (alertname, monitor) (ALERTS{monitor!="", alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="DpwatchMechanismFailing", monitor="raises"}', value: 1 }
          - { labels: '{alertname="DpwatchPanelNeverHit", monitor="blind"}', value: 1 }

  - name: rejections fire, even those before the first scrape, and then clear
    interval: 1m
    input_series:
      - { series: 'dpwatch_rejected_batches_total{reason="malformed"}', values: 0 0 1x40 }
      - { series: 'dpwatch_rejected_batches_total{reason="oversized"}', values: 3x42 }
      - { series: 'dpwatch_rejected_batches_total{reason="too_old"}', values: 0x42 }
    promql_expr_test:
      - expr: count by (reason) (ALERTS{alertname="DpwatchRejectedBatches", alertstate="firing"})
        eval_time: 3m
        exp_samples: [{ labels: '{reason="malformed"}', value: 1 }, { labels: '{reason="oversized"}', value: 1 }]
      - expr: ALERTS{alertname="DpwatchRejectedBatches"}
        eval_time: 30m

  - name: batches that expired before a new consumer's first scrape fire, and then clear
    interval: 1m
    input_series:
      - { series: 'dpwatch_expired_batches_total{instance="new"}', values: _x4 120x40 }
      - { series: 'dpwatch_expired_batches_total{instance="old"}', values: 0x45 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertname="DpwatchBatchesExpired", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{ labels: '{alertname="DpwatchBatchesExpired"}', value: 1 }]
      - { expr: 'ALERTS{alertname="DpwatchBatchesExpired"}', eval_time: 3m }
      - { expr: 'ALERTS{alertname="DpwatchBatchesExpired"}', eval_time: 30m }

  - name: a bad config warns unless it is soon put right
    interval: 1m
    input_series:
      - { series: 'dpwatch_config_reload_failed{instance="a"}', values: 0 1x10 }
      - { series: 'dpwatch_config_reload_failed{instance="b"}', values: 0 1 1 0x8 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="DpwatchConfigReloadFailed", alertstate="firing"})
        eval_time: 8m
        exp_samples: [{ labels: '{instance="a"}', value: 1 }]

  - name: one consumer dies, then the other falls behind and is cut off from Kafka
    interval: 1m
    input_series:
      - { series: 'up{job="dpwatch",instance="a"}', values: 1 1 0x20 }
      - { series: 'up{job="dpwatch",instance="b"}', values: 1x22 }
      - { series: 'up{job="other",instance="c"}', values: 0x22 }
      - { series: 'dpwatch_ready{job="dpwatch",instance="b"}', values: 1x14 0x8 }
      - { series: 'dpwatch_configured_monitors{job="dpwatch",instance="b"}', values: 0x22 }
      - { series: 'dpwatch_consumer_lag_messages{partition="0"}', values: 0 5000 0 0 0 2000x17 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples: [{ labels: '{alertname="DpwatchConsumerDown", instance="a"}', value: 1 }]
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 18m
        exp_samples:
          - { labels: '{alertname="DpwatchConsumerDown", instance="a"}', value: 1 }
          - { labels: '{alertname="DpwatchConsumerDown", instance="b"}', value: 1 }
          - { labels: '{alertname="DpwatchConsumerLagging"}', value: 1 }
          - { labels: '{alertname="DpwatchNoConsumer"}', value: 1 }

  - name: a healthy group hides nothing of another, though their monitors and partitions have the same names
    interval: 1m
    input_series:
      - { series: 'dpwatch_configured_monitors{job="dpwatch-a"}', values: 2x20 }
      - { series: 'dpwatch_ready{job="dpwatch-a"}', values: 1x20 }
      - { series: 'dpwatch_alarm{job="dpwatch-a",monitor="m"}', values: 0x20 }
      - { series: 'dpwatch_alarm{job="dpwatch-a",monitor="n"}', values: 0x20 }
      - { series: 'dpwatch_last_window_timestamp_seconds{job="dpwatch-a",monitor="m"}', values: 0+60x20 }
      - { series: 'dpwatch_interval_seconds{job="dpwatch-a",monitor="m"}', values: 60x20 }
      - { series: 'dpwatch_configured_monitors{job="dpwatch-b"}', values: 2x20 }
      - { series: 'dpwatch_ready{job="dpwatch-b"}', values: 1x20 }
      - { series: 'dpwatch_alarm{job="dpwatch-b",monitor="m"}', values: 0x20 }
      - { series: 'dpwatch_last_window_timestamp_seconds{job="dpwatch-b",monitor="m"}', values: 0x20 }
      - { series: 'dpwatch_interval_seconds{job="dpwatch-b",monitor="m"}', values: 60x20 }
      - { series: 'dpwatch_configured_monitors{job="dpwatch-a",namespace="staging"}', values: 1x5 stale }
      - { series: 'dpwatch_ready{job="dpwatch-a",namespace="staging"}', values: 1x5 stale }
      - { series: 'dpwatch_alarm{job="dpwatch-a",namespace="staging",monitor="m"}', values: 1x5 stale }
      - { series: 'dpwatch_alarm_info{job="dpwatch-a",namespace="staging",monitor="m"}', values: 1x5 stale }
    promql_expr_test:
      - expr: count by (alertname, job, namespace) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="DpwatchMonitorsUnassigned", job="dpwatch-b"}', value: 1 }
          - { labels: '{alertname="DpwatchMonitorStale", job="dpwatch-b"}', value: 1 }
          - { labels: '{alertname="DpwatchViolation", job="dpwatch-a", namespace="staging"}', value: 1 }
          - { labels: '{alertname="DpwatchMonitorMissing", job="dpwatch-a", namespace="staging"}', value: 1 }
          - { labels: '{alertname="DpwatchNoConsumer", job="dpwatch-a", namespace="staging"}', value: 1 }
