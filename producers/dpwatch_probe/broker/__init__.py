"""Reaching Kafka: shared by the probe and the consumer."""
