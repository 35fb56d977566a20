"""The commit: state, dead letters and input offsets, together or not at all."""

import concurrent.futures
import contextlib
import secrets
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from kafka import OffsetAndMetadata, TopicPartition, errors

from dpwatch.transports.kafka.pace import Pace
from dpwatch.transports.kafka.shard import Shard
from dpwatch.transports.kafka.topics import Topics
from dpwatch_probe.broker.clients import REQUEST_MS, Producer, connect

_T = TypeVar("_T")
_PATIENCE_SECONDS = 15


def within_patience(work: Callable[[], _T], seconds: float = _PATIENCE_SECONDS) -> _T:
    """Call what the client library would wait on for ever. Raises `TimeoutError`, leaving the call to its thread."""
    future: concurrent.futures.Future[_T] = concurrent.futures.Future()

    def call() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    if not concurrent.futures.wait([future], seconds).done:
        raise TimeoutError(f"the broker has not answered in {seconds:g} s")
    return future.result()


class Committer:
    """After any error, `close` it: the broker then aborts what is open."""

    def __init__(self, topics: Topics, pace: Pace) -> None:
        self._topics, self._pace, self._patience = topics, pace, 1.5 * pace.limit
        self._producer = connect(
            Producer,
            topics.bootstrap,
            client_id="dpwatch",
            transactional_id=f"{topics.group}-{secrets.token_hex(8)}",
            transaction_timeout_ms=1000 * pace.limit,
            max_block_ms=REQUEST_MS,
            batch_size=512 * 1024,
            linger_ms=20,
            retry_backoff_ms=20,
            metrics_enabled=False,
        )
        try:
            self._producer.init_transactions()
        except Exception:
            self.close()
            raise

    def commit(self, shards: Sequence[Shard], membership: Any) -> None:
        """`membership` is the group's generation that the shards were restored under. The broker refuses an old one."""
        producer = self._producer
        records = [record for shard in shards for record in shard.records()]
        offsets = {
            TopicPartition(self._topics.samples, shard.partition): OffsetAndMetadata(shard.cursor.next_offset, "", -1)
            for shard in shards
        }

        def transact() -> None:
            producer.begin_transaction()
            futures = [producer.send(topic, *record) for topic, record in records]
            with contextlib.suppress(errors.UnknownError):  # raised when a batch is split, and the futures know better
                producer.flush(self._patience)
            # An expired record fails its future and not the transaction.
            for future in futures:
                future.get(self._patience)
            # Records first: a successor that is assigned after the check below must find this transaction open.
            producer.send_offsets_to_transaction(offsets, membership)
            producer.commit_transaction()

        began, size = time.monotonic(), sum(shard.size for shard in shards)
        try:
            within_patience(transact, self._patience)
        except Exception:
            self._pace.failed(size, time.monotonic() - began)
            raise
        self._pace.succeeded(size, time.monotonic() - began)

    def close(self) -> None:
        self._producer.discard()
