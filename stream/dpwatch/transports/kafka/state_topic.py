"""Reads the state topic to its true end."""

import contextlib
import time
from collections.abc import Callable, Iterable

from kafka import TopicPartition

from dpwatch.transports.kafka.client import open_consumer
from dpwatch.transports.kafka.records import Snapshots
from dpwatch.transports.kafka.topics import Topics
from dpwatch_probe.broker.clients import REQUEST_MS

_STALL_SECONDS = 60


def read_snapshots(
    topics: Topics, partitions: Iterable[int], on_turn: Callable[[], None] | None = None
) -> dict[int, Snapshots]:
    """Everything committed, once every transaction that is open now has ended one way or the other."""
    snapshots = {number: Snapshots(f"topic {topics.state}, partition {number}") for number in partitions}
    assignment = [TopicPartition(topics.state, number) for number in snapshots]
    if not assignment:
        return {}
    # A read_committed consumer's end stops short of an open transaction, which may yet commit (KAFKA-10167).
    with contextlib.closing(open_consumer(topics, isolation_level="read_uncommitted")) as consumer:
        ends = consumer.end_offsets(assignment)
    with contextlib.closing(open_consumer(topics)) as consumer:
        consumer.assign(assignment)
        left, progress_at = None, time.monotonic()
        while left != 0:
            for partition, records in consumer.poll(timeout_ms=100, max_records=5000).items():
                for record in records:
                    snapshots[partition.partition].add(record.key, record.value)
            # Markers take offsets and are never returned, so only the position tells the end.
            before = left
            left = sum(max(0, end - (consumer.position(where, REQUEST_MS) or 0)) for where, end in ends.items())
            if left != before:
                progress_at = time.monotonic()
            elif time.monotonic() - progress_at > _STALL_SECONDS:
                raise ConnectionError(f"reading {topics.state} has stalled")
            if on_turn:
                on_turn()
    return snapshots
