apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: dpwatch
  labels: { app.kubernetes.io/name: dpwatch }
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: dpwatch }
  endpoints:
    - { port: metrics, path: /metrics, interval: 30s, scrapeTimeout: 25s }
