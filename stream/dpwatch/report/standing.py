"""Which of three states a monitor is shown in, and why."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from dpwatch.claims import Claim
from dpwatch.monitoring.incident import Incident
from dpwatch.monitoring.status import Status
from dpwatch.report.wording import duration, moment, tag
from dpwatch.verdicts import text
from dpwatch.verdicts.verdict import Verdict

STATES = ("violation", "blind", "quiet")
"""The most urgent first."""


class Standing(NamedTuple):
    """`doubt` is why the lack of an alarm says nothing, if that is so."""

    status: Status
    doubt: str | None
    stale: bool = False

    @property
    def state(self) -> str:
        return "violation" if self.status.alarm else "blind" if self.doubt else "quiet"

    @property
    def urgency(self) -> tuple[int, float, str]:
        """The latest alarm or resolve first. Evidence counts only once it is large, so that rows keep their places."""
        status, resolved_at = self.status, self.resolved and self.resolved.resolved_at
        weight = status.alarm.time if status.alarm else resolved_at or max(status.evidence, 0.5)
        return STATES.index(self.state), -weight, status.name

    @property
    def resolved(self) -> Incident | None:
        """The latest incident, once it is closed."""
        return self.status.incidents[-1] if self.status.incidents and not self.status.alarm else None

    @property
    def claim_changed(self) -> Claim | None:
        """What the config claims now, if the alarm refuted something else."""
        alarm, rules = self.status.alarm, self.status.rules
        claim = rules.by_part.get(alarm.part or "", rules).claim if alarm else None
        return claim if alarm and str(claim) != str(alarm.claim) else None

    @property
    def note(self) -> str:
        """For the monitor's row in an overview."""
        if alarm := self.status.alarm:
            return f"Version {tag(alarm.version)}: {text.leak(alarm)}"
        if self.doubt:
            return text.headline(self.verdict())
        past = self.resolved
        closed = [f"Resolved {moment(past.resolved_at)}, after a leak in {tag(past.alarm.version)}"] if past else []
        return "; ".join([*closed, *self.status.caveats])

    def verdict(self, inputs: Sequence[str] = ()) -> Verdict:
        """`inputs` describes the guilty pair, where that may be shown."""
        return dataclasses.replace(self.status.verdict(self.doubt), inputs=tuple(inputs))


def recorded(status: Status, *, incomplete: bool = False) -> Standing:
    """Of batches or stored state, some of which may not have been readable."""
    return Standing(status, status.blindness or ("some input could not be read" if incomplete else None))


def running(status: Status, interval: float, now: float) -> Standing:
    """A running monitor is also blind once it is stale, by the same rule as the alert DpwatchMonitorStale."""
    intervals = 1.5 if status.rules.canaries else 3
    since = status.resolved_at if status.seen_at is None else status.seen_at
    if since is not None and now - since > intervals * interval + 15:
        return Standing(status, f"no fresh data for {duration(now - since)}", stale=True)
    return Standing(status, status.blindness)
