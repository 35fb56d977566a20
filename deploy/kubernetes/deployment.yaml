apiVersion: apps/v1
kind: Deployment
metadata:
  name: dpwatch
  labels: { app.kubernetes.io/name: dpwatch }
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: dpwatch }
  template:
    metadata:
      labels: { app.kubernetes.io/name: dpwatch }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # a Service named dpwatch-kafka would set DPWATCH_KAFKA_* variables
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: consumer
          image: dpwatch:0.4.0
          args: [consume, /etc/dpwatch/monitors.toml, --listen, "0.0.0.0:9464"]
          envFrom:
            - configMapRef: { name: dpwatch-kafka }
          ports:
            - { name: metrics, containerPort: 9464 }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 10
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            timeoutSeconds: 10
          resources:
            requests: { cpu: 250m, memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: monitors, mountPath: /etc/dpwatch, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/kafka, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: scratch
          emptyDir: { sizeLimit: 256Mi }
        - name: monitors
          configMap: { name: dpwatch-monitors }
        # For DPWATCH_KAFKA_SASL_PASSWORD_FILE and the TLS files.
        - name: secrets
          secret: { secretName: dpwatch-kafka, optional: true }
