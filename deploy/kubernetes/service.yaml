apiVersion: v1
kind: Service
metadata:
  name: dpwatch
  labels: { app.kubernetes.io/name: dpwatch }
spec:
  clusterIP: None
  publishNotReadyAddresses: true # a consumer that has lost Kafka still has alarms to show
  selector: { app.kubernetes.io/name: dpwatch }
  ports:
    - { name: metrics, port: 9464, targetPort: metrics }
