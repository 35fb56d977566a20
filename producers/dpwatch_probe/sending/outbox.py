"""A bounded queue of messages for each partition, and the thread that delivers them."""

import collections
import dataclasses
import logging
import threading
import time
from collections.abc import Sequence
from typing import Any

from kafka import errors

from dpwatch_probe.broker.clients import REQUEST_MS, Producer, connect, partition_of
from dpwatch_probe.broker.settings import Misconfigured, topic_name

log = logging.getLogger("dpwatch_probe")

_IN_FLIGHT_BYTES = 2 * 1024 * 1024
_DELIVERY_MS = 2 * REQUEST_MS
_OVERHEAD_BYTES = 200  # what holding a message costs besides its bytes
_HOPELESS = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError, errors.InvalidRecordError)


@dataclasses.dataclass
class _Lane:
    """One partition's keys and messages. `sent` has a future for each of the first few."""

    queue: collections.deque[tuple[bytes, bytes]] = dataclasses.field(default_factory=collections.deque)
    size: int = 0
    sent: collections.deque[Any] = dataclasses.field(default_factory=collections.deque)
    sent_at: float = 0.0

    def add(self, key: bytes, message: bytes) -> None:
        self.queue.append((key, message))
        self.size += len(message) + _OVERHEAD_BYTES

    def pop(self) -> None:
        self.sent.popleft()
        self.size -= len(self.queue.popleft()[1]) + _OVERHEAD_BYTES

    def first(self, size: float) -> list[tuple[bytes, bytes]]:
        """The oldest messages, until they hold `size` bytes."""
        entries = []
        for entry in self.queue:
            entries.append(entry)
            if (size := size - len(entry[1])) <= 0:
                break
        return entries


class Outbox:
    """Belongs to one process. A message stays queued until the broker has it, so a retry may repeat it.

    A partition that takes no writes holds up only its own messages, and leaves the others their share of the room.
    """

    def __init__(self, bootstrap: str | None, topic: str | None, max_bytes: int) -> None:
        self.dropped = 0
        self.failure: Exception | None = None
        """Why the latest delivery failed, if it did. It is `Misconfigured` only if nothing was ever delivered."""
        self._bootstrap, self._topic, self._max_bytes = bootstrap, topic, max_bytes
        self._lanes = [_Lane()]  # one, until the broker says how many partitions there are
        self._changed = threading.Condition()
        self._news = threading.Event()
        self._closed = threading.Event()
        self._producer: Producer | None = None
        self._delivered_at: float | None = None
        threading.Thread(target=self._run, name="dpwatch-kafka", daemon=True).start()

    def put(self, key: bytes, messages: Sequence[bytes]) -> None:
        """Take all the messages or none. Their own size plays no part: losing large ones more often would be a bias."""
        with self._changed:
            lanes = self._lanes
            lane = lanes[partition_of(key, len(lanes))]
            if lane.size * len(lanes) >= self._max_bytes and sum(each.size for each in lanes) >= self._max_bytes:
                self.dropped += len(messages)
                return
            for message in messages:
                lane.add(key, message)
        self._news.set()

    def flush(self, timeout: float) -> bool:
        """Wait for the queue to empty, and say whether it did."""
        with self._changed:
            return self._changed.wait_for(self._is_empty, timeout)

    def close(self) -> None:
        """Drop what is queued, and let the thread end."""
        with self._changed:
            self._closed.set()
            self.dropped += sum(len(lane.queue) for lane in self._lanes)
            self._lanes = [_Lane()]
            self._changed.notify_all()
        self._news.set()

    def _is_empty(self) -> bool:
        return not any(lane.queue for lane in self._lanes)

    def _run(self) -> None:
        pause = 0.0
        while not self._closed.wait(pause):
            try:
                self._news.clear()
                self._settle()
                if not self._is_empty():
                    self._send()
                self._news.wait(None if self._is_empty() and not self._closed.is_set() else 1.0)
                pause = 0.0
            except Exception as error:
                self._fail(error)
                pause = min(2 * pause + 0.25, 5.0)
                self._disconnect()
        self._disconnect()

    def _settle(self) -> None:
        """Take what the broker has answered off the queues. Raises if a message failed and none got through."""
        with self._changed:
            for lane in self._lanes:
                while lane.sent and (lane.sent[0].succeeded() or isinstance(lane.sent[0].exception, _HOPELESS)):
                    if refusal := lane.sent[0].exception:
                        log.warning("Kafka refused a batch; the topic must take messages of 1 MB: %s", refusal)
                        self.dropped += 1
                    self.failure, self._delivered_at = None, time.monotonic()
                    lane.pop()
            self._changed.notify_all()
            unanswered = [lane for lane in self._lanes if lane.sent]
        for lane in unanswered:
            if time.monotonic() - lane.sent_at > 2 * _DELIVERY_MS / 1000:
                raise TimeoutError("the broker has not answered")
            if (error := lane.sent[0].exception) and not isinstance(error, _HOPELESS):
                if (self._delivered_at or 0.0) < lane.sent_at:
                    raise error
                self._fail(error)
                lane.sent.clear()

    def _send(self) -> None:
        topic = topic_name(self._topic)
        if self._producer is None:
            self._producer = connect(
                Producer,
                self._bootstrap,
                client_id="dpwatch-probe",
                acks="all",
                enable_idempotence=False,  # the monitor removes repeats itself
                max_in_flight_requests_per_connection=1,
                max_block_ms=REQUEST_MS // 2,
                delivery_timeout_ms=_DELIVERY_MS,
                metrics_enabled=False,
            )
        partitions = self._producer.await_topic(topic)
        with self._changed:
            if partitions != len(self._lanes):
                self._deal(partitions)
            due = [(lane, lane.first(_IN_FLIGHT_BYTES / partitions)) for lane in self._lanes if not lane.sent]
        for lane, entries in due:
            lane.sent_at = time.monotonic()
            for key, message in entries:
                future = self._producer.send(topic, message, key)
                lane.sent.append(future)
                future.add_both(lambda _: self._news.set())

    def _deal(self, partitions: int) -> None:
        entries = [entry for lane in self._lanes for entry in lane.queue]
        self._lanes = [_Lane() for _ in range(partitions)]
        for key, message in entries:
            self._lanes[partition_of(key, partitions)].add(key, message)

    def _fail(self, error: Exception) -> None:
        if self.failure is None and not self._closed.is_set():
            log.warning("batches are not reaching Kafka, and will be tried again: %s", error)
        worked = self._delivered_at is not None
        self.failure = ConnectionError(str(error)) if worked and isinstance(error, Misconfigured) else error

    def _disconnect(self) -> None:
        producer, self._producer = self._producer, None
        for lane in self._lanes:
            lane.sent.clear()
        if producer is not None:
            producer.discard()
