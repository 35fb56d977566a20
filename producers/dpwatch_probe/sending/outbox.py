"""A bounded queue of messages, and the thread that delivers them."""

import collections
import itertools
import logging
import threading
from collections.abc import Sequence

from kafka import errors

from dpwatch_probe.broker.clients import REQUEST_MS, Producer, connect
from dpwatch_probe.broker.settings import topic_name

log = logging.getLogger("dpwatch_probe")

_IN_FLIGHT_BYTES = 2 * 1024 * 1024
_DELIVERY_MS = 2 * REQUEST_MS
_OVERHEAD_BYTES = 200  # what holding a message costs besides its bytes
_HOPELESS = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError, errors.InvalidRecordError)


class Outbox:
    """Belongs to one process. A message stays queued until the broker has it, so a retry may repeat it."""

    def __init__(self, bootstrap: str | None, topic: str | None, max_bytes: int) -> None:
        self.dropped = 0
        self.failure: Exception | None = None
        """Why the latest delivery failed, if it did."""
        self._bootstrap, self._topic, self._max_bytes = bootstrap, topic, max_bytes
        self._queue: collections.deque[tuple[bytes, bytes]] = collections.deque()
        self._bytes = 0
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self._producer: Producer | None = None
        threading.Thread(target=self._run, name="dpwatch-kafka", daemon=True).start()

    def put(self, key: bytes, messages: Sequence[bytes]) -> None:
        """Take all the messages or none. Their own size plays no part: losing large ones more often would be a bias."""
        with self._changed:
            if self._bytes >= self._max_bytes:
                self.dropped += len(messages)
                return
            self._queue.extend((key, message) for message in messages)
            self._bytes += sum(len(message) + _OVERHEAD_BYTES for message in messages)
            self._changed.notify_all()

    def flush(self, timeout: float) -> bool:
        """Wait for the queue to empty, and say whether it did."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._queue, timeout)

    def close(self) -> None:
        """Drop what is queued, and let the thread end."""
        with self._changed:
            self._closed.set()
            self.dropped += len(self._queue)
            self._queue.clear()
            self._changed.notify_all()

    def _run(self) -> None:
        pause = 0.0
        while not self._closed.wait(pause):
            try:
                self._deliver(self._next())
                self.failure, pause = None, 0.0
            except Exception as error:
                if self.failure is None and not self._closed.is_set():
                    log.warning("batches are not reaching Kafka, and will be tried again: %s", error)
                self.failure, pause = error, min(2 * pause + 0.25, 5.0)
                self._disconnect()
        self._disconnect()

    def _next(self) -> list[tuple[bytes, bytes]]:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closed.is_set())
            before = itertools.accumulate((len(message) for _, message in self._queue), initial=0)
            fitting = itertools.takewhile(lambda size: size < _IN_FLIGHT_BYTES, before)
            return [entry for entry, _ in zip(self._queue, fitting, strict=False)]

    def _deliver(self, entries: list[tuple[bytes, bytes]]) -> None:
        if not entries:
            return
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
        self._producer.await_topic(topic)
        futures = [self._producer.send(topic, message, key) for key, message in entries]
        for future in futures:
            try:
                future.get(timeout=2 * _DELIVERY_MS / 1000)
                self.failure = None  # now, so that an outage in the midst of a backlog is logged as a new one
                self._pop(lost=False)
            except _HOPELESS as error:
                log.warning("Kafka refused a batch; the topic must take messages of 1 MB: %s", error)
                self._pop(lost=True)

    def _pop(self, *, lost: bool) -> None:
        with self._changed:
            if self._queue:
                self._bytes -= len(self._queue.popleft()[1]) + _OVERHEAD_BYTES
                self.dropped += lost
                self._changed.notify_all()

    def _disconnect(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            producer.discard()
