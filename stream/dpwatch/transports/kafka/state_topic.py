"""Reads the state topic to its true end, in whole commits."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from kafka import TopicPartition

from dpwatch.transports.kafka.client import open_consumer
from dpwatch.transports.kafka.snapshots import Snapshots
from dpwatch.transports.kafka.topics import Topics
from dpwatch_probe.broker.clients import REQUEST_MS

_STALL_SECONDS = 60
# Beside a live writer, compaction may remove a record in favour of one past the end that was aimed at. It takes longer
# than this, so after a slower pass comes another.
_QUICK_PASS_SECONDS = 2
_MOST_PASSES = 5


def read_snapshots(
    topics: Topics, partitions: Iterable[int], on_turn: Callable[[], object] = lambda: None
) -> dict[int, Snapshots]:
    """Everything committed, once every transaction that is open now has ended one way or the other."""
    snapshots = {number: Snapshots(f"topic {topics.state}, partition {number}") for number in partitions}
    places = [TopicPartition(topics.state, number) for number in snapshots]
    if not places:
        return {}
    # A read_committed consumer's end stops short of an open transaction, which may yet commit (KAFKA-10167).
    with contextlib.closing(open_consumer(topics, isolation_level="read_uncommitted")) as consumer:
        written = consumer.end_offsets(places)
    with contextlib.closing(open_consumer(topics)) as consumer:
        consumer.assign(places)
        for _ in range(_MOST_PASSES):
            ends, began = _ends_between_commits(consumer, written, on_turn), time.monotonic()
            for record in _read_to(consumer, ends, on_turn):
                snapshots[record.partition].add(record.key, record.value)
            if time.monotonic() - began < _QUICK_PASS_SECONDS:
                break
    return snapshots


def _ends_between_commits(consumer: Any, written: dict[Any, int], on_turn: Callable[[], object]) -> dict[Any, int]:
    deadline = time.monotonic() + _STALL_SECONDS
    while time.monotonic() < deadline:
        ends: dict[Any, int] = consumer.end_offsets(list(written))
        if not (held := [place for place, end in written.items() if ends[place] < end]):
            return ends
        on_turn()
        time.sleep(0.1)
    raise ConnectionError(
        f"a transaction on topic {held[0].topic}, partition {held[0].partition}, has not ended. If this goes on, Kafka "
        "has lost track of it: end it with `kafka-transactions.sh find-hanging` and `abort`"
    )


def _read_to(consumer: Any, ends: dict[Any, int], on_turn: Callable[[], object]) -> Iterator[Any]:
    """Not a record further: the rest of its commit might not come with it."""
    left, progress_at = None, time.monotonic()
    while left != 0:
        for place, records in consumer.poll(timeout_ms=100, max_records=5000).items():
            yield from (record for record in records if record.offset < ends[place])
        # Markers take offsets and are never returned, so only the position tells the end.
        before = left
        left = sum(max(0, end - (consumer.position(place, REQUEST_MS) or 0)) for place, end in ends.items())
        if left != before:
            progress_at = time.monotonic()
        elif time.monotonic() - progress_at > _STALL_SECONDS:
            raise ConnectionError("reading the state topic has stalled")
        on_turn()
    for place, end in ends.items():
        consumer.seek(place, end)
