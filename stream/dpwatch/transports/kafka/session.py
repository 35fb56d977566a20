"""One connection's worth of consuming: gather messages, judge them, commit, and only then show the result."""

import collections
import contextlib
import logging
import threading
import time
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaAdminClient, TopicPartition

from dpwatch.errors import Rejected
from dpwatch.exporters.board import Board
from dpwatch.transports.kafka.client import open_consumer
from dpwatch.transports.kafka.shard import Shard
from dpwatch.transports.kafka.state_topic import read_snapshots
from dpwatch.transports.kafka.topics import Topics
from dpwatch.transports.kafka.transaction import Committer, within_patience
from dpwatch_probe.broker.clients import connect

log = logging.getLogger("dpwatch")

_GATHER_SECONDS = 0.25
_GATHER_BYTES = 48 * 1024 * 1024
_GATHER_MESSAGES = 5000
_JUDGE_SECONDS = 3.0
_CHECK_SECONDS = 5.0


class StartOver(Exception):
    """Memory no longer matches Kafka, and a new session must restore it."""


class _Rebalances(ConsumerRebalanceListener):  # type: ignore[misc]
    """Runs on the client's I/O thread, so it only takes note. `latest` is None while a rebalance is under way."""

    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer
        self.latest: tuple[Any, set[int]] | None = None

    def on_partitions_revoked(self, revoked: Any) -> None:
        self.latest = None

    def on_partitions_assigned(self, assigned: Any) -> None:
        self.latest = self._consumer.group_metadata(), {each.partition for each in self._consumer.assignment()}


