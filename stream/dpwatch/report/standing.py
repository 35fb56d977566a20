"""Which of three states a monitor is shown in, and why."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from dpwatch.monitoring.status import Status
from dpwatch.report.markup import duration
from dpwatch.verdicts.verdict import Verdict

STATES = ("violation", "blind", "quiet")
"""The most urgent first."""


class Standing(NamedTuple):
    """`doubt` is why the lack of an alarm says nothing, if that is so."""

    status: Status
    doubt: str | None

    @property
    def state(self) -> str:
        return "violation" if self.status.alarm else "blind" if self.doubt else "quiet"

    @property
    def urgency(self) -> tuple[int, float, str]:
        """Sorts the latest alarm first. Evidence counts only once it is large, so that rows keep their places."""
        status = self.status
        weight = status.alarm.time if status.alarm else max(status.evidence, 0.5)
        return STATES.index(self.state), -weight, status.name

    def verdict(self, inputs: Sequence[str] = ()) -> Verdict:
        """`inputs` describes the guilty pair, where that may be shown."""
        return dataclasses.replace(self.status.verdict(self.doubt), inputs=tuple(inputs))


def recorded(status: Status, *, incomplete: bool = False) -> Standing:
    """Of batches or stored state, some of which may not have been readable."""
    return Standing(status, status.blindness or ("some input could not be read" if incomplete else None))


def running(status: Status, interval: float, now: float) -> Standing:
    """A running monitor is also blind once it is stale, by the same rule as the alert DpwatchMonitorStale."""
    intervals = 1.5 if status.rules.canaries else 3
    if status.seen_at is not None and now - status.seen_at > intervals * interval + 15:
        return Standing(status, f"no fresh data for {duration(now - status.seen_at)}")
    return Standing(status, status.blindness)
