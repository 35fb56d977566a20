"""The three topics, and which partition a monitor lives on."""

import dataclasses
import re
from typing import Any, NamedTuple, Self

from kafka import errors

from dpwatch.errors import DpwatchError
from dpwatch_probe.broker.clients import partition_of
from dpwatch_probe.broker.settings import topic_name


class Layout(NamedTuple):
    """The samples topic's partition count, and the id that changes when it is deleted and made again."""

    partitions: int
    topic_id: str

    def home(self, monitor: str) -> int:
        return partition_of(monitor.encode(), self.partitions)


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

    def layout(self, admin: Any) -> tuple[Layout, set[int]]:
        """The layout, and the partitions whose samples or state have no leader.

        Raises `DpwatchError` if partitions were added, since monitors would then start blank on other ones.
        """
        samples, state = describe(admin, self.samples, self.state)
        if samples is None or state is None:
            raise ConnectionError(f"topic {self.state if samples else self.samples} does not exist")
        layout = Layout(len(samples["partitions"]), str(samples.get("topic_id")))
        self.check_partitions(layout, len(state["partitions"]))
        both = samples["partitions"] + state["partitions"]
        return layout, {partition["partition_index"] for partition in both if partition["leader_id"] < 0}

    def members(self, admin: Any) -> list[str]:
        """The client id of each consumer in the group."""
        admin._manager.cluster._coordinators.clear()  # the library would ask a coordinator that has moved, for ever
        group = admin.describe_groups([self.group])[self.group]
        if group["error"] and "Authorization" in group["error"]:
            raise errors.GroupAuthorizationFailedError(self.group)
        if group["error"] and "NotFound" not in group["error"]:
            raise ConnectionError(f"group {self.group} cannot be described: {group['error']}")
        return [member["client_id"] for member in group["members"]]

    def check_partitions(self, layout: Layout, partitions_of_state: int) -> None:
        if layout.partitions != partitions_of_state:
            raise DpwatchError(
                f"topic {self.samples} has {layout.partitions} partitions, but the state in {self.state} was built for "
                f"{partitions_of_state}, so monitors would be parted from their evidence and alarms. The state is "
                "untouched. Move to a new --topic, or start afresh with a new --group (docs/kafka.md)"
            )


def describe(admin: Any, *names: str) -> list[dict[str, Any] | None]:
    """Each topic's metadata, or None if it does not exist."""
    found = {topic["name"]: topic for topic in admin.describe_topics(list(names))}
    if denied := [name for name in names if found[name]["error_code"] == errors.TopicAuthorizationFailedError.errno]:
        raise errors.TopicAuthorizationFailedError(", ".join(denied))
    return [found[name] if found[name]["partitions"] else None for name in names]