class Session:
    """Between transactions the shards equal what is committed. Any exception ends the session."""

    def __init__(self, topics: Topics, board: Board, poison: set[tuple[int, int]], stop: threading.Event) -> None:
        self._topics, self._board, self._poison, self._stop = topics, board, poison, stop
        self._shards: dict[int, Shard] = {}
        self._assignment: tuple[Any, set[int]] | None = None
        self._waiting: collections.deque[Any] = collections.deque()

    def run(self, partitions: int, session_timeout: float) -> None:
        with contextlib.ExitStack() as stack:
            self._open(stack, partitions, session_timeout)
            checked_at = 0.0
            while not self._stop.is_set():
                self._gather()
                latest = self._rebalances.latest
                if latest is not None and latest is not self._assignment:
                    self._adopt(latest)
                elif latest is not None:
                    self._commit(self._judge())
                if time.monotonic() - checked_at > _CHECK_SECONDS:
                    self._check()
                    checked_at = time.monotonic()
                self._board.turn()

    def _open(self, stack: contextlib.ExitStack, partitions: int, session_timeout: float) -> None:
        topics = self._topics
        admin = self._admin = stack.enter_context(contextlib.closing(connect(KafkaAdminClient, topics.bootstrap)))
        within_patience(lambda: topics.create(admin, partitions))
        within_patience(lambda: topics.check_compaction(admin))
        self._layout = within_patience(lambda: topics.layout(admin))
        self._homes = collections.defaultdict(list)
        for name in self._board.config.monitors:
            self._homes[self._layout.home(name)].append(name)
        self._committer = stack.enter_context(contextlib.closing(Committer(topics)))
        self._consumer = open_consumer(
            topics,
            group_id=topics.group,
            session_timeout_ms=int(session_timeout * 1000),
            heartbeat_interval_ms=int(min(session_timeout / 3, 1) * 1000),
        )
        stack.callback(self._consumer.close, autocommit=False, timeout_ms=2000)
        self._rebalances = _Rebalances(self._consumer)
        self._consumer.subscribe([topics.samples], listener=self._rebalances)

    def _gather(self) -> None:
        """Poll until there is enough for a transaction. Nothing is judged in between, so a rebalance spoils nothing."""
        deadline, size = time.monotonic() + _GATHER_SECONDS, sum(len(each.value or b"") for each in self._waiting)
        while size < _GATHER_BYTES and len(self._waiting) < _GATHER_MESSAGES and time.monotonic() < deadline:
            for messages in self._consumer.poll(timeout_ms=100, max_records=1000).values():
                self._waiting += messages
                size += sum(len(message.value or b"") for message in messages)

    def _judge(self) -> list[Shard]:
        """Take waiting messages for a while, and return the shards that have something to commit."""
        deadline, touched = time.monotonic() + _JUDGE_SECONDS, set()
        while self._waiting and time.monotonic() < deadline:
            message = self._waiting.popleft()
            shard, place = self._shards[message.partition], (message.partition, message.offset)
            touched.add(message.partition)
            if place in self._poison:
                shard.reject(message, Rejected("malformed", "judging this message raised an error; see the log"))
                continue
            try:
                shard.take(message)
            except Exception as error:
                log.exception("partition %d, offset %d could not be judged and will be dead-lettered", *place)
                self._poison.add(place)
                raise StartOver("a monitor may be half updated") from error
        return [shard for number, shard in self._shards.items() if number in touched or shard.changed]

    def _commit(self, shards: list[Shard]) -> None:
        if not shards:
            return
        assert self._assignment is not None
        self._committer.commit(shards, self._assignment[0])
        for shard in shards:
            self._board.post(shard.changed.values())
            for _, error in shard.rejected:
                self._board.rejected[error.reason] += 1
            if shard.rejected:
                count, (_, error) = len(shard.rejected), shard.rejected[0]
                log.warning("%d message(s) moved to %s; the first: %s", count, self._topics.dead_letters, error)
            shard.changed, shard.rejected = {}, []
            self._post_lag(shard, self._consumer.highwater)

    def _adopt(self, assignment: tuple[Any, set[int]]) -> None:
        """Restore the partitions that anyone else may have held, and rewind all of them to what is committed."""
        (membership, partitions), before = assignment, self._assignment and self._assignment[0]
        unbroken = before and (before.member_id, before.generation_id + 1) == (
            membership.member_id,
            membership.generation_id,
        )
        shards = {number: shard for number, shard in self._shards.items() if unbroken and number in partitions}
        board, began = self._board, time.monotonic()
        for number, stored in read_snapshots(self._topics, partitions - shards.keys(), self._restoring).items():
            shards[number] = Shard(number, self._homes[number], stored, board.config, self._topics, self._layout)
            board.post(shards[number].monitors.values())
        self._shards, self._assignment = shards, assignment
        self._waiting.clear()
        self._rewind()
        owned = [name for shard in shards.values() for name in shard.monitors]
        board.statuses = {name: board.statuses[name] for name in owned}
        board.lag = {number: board.lag.get(number, 0) for number in shards}
        board.ready = True
        seconds = time.monotonic() - began
        log.info("carrying %d monitor(s) on %d partition(s), restored in %.1f s", len(owned), len(shards), seconds)

    def _restoring(self) -> None:
        self._board.turn()
        if self._stop.is_set():
            raise StartOver("stopping")

    def _rewind(self) -> None:
        """The checkpoint is the truth: the group's own offsets expire."""
        places = {self._place(shard): shard for shard in self._shards.values()}
        oldest = self._consumer.beginning_offsets(list(places)) if places else {}
        for place, shard in places.items():
            if shard.next_offset is None:
                if self._consumer.committed(place, timeout_ms=5000):
                    log.warning("partition %d was read before and has no checkpoint: it is read again", shard.partition)
            elif 0 < shard.next_offset < oldest[place]:
                lost = oldest[place] - shard.next_offset
                log.warning("%d message(s) expired unread on partition %d", lost, shard.partition)
            shard.next_offset = max(shard.next_offset or 0, oldest[place])
            with contextlib.suppress(ValueError):  # revoked again, and the next assignment rewinds
                self._consumer.seek(place, shard.next_offset)

    def _check(self) -> None:
        """Polling an absent broker only returns nothing, so ask it something."""
        if within_patience(lambda: self._topics.layout(self._admin)) != self._layout:
            raise StartOver(f"topic {self._topics.samples} has changed")
        if self._shards:
            ends = self._consumer.end_offsets([self._place(shard) for shard in self._shards.values()])
            for shard in self._shards.values():
                self._post_lag(shard, ends.get)

    def _post_lag(self, shard: Shard, end_of: Any) -> None:
        if self._rebalances.latest is self._assignment and (end := end_of(self._place(shard))) is not None:
            self._board.lag[shard.partition] = max(0, end - (shard.next_offset or 0))

    def _place(self, shard: Shard) -> Any:
        return TopicPartition(self._topics.samples, shard.partition)
