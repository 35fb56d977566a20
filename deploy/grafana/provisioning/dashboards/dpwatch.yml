apiVersion: 1
providers:
  - { name: dpwatch, type: file, options: { path: /var/lib/grafana/dashboards } }
