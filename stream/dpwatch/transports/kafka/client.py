"""kafka-python's consumer, with safe defaults and a join that cannot be lost."""

from typing import Any

from kafka import KafkaConsumer

from dpwatch.transports.kafka.topics import Topics
from dpwatch_probe.broker.clients import connect

_JOIN_MS = 90_000


class _Consumer(KafkaConsumer):  # type: ignore[misc]
    """The library forgets a join that ends between two polls, and then holds no partition for ever.

    So a poll that starts to join the group stays until it has joined, whatever its own timeout.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._join = self._coordinator.ensure_active_group
        self._coordinator.ensure_active_group = self._join_fully

    def _join_fully(self, timeout_ms: float) -> bool:
        self._coordinator.request_rejoin()
        if not self._join(timeout_ms=_JOIN_MS):
            raise TimeoutError("the consumer group could not be joined")
        return True


def open_consumer(topics: Topics, **options: Any) -> Any:
    """A consumer that commits nothing by itself and starts from the oldest message."""
    defaults = {
        "client_id": "dpwatch",
        "enable_auto_commit": False,
        "isolation_level": "read_committed",
        "auto_offset_reset": "earliest",
        "allow_auto_create_topics": False,
        "metrics_enabled": False,
        "fetch_max_wait_ms": 100,
        "fetch_max_bytes": 16 * 1024 * 1024,
        "max_partition_fetch_bytes": 4 * 1024 * 1024,
    }
    return connect(_Consumer, topics.bootstrap, **(defaults | options))
