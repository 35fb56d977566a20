"""kafka-python's consumer, with safe defaults, a join that cannot be lost, and look-ups that wait for a leader."""

import time
from collections.abc import Callable
from typing import Any

from kafka import KafkaConsumer
from kafka.consumer.fetcher import Fetcher

from dpwatch.transports.kafka.topics import Topics
from dpwatch_probe.broker.clients import REQUEST_MS, connect

_JOIN_MS = 90_000
_MOST_THROTTLED_SECONDS = 30


class _Records(Fetcher.PartitionRecords):  # type: ignore[misc]
    """Compaction can leave a transaction's marker with no record in it, on which the library raises (KAFKA-7467)."""

    def _contains_abort_marker(self, batch: Any) -> bool:
        return bool(batch.records_count and super()._contains_abort_marker(batch))


class _Consumer(KafkaConsumer):  # type: ignore[misc]
    """The library forgets a join that ends between two polls, and then holds no partition for ever.

    So a poll that starts to join the group stays until it has joined, whatever its own timeout.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._fetcher.PartitionRecords = _Records
        self._join = self._coordinator.ensure_active_group
        self._coordinator.ensure_active_group = self._join_fully

    def _join_fully(self, timeout_ms: float) -> bool:
        self._coordinator.request_rejoin()
        if not self._join(timeout_ms=_JOIN_MS):
            raise TimeoutError("the consumer group could not be joined")
        return True

    def beginning_offsets(self, partitions: list[Any]) -> Any:
        return self._from_leaders(super().beginning_offsets, partitions)

    def end_offsets(self, partitions: list[Any]) -> Any:
        return self._from_leaders(super().end_offsets, partitions)

    def _from_leaders(self, look_up: Callable[[list[Any]], Any], partitions: list[Any]) -> Any:
        """The library times out behind a fetch quota, and raises `KeyError` if only some partitions have a leader."""
        leaders = map(self._client.cluster.leader_for_partition, partitions)
        time.sleep(min(max(map(self._client.throttle_delay, leaders), default=0) / 1000, _MOST_THROTTLED_SECONDS))
        deadline = time.monotonic() + REQUEST_MS / 1000
        while True:
            try:
                return look_up(partitions)
            except KeyError as error:
                if time.monotonic() > deadline:
                    topic, number = error.args[0]
                    raise ConnectionError(f"partition {number} of topic {topic} has no leader") from None
            time.sleep(0.2)


def open_consumer(topics: Topics, **options: Any) -> Any:
    """A consumer that commits nothing by itself and starts from the oldest message."""
    defaults = {
        "client_id": "dpwatch",
        "enable_auto_commit": False,
        "isolation_level": "read_committed",
        "auto_offset_reset": "earliest",
        "metrics_enabled": False,
        "fetch_max_wait_ms": 100,
        "fetch_max_bytes": 16 * 1024 * 1024,
        "max_partition_fetch_bytes": 4 * 1024 * 1024,
    }
    return connect(_Consumer, topics.bootstrap, **(defaults | options))
