templates: [slack.tmpl]

route:
  receiver: webhook # or slack
  group_by: [alertname]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 12h
  routes:
    # Each violation is a page of its own, sent at once.
    - matchers: [alertname = DpwatchViolation]
      group_by: [alertname, monitor]
      group_wait: 0s
      group_interval: 15s
      repeat_interval: 4h

# A cause silences its symptoms, in its own consumer group. Nothing silences a violation.
inhibit_rules:
  - source_matchers: [alertname = DpwatchNoConsumer]
    target_matchers: ['alertname =~ "Dpwatch(Consumer(Down|Lagging)|Monitor(Stale|Missing|sUnassigned))"']
    equal: [job, namespace]
  - source_matchers: [alertname = DpwatchConsumerLagging]
    target_matchers: [alertname = DpwatchMonitorStale]
    equal: [job, namespace]
  - source_matchers: [alertname = DpwatchMechanismFailing]
    target_matchers: ['alertname =~ "Dpwatch(PanelNeverHit|MonitorBlind)"']
    equal: [job, namespace, monitor]
  - source_matchers: [alertname = DpwatchMonitorBlind]
    target_matchers: [alertname = DpwatchPanelNeverHit]
    equal: [job, namespace, monitor]

receivers:
  - name: webhook
    webhook_configs:
      - url: http://pager:5001/
        send_resolved: true
  - name: slack
    slack_configs:
      - api_url_file: /run/secrets/slack_webhook_url
        send_resolved: true
        title: '{{ template "dpwatch.title" . }}'
        fallback: '{{ template "dpwatch.title" . }}'
        text: '{{ template "dpwatch.text" . }}'
        mrkdwn_in: [pretext] # leaves the text plain
