"""Exactly-once monitors on a Kafka consumer group."""
