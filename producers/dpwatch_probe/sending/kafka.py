"""Batches as Kafka messages."""

import functools
import os
import re
import threading
from collections.abc import Sequence

from dpwatch_probe import forks


class KafkaSink:
    """Publishes from a thread of its own, and never blocks or raises because of the broker.

    `bootstrap` and `topic` default to DPWATCH_KAFKA_BOOTSTRAP and DPWATCH_KAFKA_TOPIC, and TLS and SASL settings come
    from the environment. While `max_bytes` are waiting for the broker, new windows are dropped and counted.
    Raises `ImportError`, saying what to install, if the host has no kafka-python 2.2 or later.
    """

    def __init__(
        self, bootstrap: str | None = None, *, topic: str | None = None, max_bytes: int = 8 * 1024 * 1024
    ) -> None:
        _require_client()
        # Imported here to spare other sinks the cost, and not on a thread, where a fork could leave it half done.
        from dpwatch_probe.broker.settings import import_logins
        from dpwatch_probe.sending.outbox import Outbox

        forks.prepare()
        import_logins()
        self._open = functools.partial(Outbox, bootstrap, topic, max_bytes)
        self._outboxes: dict[int, Outbox] = {}
        self._locks: dict[int, threading.Lock] = {}
        self._dropped_earlier = 0

    @property
    def dropped(self) -> int:
        outbox = self._outboxes.get(os.getpid())
        return self._dropped_earlier + (outbox.dropped if outbox else 0)

    @property
    def failure(self) -> Exception | None:
        """Why the latest delivery failed, or None if it did not."""
        outbox = self._outboxes.get(os.getpid())
        return outbox.failure if outbox else None

    def send(self, monitor: str, messages: Sequence[bytes]) -> None:
        pid = os.getpid()  # a forked child has none of its parent's threads, so it gets an outbox of its own
        with self._locks.setdefault(pid, threading.Lock()):
            if pid not in self._outboxes:
                self._outboxes[pid] = self._open()
            self._outboxes[pid].put(monitor.encode(), messages)

    def flush(self, timeout: float) -> bool:
        """Wait up to `timeout` seconds, and say whether nothing is left to deliver."""
        outbox = self._outboxes.get(os.getpid())
        return outbox is None or outbox.flush(timeout)

    def close(self, timeout: float) -> None:
        self.flush(timeout)
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            if outbox := self._outboxes.pop(os.getpid(), None):
                outbox.close()
                self._dropped_earlier += outbox.dropped


def _require_client() -> None:
    try:
        from kafka import __version__ as found
    except ImportError:
        found = "none"
    if [int(part) for part in re.findall(r"\d+", found)] < [2, 2]:
        raise ImportError(f'KafkaSink needs kafka-python (found: {found}): pip install "kafka-python[crc32c]>=2.2"')
