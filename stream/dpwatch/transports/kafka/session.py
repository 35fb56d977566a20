"""One connection's worth of consuming: gather messages, judge them, commit, and only then show the result."""

import collections
import contextlib
import dataclasses
import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaAdminClient, TopicPartition

from dpwatch.config.config_file import Config
from dpwatch.errors import Rejected
from dpwatch.exporters.board import Board
from dpwatch.transports.kafka.client import open_consumer
from dpwatch.transports.kafka.pace import Pace
from dpwatch.transports.kafka.provisioning import provide
from dpwatch.transports.kafka.rollout import Rollout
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


@dataclasses.dataclass
class Consumer:
    """What outlasts a session. `poison` has the partition and offset of each message whose judging raised."""

    topics: Topics
    board: Board
    stop: threading.Event
    next_config: Callable[[], Config | None]
    partitions: int
    session_timeout: float
    settle: float
    poison: set[tuple[int, int]] = dataclasses.field(default_factory=set)
    pace: Pace = dataclasses.field(default_factory=Pace)
    warned: set[str] = dataclasses.field(default_factory=set)


class _Rebalances(ConsumerRebalanceListener):  # type: ignore[misc]
    """Runs on the client's I/O thread, so it only takes note. `latest` is None while a rebalance is under way."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.latest: tuple[Any, set[int]] | None = None

    def on_partitions_revoked(self, revoked: Any) -> None:
        self.latest = None

    def on_partitions_assigned(self, assigned: Any) -> None:
        self.latest = self._client.group_metadata(), {each.partition for each in self._client.assignment()}


class Session:
    """Between transactions the shards equal what is committed. Any exception ends the session."""

    def __init__(self, consumer: Consumer, rollout: Rollout) -> None:
        self._consumer = consumer
        self._topics, self._board, self._rollout = consumer.topics, consumer.board, rollout
        self._shards: dict[int, Shard] = {}
        self._assignment: tuple[Any, set[int]] | None = None
        self._waiting: collections.deque[Any] = collections.deque()

    def run(self) -> Config | None:
        """Until told to stop, or until there is a new config, which is returned."""
        with contextlib.ExitStack() as stack:
            self._open(stack)
            checked_at = 0.0
            while not self._consumer.stop.is_set():
                if config := self._consumer.next_config():
                    return config
                self._gather()
                latest = self._rebalances.latest
                if latest is not None and latest is not self._assignment:
                    self._adopt(latest)
                elif latest is not None and (shards := self._judge()):
                    self._commit(shards)
                    self._unstick()
                if time.monotonic() - checked_at > _CHECK_SECONDS:
                    self._check()
                    checked_at = time.monotonic()
                self._board.turn()
        return None

    def _open(self, stack: contextlib.ExitStack) -> None:
        topics, consumer = self._topics, self._consumer
        admin = self._admin = stack.enter_context(contextlib.closing(connect(KafkaAdminClient, topics.bootstrap)))
        for warning in within_patience(lambda: provide(topics, admin, consumer.partitions)):
            if warning not in consumer.warned:
                log.warning("%s", warning)
                consumer.warned.add(warning)
        self._layout, _ = within_patience(lambda: topics.layout(admin))
        self._homes = collections.defaultdict(list)
        for name in self._board.config.monitors:
            self._homes[self._layout.home(name)].append(name)
        self._committer = stack.enter_context(contextlib.closing(Committer(topics, consumer.pace)))
        self._client = open_consumer(
            topics,
            group_id=topics.group,
            client_id=self._rollout.client_id,
            session_timeout_ms=int(consumer.session_timeout * 1000),
            heartbeat_interval_ms=int(min(consumer.session_timeout / 3, 1) * 1000),
        )
        stack.callback(self._client.close, autocommit=False, timeout_ms=2000)
        self._rebalances = _Rebalances(self._client)
        self._client.subscribe([topics.samples], listener=self._rebalances)

    def _gather(self) -> None:
        """Poll until there is enough for a transaction. Nothing is judged in between, so a rebalance spoils nothing."""
        if self._waiting:  # that is enough, but a consumer that does not poll is put out of its group
            self._poll(timeout_ms=0, max_records=1)
            return
        deadline, size = time.monotonic() + _GATHER_SECONDS, 0
        while size < _GATHER_BYTES and len(self._waiting) < _GATHER_MESSAGES and time.monotonic() < deadline:
            size += self._poll(timeout_ms=100, max_records=1000)

    def _poll(self, **limits: int) -> int:
        """Add to the waiting messages, and say how many bytes came."""
        messages = [message for polled in self._client.poll(**limits).values() for message in polled]
        self._waiting += messages
        return sum(len(message.value or b"") for message in messages)

    def _judge(self) -> list[Shard]:
        """Take waiting messages for a while, and return the shards that have something to commit."""
        deadline, touched = time.monotonic() + _JUDGE_SECONDS, dict[int, Shard]()
        while self._waiting and time.monotonic() < deadline and self._has_room(touched.values()):
            message = self._waiting.popleft()
            shard, place = self._shards[message.partition], (message.partition, message.offset)
            touched[message.partition] = shard
            if message.offset > shard.cursor.position:  # expired meanwhile, or only a transaction's marker
                [oldest] = self._client.beginning_offsets([self._place(shard.partition)]).values()
                shard.expired += shard.cursor.skip_to(min(oldest, message.offset))
            if place in self._consumer.poison:
                shard.reject(message, Rejected("malformed", "judging this message raised an error; see the log"))
                continue
            try:
                shard.take(message)
            except Exception as error:
                log.exception("partition %d, offset %d could not be judged and will be dead-lettered", *place)
                self._consumer.poison.add(place)
                raise StartOver("a monitor may be half updated") from error
        return list(touched.values())

    def _has_room(self, shards: Iterable[Shard]) -> bool:
        return sum(shard.size for shard in shards) < self._consumer.pace.size

    def _unstick(self) -> None:
        if self._consumer.pace.stuck:
            self._consumer.pace.stuck, self._board.ready = False, True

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
            if shard.expired:
                self._board.expired += shard.expired
                log.warning("%d message(s) expired unread on partition %d", shard.expired, shard.partition)
            shard.committed()
            self._post_lag(shard, self._client.highwater)

    def _adopt(self, assignment: tuple[Any, set[int]]) -> None:
        """Restore the partitions that anyone else may have held, and rewind all of them to what is committed."""
        (membership, partitions), before = assignment, self._assignment and self._assignment[0]
        unbroken = bool(
            before and before.member_id == membership.member_id and membership.generation_id - before.generation_id < 2
        )
        began, leaderless = time.monotonic(), self._survey(unbroken=unbroken) & partitions
        kept = (partitions - leaderless) & self._shards.keys() if unbroken else set()
        self._shards, self._assignment = {number: self._shards[number] for number in kept}, assignment
        config, topics, layout, rollout = self._board.config, self._topics, self._layout, self._rollout
        restored = [
            Shard(number, self._homes[number], stored, config, topics, layout, rollout)
            for number, stored in read_snapshots(topics, partitions - leaderless - kept, self._restoring).items()
        ]
        self._shards |= {shard.partition: shard for shard in restored}
        self._rewind(leaderless)
        self._write_rules(list(self._shards.values()))
        self._show(restored, partitions, leaderless)
        carried, seconds = len(self._board.statuses), time.monotonic() - began
        log.info("carrying %d monitor(s) on %d partition(s), restored in %.1f s", carried, len(self._shards), seconds)

    def _write_rules(self, shards: list[Shard]) -> None:
        """It commits even with nothing to write, so that a consumer that cannot commit is never ready."""
        for shard in shards:
            while shard.unwritten:
                if not self._has_room(shards):
                    self._commit(shards)
                    self._restoring()
                shard.touch(shard.unwritten.pop())
        self._commit(shards)

    def _show(self, restored: list[Shard], partitions: set[int], leaderless: set[int]) -> None:
        board = self._board
        for shard in restored:
            board.post(shard.monitors.values())
        board.statuses = {name: board.statuses[name] for shard in self._shards.values() for name in shard.monitors}
        board.waiting = [name for number in partitions for name in self._homes[number] if name not in board.statuses]
        board.lag = {number: board.lag.get(number, 0) for number in self._shards}
        board.ready = (bool(self._shards) or not leaderless) and not self._consumer.pace.stuck
        if leaderless:
            log.warning("partition(s) %s have no leader, so their monitors wait for one", sorted(leaderless))
        if held := len(board.waiting) - sum(len(self._homes[number]) for number in leaderless):
            log.warning(
                "%d monitor(s) have moved on to another config. Their batches wait for a consumer that has it, or "
                "until every consumer has had this one for %g s",
                *(held, self._rollout.settle_seconds),
            )

    def _restoring(self) -> None:
        self._board.turn()
        if self._consumer.stop.is_set():
            raise StartOver("stopping")

    def _rewind(self, leaderless: Collection[int]) -> None:
        """The checkpoint is the truth: the group's own offsets expire."""
        self._waiting.clear()
        self._client.pause(*self._client.assignment() & set(map(self._place, leaderless)))
        places = {self._place(number): shard for number, shard in self._shards.items()}
        oldest = self._client.beginning_offsets(list(places))
        for place, shard in places.items():
            if shard.cursor.blank and self._client.committed(place, timeout_ms=5000):
                log.warning("partition %d was read before and has no checkpoint: it is read again", shard.partition)
            shard.expired += shard.cursor.skip_to(oldest[place])
            with contextlib.suppress(ValueError, KeyError):  # revoked again, and the next assignment rewinds
                self._client.seek(place, shard.cursor.position)
                self._client.resume(place)

    def _survey(self, *, unbroken: bool) -> set[int]:
        """Ask after the topics and the group, and return the partitions that have no leader."""
        layout, leaderless = within_patience(lambda: self._topics.layout(self._admin))
        if layout != self._layout:
            raise StartOver(f"topic {self._topics.samples} has changed")
        self._rollout.see(within_patience(lambda: self._topics.members(self._admin)), unbroken=unbroken)
        return leaderless

    def _check(self) -> None:
        """Polling an absent broker only returns nothing, so ask it something. Then take up whatever was waiting."""
        current = self._assignment if self._rebalances.latest is self._assignment else None
        leaderless = self._survey(unbroken=self._assignment is not None)
        if current is None:
            return
        if self._rollout.settled:
            for number in {number for number, shard in self._shards.items() if shard.waits} - leaderless:
                del self._shards[number]
        if current[1] - leaderless - self._shards.keys():
            self._adopt(current)
        ends = self._client.end_offsets([self._place(number) for number in self._shards.keys() - leaderless])
        for shard in self._shards.values():
            self._post_lag(shard, ends.get)
        if not leaderless & current[1] and not any(self._board.lag.values()):
            self._unstick()

    def _post_lag(self, shard: Shard, end_of: Any) -> None:
        if self._rebalances.latest is self._assignment and (end := end_of(self._place(shard.partition))) is not None:
            self._board.lag[shard.partition] = max(0, end - shard.cursor.position)

    def _place(self, partition: int) -> Any:
        return TopicPartition(self._topics.samples, partition)
