"""The monitors of one partition, and what they have done since the last commit."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import Any

from dpwatch.config.config_file import Config
from dpwatch.errors import DpwatchError, Rejected
from dpwatch.monitoring.monitor import Monitor
from dpwatch.names import label
from dpwatch.outputs.messages import Message, parse
from dpwatch.stores import codec
from dpwatch.stores.restore import restore
from dpwatch.transports.kafka.cursor import Cursor
from dpwatch.transports.kafka.rollout import Rollout
from dpwatch.transports.kafka.snapshots import (
    RECORDS_FORMAT,
    Checkpoint,
    Handover,
    Record,
    Snapshots,
    dead_letter_records,
    snapshot_records,
)
from dpwatch.transports.kafka.topics import Layout, Topics

log = logging.getLogger("dpwatch")

# On one partition. Past this, a producer that invents names has its batches dead-lettered even in a rollout.
_MOST_HELD = 10_000
_BLANK_BYTES = 500  # about what a blank state takes, or the headers of a dead letter


class Shard:
    """After an error, throw it away and restore another: its monitors may be ahead of what is committed."""

    def __init__(
        self,
        partition: int,
        names: Iterable[str],
        stored: Snapshots,
        config: Config,
        topics: Topics,
        layout: Layout,
        rollout: Rollout,
    ) -> None:
        self.partition = partition
        self._config, self._topics, self._layout, self._rollout = config, topics, layout, rollout
        self._stored = stored.handover()
        configs = rollout.take_over(self._stored)
        self._behind, self._configs = configs is None, configs or self._stored.configs

        self.monitors: dict[str, Monitor] = {}
        """Those that this consumer judges. A config that is behind has only those on which it agrees."""
        self.changed: dict[str, Monitor] = {}
        self.rejected: list[tuple[Any, Rejected]] = []
        self.expired = 0
        self.size = 0
        """About how many bytes the next commit will write."""
        self.unwritten: list[str] = []
        """Monitors whose stored state does not yet have this config's rules."""
        self._state_sizes: dict[str, int] = {}
        for name in names:
            state = stored.state(name)
            monitor = restore(config.monitors[name], state, stored.source, quiet=self._behind)
            if monitor.rules_changed and self._behind:
                continue
            self.monitors[name], self._state_sizes[name] = monitor, len(state or b"")
            if monitor.rules_changed or state is None:  # a blank state records the rules too
                self.unwritten.append(name)

        next_offset = self._resume_at(stored.checkpoint())
        unread = {name: 0 if next_offset is None else start for name, start in self._stored.unread.items()}
        self.cursor = Cursor(next_offset, unread, [name for name in unread if name in self.monitors or rollout.settled])

    @property
    def waits(self) -> bool:
        """Whether restoring it again will release anything, once this config has settled."""
        return self._behind or any(map(self.cursor.holds, self.cursor.unread))

    def take(self, message: Any) -> None:
        """Count a Kafka message, hold it back, or note why it cannot be counted."""
        name = None
        try:
            parsed = parse(message.value or b"")
            name = parsed.monitor
            if self.cursor.wants(message.offset, name):
                self._deal_with(parsed, message)
        except Rejected as error:
            if self.cursor.wants(message.offset, name):
                self._dead_letter(message, error)
        self.cursor.passed(message.offset)

    def reject(self, message: Any, error: Rejected) -> None:
        self._dead_letter(message, error)
        self.cursor.passed(message.offset)

    def touch(self, name: str, growth: int = 0) -> None:
        """Have the next commit write this monitor's state."""
        if name not in self.changed:
            self.changed[name] = self.monitors[name]
            self.size += max(self._state_sizes[name], growth, _BLANK_BYTES)

    def records(self) -> Iterator[tuple[str, Record]]:
        """What the next transaction must hold for this partition, by topic."""
        topics = self._topics
        for name, monitor in self.changed.items():
            state = codec.dump(monitor.state)
            self._state_sizes[name] = len(state)
            for record in snapshot_records(name, state, self.partition):
                yield topics.state, record
        for message, error in self.rejected:
            for record in dead_letter_records(message, error):
                yield topics.dead_letters, record
        if (handover := self._handover()) != self._stored:
            for record in handover.records(self.partition):
                yield topics.state, record
        checkpoint = Checkpoint(
            format=RECORDS_FORMAT,
            topic=topics.samples,
            topic_id=self._layout.topic_id,
            partitions=self._layout.partitions,
            next_offset=self.cursor.next_offset,
        )
        yield topics.state, checkpoint.record(self.partition)

    def committed(self) -> None:
        self.changed, self.rejected, self.expired, self.size, self._stored = {}, [], 0, 0, self._handover()

    def _dead_letter(self, message: Any, error: Rejected) -> None:
        self.rejected.append((message, error))
        self.size += len(message.value or b"") + _BLANK_BYTES

    def _handover(self) -> Handover:
        return Handover(configs=self._configs, under_way=self._rollout.under_way, unread=self.cursor.still_unread())

    def _deal_with(self, parsed: Message, message: Any) -> None:
        name, now = parsed.monitor, time.time()
        if monitor := self.monitors.get(name):
            monitor.observe(parsed, min(message.timestamp / 1000, now) if message.timestamp > 0 else now)
            self.touch(name, len(message.value))
        elif self._layout.home(name) == self.partition and self._for_another_config(name):
            self.cursor.hold(message.offset, name)
        else:
            raise self._not_here(name)

    def _for_another_config(self, name: str) -> bool:
        if name in self._config.monitors or self.cursor.holds(name):
            return True
        return self._rollout.under_way and len(self.cursor.unread) < _MOST_HELD

    def _resume_at(self, checkpoint: Checkpoint | None) -> int | None:
        if checkpoint is None:
            return None
        topics = self._topics
        if checkpoint.topic != topics.samples:
            raise DpwatchError(f"group {topics.group} reads topic {label(checkpoint.topic)}; choose another --group")
        topics.check_partitions(self._layout, checkpoint.partitions)
        if checkpoint.topic_id != self._layout.topic_id:
            log.warning("topic %s was made anew; partition %d goes on from its start", topics.samples, self.partition)
            return None
        return checkpoint.next_offset

    def _not_here(self, monitor: str) -> Rejected:
        if monitor not in self._config.monitors:
            return Rejected("unknown_monitor", f"monitor '{label(monitor)}' is not in the config")
        return Rejected(
            "wrong_partition",
            f"monitor '{label(monitor)}' lives on partition {self._layout.home(monitor)}: key messages by its name, "
            "and in librdkafka clients set partitioner=murmur2_random",
        )
