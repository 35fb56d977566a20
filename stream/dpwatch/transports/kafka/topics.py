"""The three topics, and which partition a monitor lives on."""

import dataclasses
import logging
import re
import time
from typing import Any, NamedTuple, Self

from kafka import errors
from kafka.admin import ConfigResource
from kafka.partitioner.default import murmur2

from dpwatch.errors import DpwatchError
from dpwatch_probe.broker.settings import topic_name

log = logging.getLogger("dpwatch")

# The broker's clock dates each batch, so a producer with a wrong one looks neither stale nor fresh.
_SAMPLES_CONFIG = {"message.timestamp.type": "LogAppendTime"}
# Only closed segments are compacted, and a restore reads all the rest.
_STATE_CONFIG = {
    "cleanup.policy": "compact",
    "segment.bytes": str(32 * 1024 * 1024),
    "segment.ms": str(3600 * 1000),
    "min.cleanable.dirty.ratio": "0.3",
}


class Layout(NamedTuple):
    """The samples topic's partition count, and the id that changes when it is deleted and made again."""

    partitions: int
    topic_id: str

    def home(self, monitor: str) -> int:
        """The partition that Java's and kafka-python's default partitioners give a monitor's name."""
        return int(murmur2(monitor.encode()) & 0x7FFFFFFF) % self.partitions


@dataclasses.dataclass(frozen=True)
class Topics:
    """Where a group of consumers reads and writes."""

    bootstrap: str | None
    samples: str
    group: str

    @classmethod
    def named(cls, bootstrap: str | None, topic: str | None, group: str | None = None) -> Self:
        samples = topic_name(topic)
        group = group or samples.removesuffix(".samples")
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", group):
            raise DpwatchError("--group also names topics: use up to 200 letters, digits, dots, dashes and underscores")
        return cls(bootstrap, samples, group)

    @property
    def state(self) -> str:
        return f"{self.group}.state"

    @property
    def dead_letters(self) -> str:
        return f"{self.group}.dead-letters"

    def create(self, admin: Any, partitions: int) -> None:
        """Create whichever topics are missing, with the broker's default replication."""
        count = len(_ensure(admin, self.samples, partitions, _SAMPLES_CONFIG)["partitions"])
        _ensure(admin, self.state, count, _STATE_CONFIG)
        _ensure(admin, self.dead_letters, 1, {})

    def check_compaction(self, admin: Any) -> None:
        """A state topic that expires its records would forget a latched alarm."""
        [described] = admin.describe_configs([ConfigResource("TOPIC", self.state)], config_filter="all").values()
        policy = described[self.state].get("cleanup.policy", {}).get("value", "compact")
        if policy != "compact":
            raise DpwatchError(
                f"topic {self.state} has cleanup.policy={policy} and would lose state; set it to compact"
            )

    def layout(self, admin: Any) -> Layout:
        """Raises `DpwatchError` if partitions were added, since monitors would then start blank on other ones."""
        samples, state = (_describe(admin, name) for name in (self.samples, self.state))
        if samples is None or state is None:
            raise ConnectionError(f"topic {self.state if samples else self.samples} does not exist")
        layout = Layout(len(samples["partitions"]), str(samples.get("topic_id")))
        self.check_partitions(layout, len(state["partitions"]))
        return layout

    def check_partitions(self, layout: Layout, partitions_of_state: int) -> None:
        if layout.partitions != partitions_of_state:
            raise DpwatchError(
                f"topic {self.samples} has {layout.partitions} partitions, but the state in {self.state} was built for "
                f"{partitions_of_state}, so monitors would be parted from their evidence and alarms. The state is "
                "untouched. Move to a new --topic, or start afresh with a new --group (docs/kafka.md)"
            )


def _describe(admin: Any, name: str) -> dict[str, Any] | None:
    [topic] = [topic for topic in admin.describe_topics() if topic["name"] == name] or [None]
    return topic if topic and topic["partitions"] else None


def _ensure(admin: Any, name: str, partitions: int, configs: dict[str, str]) -> dict[str, Any]:
    if topic := _describe(admin, name):
        return topic
    try:
        admin.create_topics({name: {"num_partitions": partitions, "replication_factor": -1, "configs": configs}})
        log.info("created topic %s", name)
    except errors.TopicAlreadyExistsError:
        pass  # another consumer was quicker
    for _ in range(50):
        if topic := _describe(admin, name):
            return topic
        time.sleep(0.1)
    raise ConnectionError(f"topic {name} has not appeared")
