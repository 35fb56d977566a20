# kubectl apply -k deploy/kubernetes, after setting the image, the broker and monitors.toml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml, service-monitor.yaml, rules.yaml]
images:
  - { name: dpwatch, newName: dpwatch, newTag: 0.4.0 }
configMapGenerator:
  - { name: dpwatch-monitors, files: [monitors.toml] }
  - { name: dpwatch-kafka, literals: ["DPWATCH_KAFKA_BOOTSTRAP=kafka:9092"] }
