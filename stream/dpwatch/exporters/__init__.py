"""What Prometheus and health probes see."""
