"""An alarm, from when it is raised until somebody resolves it, and afterwards."""

from typing import Self, TypeAlias

import msgspec

from dpwatch.monitoring.alarm import Alarm
from dpwatch.monitoring.history import Deploy, Point
from dpwatch.outputs.histogram import Histogram

_When: TypeAlias = tuple[int, float | None]
"""A window or release, and its time."""


class Incident(msgspec.Struct, frozen=True):
    """It covers the windows or releases from `first` to `last`. A time is None where old state did not hold it."""

    alarm: Alarm
    first: int
    last: int
    first_time: float | None
    last_time: float | None
    resolved_at: float | None = None
    resolved_by: str | None = None
    reason: str | None = None
    resolved_after: int | None = None
    """The latest window or release before the resolve."""

    @classmethod
    def opened(cls, alarm: Alarm, deploys: list[Deploy], started: _When, latest: _When) -> Self:
        """From the accused version's deploy, or from when the evidence `started` if it was running then."""
        own = [each for each in deploys if each.version == alarm.version]
        before = [each for each in deploys if each.window < started[0]]
        since = [(each.window, each.time) for each in own if each.window >= started[0]]
        first = since[0] if since and not (before and before[-1] in own) else started
        return cls(alarm, first[0], latest[0], first[1], latest[1])

    def after(self, point: Point, versions: list[str], deploys: list[Deploy]) -> Self:
        """It goes on, unless only versions from before it run. An attempted fix is not known to be one."""
        earlier = {each.version for each in deploys if each.window < self.first} - {self.alarm.version}
        if earlier.issuperset(versions):
            return self
        return msgspec.structs.replace(self, last=point.window, last_time=point.time)

    def closed(self, window: int, time: float, by: str | None, reason: str | None) -> Self:
        """The proof stays. The histogram, which is most of the size, does not."""
        alarm = msgspec.structs.replace(self.alarm, histogram=Histogram("", [], [], [[], []], [[], []]))
        return msgspec.structs.replace(
            self, alarm=alarm, resolved_at=time, resolved_by=by, reason=reason, resolved_after=window
        )
