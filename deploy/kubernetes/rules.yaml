# Written by `make generate` from deploy/prometheus/rules.yml.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dpwatch
  labels: { app.kubernetes.io/name: dpwatch }
spec:
  groups:
    - name: dpwatch
      rules:
        # A monitor is exported by no one while it moves between consumers. These two series outlive that gap.
        - record: job_monitor:dpwatch_exported:timestamp
          expr: |
            max by (job, namespace, monitor) (timestamp(dpwatch_alarm))
            or job_monitor:dpwatch_exported:timestamp > time() - 24 * 3600
        - record: job_monitor:dpwatch_alarm_info:held
          expr: |
            max by (job, namespace, monitor, version, pair, event, leak, cause, cause_end, epsilon, delta, claim) (dpwatch_alarm_info)
            or (
              job_monitor:dpwatch_alarm_info:held
              and on (job, namespace, monitor) job_monitor:dpwatch_exported:timestamp
              unless on (job, namespace, monitor) dpwatch_alarm
            )
        # A group that is scaled to zero leaves no series behind. It is remembered for a week, and then taken as retired.
        - record: job:dpwatch_exported:timestamp
          expr: |
            max by (job, namespace) (timestamp(dpwatch_configured_monitors))
            or job:dpwatch_exported:timestamp > time() - 7 * 24 * 3600
        # A job's first release is awaited from when its monitor was first exported.
        - record: job_monitor:dpwatch_awaited:timestamp
          expr: |
            (job_monitor:dpwatch_awaited:timestamp and job_monitor:dpwatch_exported:timestamp)
            or max by (job, namespace, monitor) (timestamp(dpwatch_canaries))

        - alert: DpwatchViolation
          expr: job_monitor:dpwatch_alarm_info:held
          labels:
            severity: critical
          annotations:
            summary: >-
              {{ $labels.monitor }} breaks its privacy claim of {{ or $labels.claim (print "ε = " $labels.epsilon) }}
              in version {{ $labels.version }}
            description: >-
              {{ or $labels.leak "The output reveals more about one person than the claim allows." }}
              {{- with $labels.cause }} {{ . }}{{ end }}{{ with $labels.cause_end }} {{ . }}{{ end }}
              The event that refutes its claim of {{ or $labels.claim (print "ε = " $labels.epsilon ", δ = " $labels.delta) }},
              on {{ if not (match "^canaries" $labels.pair) }}pair {{ end }}{{ $labels.pair }}: {{ $labels.event }}.
            next_steps: >-
              {{ $name := print "'" (reReplaceAll "'" "'\"'\"'" $labels.monitor) "'" -}}
              {{ if match "^canaries" $labels.pair }}Hold back its releases, and roll{{ else }}Roll{{ end }} back version {{ $labels.version }}.
              Reproduce the leak, and test the fix: `dpwatch audit CONFIG --monitor {{ $name }}`.
              Once the fix runs, clear the alarm: `dpwatch resolve --reason 'what was fixed' -- CONFIG {{ $name }}`.
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchviolation'

        - alert: DpwatchNoiseRepeats
          expr: max by (job, namespace, monitor) (dpwatch_blind_info{cause="repeating"})
          keep_firing_for: 1h # a restart that replays its noise shows for a few windows only
          labels:
            severity: critical
          annotations:
            summary: "{{ $labels.monitor }} repeats its noise"
            description: >-
              The same noise comes back in different calls, so a caller can cancel it. Look for workers that were
              forked with one random state, a fixed seed, or a cache.
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchnoiserepeats'

        - alert: DpwatchFloatLeak
          expr: max by (job, namespace, monitor) (dpwatch_float_leak) > 0
          keep_firing_for: 3m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.monitor }} leaks through the low bits of its floats"
            description: "Whoever sees every digit of an output can learn more than the claim allows. Round the outputs, or use discrete noise."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchfloatleak'

        - alert: DpwatchMonitorStale
          expr: |
            (
              time() - max by (job, namespace, monitor) (dpwatch_last_window_timestamp_seconds)
              > 3 * max by (job, namespace, monitor) (dpwatch_interval_seconds) + 15
              unless on (job, namespace, monitor) dpwatch_canaries
            ) or (
              time() - (
                max by (job, namespace, monitor) (dpwatch_last_window_timestamp_seconds > 0)
                or job_monitor:dpwatch_awaited:timestamp
              ) > 1.5 * max by (job, namespace, monitor) (dpwatch_interval_seconds) + 15
              and on (job, namespace, monitor) dpwatch_canaries
            )
          for: 1m
          keep_firing_for: 3m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.monitor }} has no fresh data"
            description: "No window has arrived for three intervals, or a job has missed a release, so a violation would go unseen."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchmonitorstale'

        # Any monitor starts with too little data, so that counts only after ten windows. No data at all is staleness.
        - alert: DpwatchMonitorBlind
          expr: |
            max by (job, namespace, monitor, cause) (
              dpwatch_blind_info{cause=~"raising|stopped|unreadable|no_canaries"}
              or (dpwatch_blind_info{cause!~"no_window|repeating"} and on (job, namespace, monitor) dpwatch_windows_total >= 10)
            )
          for: 5m
          keep_firing_for: 3m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.monitor }} cannot see a leak"
            description: >-
              {{ if eq $labels.cause "raising" }}Nearly every probe call raises an exception{{
              else if eq $labels.cause "stopped" }}The mechanism now gives one constant{{
              else if eq $labels.cause "unreadable" }}Its outputs cannot be read{{
              else if eq $labels.cause "no_canaries" }}No canary left a trace in the job's latest release{{
              else }}Too few outputs have been tested for this claim{{ end }}, so the lack of an alarm says nothing.
            next_steps: >-
              {{ if eq $labels.cause "raising" }}Call the mechanism on the probe's input, to see the error. A spent budget is the usual cause.{{
              else if eq $labels.cause "stopped" }}Look for a spent budget, a rate limit, an error page or a cache.{{
              else if eq $labels.cause "unreadable" }}Return plain values, and check the names that events and parts look for.{{
              else if eq $labels.cause "no_canaries" }}Check the job's joins and filters, or raise `ballast`.{{
              else if eq $labels.cause "untested" }}Wait for more data. If a parameter of a training run is named, fix it.{{
              else }}Send more data. `dpwatch plan` says how much.{{ end }}
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchmonitorblind'

        - alert: DpwatchMonitorMissing
          expr: time() - job_monitor:dpwatch_exported:timestamp > 300
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.monitor }} has gone missing"
            description: "No consumer has exported this monitor for five minutes."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchmonitormissing'

        - alert: DpwatchMonitorsUnassigned
          expr: |
            max by (job, namespace) (dpwatch_configured_monitors) - (
              count by (job, namespace) (max by (job, namespace, monitor) (dpwatch_alarm))
              or 0 * max by (job, namespace) (dpwatch_configured_monitors)
            ) > 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "Some configured monitors are carried by no consumer"
            description: "{{ $value }} monitor(s) are in the config and exported by no one."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchmonitorsunassigned'

        - alert: DpwatchMechanismFailing
          expr: max by (job, namespace, monitor) (dpwatch_error_ratio) > 0.99
          for: 2m
          keep_firing_for: 3m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.monitor }} only raises exceptions"
            description: "Nearly every probe call fails, so the mechanism's real outputs are not being tested."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchmechanismfailing'

        - alert: DpwatchPanelNeverHit
          expr: max by (job, namespace, monitor) (dpwatch_windows_without_hit) >= 10
          keep_firing_for: 3m
          labels:
            severity: warning
          annotations:
            summary: "No output of {{ $labels.monitor }} hits a declared event"
            description: "Ten windows in a row hit none of the events, and discovery is off."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchpanelneverhit'

        # In the next two, the second clause sees what a new process counted before its first scrape.
        - alert: DpwatchRejectedBatches
          expr: |
            sum by (job, namespace, reason) (
              increase(dpwatch_rejected_batches_total[15m]) > 0
              or (dpwatch_rejected_batches_total > 0 unless last_over_time(dpwatch_rejected_batches_total[1h] offset 15m))
            )
          keep_firing_for: 3m
          labels:
            severity: warning
          annotations:
            summary: "Batches are being rejected as {{ $labels.reason }}"
            description: "They count for no monitor. On Kafka they are kept on the dead-letter topic."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchrejectedbatches'

        - alert: DpwatchBatchesExpired
          expr: |
            sum by (job, namespace) (
              increase(dpwatch_expired_batches_total[15m]) > 0
              or (dpwatch_expired_batches_total > 0 unless last_over_time(dpwatch_expired_batches_total[1h] offset 15m))
            )
          keep_firing_for: 3m
          labels:
            severity: warning
          annotations:
            summary: "Batches expired on Kafka before they were judged"
            description: "About {{ $value | humanize }} were deleted unread, so a leak in that time may have been missed."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchbatchesexpired'

        - alert: DpwatchConfigReloadFailed
          expr: max by (job, namespace, instance) (dpwatch_config_reload_failed) == 1
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "dpwatch at {{ $labels.instance }} refused its new config"
            description: "It goes on with the old one, and would not start again."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchconfigreloadfailed'

        - alert: DpwatchConsumerDown
          expr: max by (job, namespace, instance) (up{job=~".*dpwatch.*"} == 0 or dpwatch_ready == 0)
          for: 2m
          labels:
            severity: warning
          annotations:
            summary: "dpwatch at {{ $labels.instance }} is down"
            description: "The process does not answer, or cannot reach Kafka."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchconsumerdown'

        - alert: DpwatchNoConsumer
          expr: |
            (
              job:dpwatch_exported:timestamp
              unless on (job, namespace) (dpwatch_configured_monitors and on (job, namespace, instance) dpwatch_ready == 1)
            )
            or absent(job:dpwatch_exported:timestamp)
          for: 2m
          labels:
            severity: warning
          annotations:
            summary: "No dpwatch consumer is working{{ with $labels.job }} in job {{ . }}{{ end }}"
            description: "None of its monitors is being judged. Batches wait on Kafka until a consumer is back."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchnoconsumer'

        - alert: DpwatchConsumerLagging
          expr: sum by (job, namespace) (max by (job, namespace, partition) (dpwatch_consumer_lag_messages)) > 1000
          for: 5m
          keep_firing_for: 3m
          labels:
            severity: warning
          annotations:
            summary: "dpwatch is falling behind"
            description: "{{ $value }} batches are waiting, so alarms will be late."
            runbook_url: '{{ or $externalLabels.dpwatch_docs "docs" }}/runbook.md#dpwatchconsumerlagging'
